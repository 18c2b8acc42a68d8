"""Folds that bound what one client can do: clipping, with noise for privacy, and order statistics."""

import math
import resource
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from statistics import median

import numpy as np

from apodotiko.reductions.plan import Guard, Part
from apodotiko.transport.tensors import FLOATS
from apodotiko_aggregator.mean import batches, weighted_mean
from apodotiko_aggregator.stretches import Stretches
from apodotiko_aggregator.updates import Opened, Updates


def guarded(updates: Updates, parts: list[Part], guard: Guard) -> Callable[[Updates, list[Part], ExitStack], Stretches]:
    """What stands in for `weighted_mean`. For clipping, this reads all updates once."""
    if guard.method != "clip":
        return partial(_middle, guard)
    return partial(_clipped, guard, _norms(updates, parts))


def _clipped(guard: Guard, norms: dict[int, float], updates: Updates, parts: list[Part], stack: ExitStack) -> Stretches:
    bound = guard.clip_norm or median(norms.values())
    means = weighted_mean(updates, parts, stack, {id: bound / norm for id, norm in norms.items() if norm > bound})
    if not guard.noise_multiplier:
        return means
    return _noised(means, updates.parameters, guard.noise_multiplier * bound * _largest_share(parts))


def _norms(updates: Updates, parts: list[Part]) -> dict[int, float]:
    norms: dict[int, float] = {}
    for batch in batches(parts):
        with ExitStack() as stack, np.errstate(all="ignore"):
            opened = updates.open(batch, stack)
            squares = np.zeros(len(opened))
            for block in updates.blocks(opened):
                if block.slot.name in updates.parameters:
                    squares += np.einsum("ij,ij->i", block.rows, block.rows, dtype=np.float64)
                    if not np.isfinite(squares).all():
                        updates.reject_not_finite(opened, block)
        norms |= {it.part.id: math.sqrt(square) for it, square in zip(opened, squares, strict=True)}
    return {id: norm for id, norm in norms.items() if id not in updates.rejected}


def _largest_share(parts: list[Part]) -> float:
    """Of any one client, which can have both a late and a fresh update in a fold."""
    shares: dict[str, float] = defaultdict(float)
    for part in parts:
        shares[part.client] += part.weight
    return max(shares.values()) / math.fsum(shares.values())


def _noised(means: Stretches, names: set[str], deviation: float) -> Stretches:
    random = np.random.default_rng()  # From the system's entropy. Whoever knew a seed could subtract the noise.
    for slot, values in means:
        yield slot, values + random.normal(0, deviation, len(values)) if slot.name in names else values


def _middle(guard: Guard, updates: Updates, parts: list[Part], stack: ExitStack) -> Stretches:
    """All updates are open at once."""
    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, len(parts) + 256), hard))
    most = (len(parts) - 1) // 2
    cut = most if guard.method == "median" else min(most, math.ceil(round(guard.trim_fraction * len(parts), 9)))
    opened = updates.open(parts, stack)
    return _trimmed(updates, opened if len(opened) == len(parts) else [], cut)


def _trimmed(updates: Updates, opened: list[Opened], cut: int) -> Stretches:
    weights = [update.part.weight for update in opened]
    for block in updates.blocks(opened):
        if block.slot.dtype in FLOATS:
            updates.reject_not_finite(opened, block)
            with np.errstate(all="ignore"):
                middle = np.sort(block.rows, axis=0)[cut : len(opened) - cut].mean(axis=0, dtype=np.float64)
            yield block.slot, middle
        else:
            yield block.slot, block.rows[np.argmax(weights)].copy()
