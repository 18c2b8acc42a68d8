"""Checks a built-in task's options as strictly as the rest of the resource."""

from collections.abc import Mapping
from typing import Any

from apodotiko.resources.problems import Model, validated


def options(model: type[Model], config: Mapping[str, Any] | None) -> Model:
    return validated(model, dict(config or {}), ("spec", "task", "config"))
