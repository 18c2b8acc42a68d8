"""Folds that bound what one client can do: clipping, with noise for privacy, and order statistics."""

import math
import resource
from collections import defaultdict
from contextlib import suppress
from statistics import median

import numpy as np

from apodotiko.wire.plan import Guard, Part
from apodotiko.wire.tensors import FLOATS
from apodotiko_aggregator.mean import Tensors, copy_heaviest, weighted_mean, without_rejected, zeros
from apodotiko_aggregator.updates import Updates

_NOISE_STRETCH = 2**16


def guarded_mean(updates: Updates, parts: list[Part], guard: Guard) -> Tensors | None:
    if guard.method != "clip":
        return without_rejected(updates, parts, lambda kept: _middle(updates, kept, guard))
    norms = _norms(updates, parts)
    if not norms:
        return None
    bound = guard.clip_norm or median(norms.values())
    means = weighted_mean(updates, parts, {id: bound / norm for id, norm in norms.items() if norm > bound})
    if means and guard.noise_multiplier:
        _add_noise(means, updates.parameters, guard.noise_multiplier * bound * _largest_share(updates.accepted(parts)))
    return means


def _norms(updates: Updates, parts: list[Part]) -> dict[int, float]:
    norms: dict[int, float] = {}
    for group, blocks in updates.groups(parts):
        squares = np.zeros(len(group))
        for block in blocks:
            if block.slot.name in updates.parameters:
                squares += np.einsum("ij,ij->i", block.rows, block.rows, dtype=np.float64)
                if not np.isfinite(squares).all():
                    updates.reject_not_finite(group, block)
        norms |= {part.id: math.sqrt(square) for part, square in zip(group, squares, strict=True)}
    return {id: norm for id, norm in norms.items() if id not in updates.rejected}


def _largest_share(parts: list[Part]) -> float:
    """Of any one client, which can have both a late and a fresh update in a fold."""
    shares: dict[str, float] = defaultdict(float)
    for part in parts:
        shares[part.client] += part.weight
    return max(shares.values()) / math.fsum(shares.values())


def _add_noise(means: Tensors, names: set[str], deviation: float) -> None:
    random = np.random.default_rng()  # From the system's entropy. Whoever knew a seed could subtract the noise.
    for name in names:
        for start in range(0, len(means[name]), _NOISE_STRETCH):
            stretch = means[name][start : start + _NOISE_STRETCH]
            stretch += random.normal(0, deviation, len(stretch))


def _middle(updates: Updates, parts: list[Part], guard: Guard) -> Tensors:
    """All updates are open at once, and the more there are, the shorter the stretch that is read of each."""
    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, len(parts) + 256), hard))
    most = (len(parts) - 1) // 2
    cut = most if guard.method == "median" else min(most, math.ceil(round(guard.trim_fraction * len(parts), 9)))
    result, heaviest = zeros(updates), max(parts, key=lambda part: part.weight)
    with updates.reading(parts) as (group, blocks):
        for block in blocks if len(group) == len(parts) else ():
            if block.slot.dtype in FLOATS:
                updates.reject_not_finite(group, block)
                kept = np.sort(block.rows, axis=0)[cut : len(parts) - cut]
                result[block.slot.name][block.span] = kept.mean(axis=0, dtype=np.float64)
            else:
                copy_heaviest(result, block, group, heaviest)
    return result
