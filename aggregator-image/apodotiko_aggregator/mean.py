"""The weighted mean of the updates, in memory that does not grow with their number."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError
from apodotiko.wire.plan import Part
from apodotiko.wire.tensors import CONTROL_PREFIX, FLOATS, STORAGE
from apodotiko_aggregator.updates import Block, Updates

Tensors = dict[str, NDArray[Any]]
"""Flat. Floats are float64; integers and booleans come whole from the heaviest update."""


def without_rejected(updates: Updates, parts: list[Part], combine: Callable[[list[Part]], Tensors]) -> Tensors | None:
    """A pass that meets a bad update finds all the others too, and is thrown away. None if all are rejected."""
    while parts := updates.accepted(parts):
        rejected_before = len(updates.rejected)
        result = combine(parts)
        if len(updates.rejected) == rejected_before:
            return result
        del result
    return None


def weighted_mean(updates: Updates, parts: list[Part], shrink: dict[int, float] | None = None) -> Tensors | None:
    """`shrink` has a factor for the parameters of each update."""
    return without_rejected(updates, parts, lambda kept: _sum(updates, kept, shrink or {}))


def add_bases(changes: Tensors, models: Updates, urls: list[str], parts: list[Part]) -> None:
    """Turns the mean change of each parameter into the mean of the models that the clients ended with."""
    total = math.fsum(part.weight for part in parts)
    bases = [Part(n, url, math.fsum(it.weight for it in parts if it.base == n) / total) for n, url in enumerate(urls)]
    for group, blocks in models.groups(bases):
        for block in blocks:
            if block.slot.name in models.parameters:
                changes[block.slot.name][block.span] += np.einsum("i,ij->j", [it.weight for it in group], block.rows)
    if models.rejected:
        raise ApodotikoError(
            f"a model that clients started from cannot be read: {next(iter(models.rejected.values()))}"
        )


def zeros(updates: Updates) -> Tensors:
    return {s.name: np.zeros(s.size, np.float64 if s.dtype in FLOATS else STORAGE[s.dtype]) for s in updates.slots}


def copy_heaviest(result: Tensors, block: Block, group: list[Part], heaviest: Part) -> None:
    if heaviest in group:
        result[block.slot.name][block.span] = block.rows[group.index(heaviest)]


def _sum(updates: Updates, parts: list[Part], shrink: dict[int, float]) -> Tensors:
    sums, total, heaviest = zeros(updates), math.fsum(it.weight for it in parts), max(parts, key=lambda it: it.weight)
    for group, blocks in updates.groups(parts):
        weights, even = np.array([part.weight / total for part in group]), np.full(len(group), 1 / len(parts))
        shrunk = weights * [shrink.get(part.id, 1.0) for part in group]
        for block in blocks:
            name = block.slot.name
            if block.slot.dtype not in FLOATS:
                copy_heaviest(sums, block, group, heaviest)
                continue
            shares = shrunk if name in updates.parameters else even if name.startswith(CONTROL_PREFIX) else weights
            # einsum and not BLAS, whose result can depend on the number of threads.
            partial = np.einsum("i,ij->j", shares.astype(block.rows.dtype), block.rows)
            # A sum is finite only if all its terms are, so a clean fold pays almost nothing for this check.
            if not np.isfinite(partial).all():
                updates.reject_not_finite(group, block)
            sums[name][block.span] += partial
    return sums
