"""Stacks a data set's samples into a batch."""

from collections.abc import Mapping
from typing import Any

import torch
from torch.utils.data import default_collate


def collated(samples: list[Any]) -> Any:
    """As torch does, except that a field that is a list of numbers is one tensor, and not a field for each place."""
    first = samples[0] if samples else None
    fields = first.values() if isinstance(first, Mapping) else first if isinstance(first, tuple | list) else ()
    if any(map(_holds_numbers, fields)):
        samples = list(map(_with_tensors, samples))
    return default_collate(samples)


def _holds_numbers(field: Any) -> bool:
    return any(map(_holds_numbers, field.values())) if isinstance(field, Mapping) else _is_numbers(field)


def _is_numbers(field: Any) -> bool:
    return isinstance(field, list) and bool(field) and (isinstance(field[0], int | float) or _is_numbers(field[0]))


def _with_tensors(sample: Any) -> Any:
    def changed(field: Any) -> Any:
        if isinstance(field, Mapping):
            return _with_tensors(field)
        return torch.tensor(field) if _is_numbers(field) else field

    if isinstance(sample, Mapping):
        return {name: changed(field) for name, field in sample.items()}
    return type(sample)(*map(changed, sample)) if hasattr(sample, "_fields") else list(map(changed, sample))
