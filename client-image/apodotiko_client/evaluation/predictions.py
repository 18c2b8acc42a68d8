"""A model's outputs with their targets, in any nesting of tensors, to be joined and cut by rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Predictions:
    """Some samples' `(output, target)`."""

    pair: Any
    samples: float

    @property
    def bytes(self) -> int:
        return sum(it.nbytes for it in self.tensors)

    @property
    def rows(self) -> int:
        return len(_leaves(self.pair)[0])

    @property
    def form(self) -> Any:
        """Equal for parts that can be joined. None unless all of it is tensors with the same number of rows."""
        tensors = _leaves(self.pair)
        if not all(isinstance(it, Tensor) and it.ndim for it in tensors) or len(set(map(len, tensors))) != 1:
            return None
        return _mapped(lambda it: (it.shape[1:], it.dtype), self.pair)

    @property
    def tensors(self) -> list[Tensor]:
        return [it for it in _leaves(self.pair) if isinstance(it, Tensor)]

    def copy(self) -> "Predictions":
        return Predictions(_mapped(torch.clone, self.pair), self.samples)

    def select(self, rows: Any) -> "Predictions":
        pair = _mapped(lambda it: it[rows], self.pair)
        return Predictions(pair, self.samples * len(_leaves(pair)[0]) / max(1, self.rows))


def joined(parts: list[Predictions]) -> Predictions:
    if len(parts) == 1:
        return parts[0]
    return Predictions(
        _mapped(lambda *each: torch.cat(each), *(it.pair for it in parts)), sum(it.samples for it in parts)
    )


def _leaves(value: Any) -> list[Any]:
    if type(value) in (tuple, list, dict):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in _leaves(item)]
    return [] if value is None else [value]


def _mapped(change: Callable[..., Any], first: Any, *others: Any) -> Any:
    if isinstance(first, dict):
        return {key: _mapped(change, item, *(it[key] for it in others)) for key, item in first.items()}
    if isinstance(first, tuple | list):
        return type(first)(_mapped(change, *items) for items in zip(first, *others, strict=True))
    return None if first is None else change(first, *others)
