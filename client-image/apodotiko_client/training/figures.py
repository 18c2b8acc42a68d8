"""Reads the numbers that a task gives: its losses, its metrics, and the counts behind them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import nn

from apodotiko.errors import InputError
from apodotiko.task import Task, hook


def count_of(task: Task, names: Iterable[str], output: Any, target: Any, samples: float) -> dict[str, float]:
    """How many things each of these values is a mean over."""
    given, counts = hook(task, "count")(output, target), {}
    for name in names:
        count = given.get(name, Task.count(task, output, target)) if isinstance(given, Mapping) else given
        counts[name] = samples if count is None else as_number("count", count)
        if not 0 <= counts[name] < math.inf:
            raise InputError(f"the task's count() gave {counts[name]} for {name}; it must be 0 or more")
    return counts


def as_number(name: str, value: Any) -> float:
    try:
        return math.nan if value is None else torch.as_tensor(value, dtype=torch.float64).mean().item()
    except (TypeError, ValueError, RuntimeError):
        cure = "; give it in metric_objects()" if isinstance(value, nn.Module) else ""
        raise InputError(f"the task's metric {name} is a {type(value).__name__}, not a number{cure}") from None
