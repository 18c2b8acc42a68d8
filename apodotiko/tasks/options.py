"""Checks a built-in task's `config` as strictly as the rest of the resource."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apodotiko.errors import InputError
from apodotiko.resources.problems import Model, validated


def options(model: type[Model], config: Mapping[str, Any] | None) -> Model:
    return validated(model, dict(config or {}), ("spec", "task", "config"))


def existing(path: Path, content: str) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist; it must hold {content}. Give --data-dir, or mount a volume at /data")
    return path
