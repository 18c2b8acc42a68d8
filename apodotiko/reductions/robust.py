"""Means that bound what one client can do: clipping, with noise for privacy, and order statistics."""

import math
import resource
from collections import defaultdict
from contextlib import ExitStack, suppress

import numpy as np

from apodotiko.gaussian import with_noise
from apodotiko.reductions.blocks import BlockReader, Opened, batches
from apodotiko.reductions.interface import Contributions, Part, Reduction, SpoiledError
from apodotiko.reductions.mean import weighted_mean
from apodotiko.reductions.stretches import Combined, Stretches
from apodotiko.transport.tensors import FLOATS


class ClippedMean(Reduction[Combined]):
    """Without a `clip_norm` it clips to the median norm. It keeps the norms between passes, so it serves one fold."""

    def __init__(self, clip_norm: float | None, noise_multiplier: float = 0.0) -> None:
        self._clip_norm, self._noise_multiplier, self._norms = clip_norm, noise_multiplier, dict[int, float]()

    def reduce(self, contributions: Contributions) -> Combined:
        reader = BlockReader(contributions)
        if not self._norms:
            norms = _norms(reader, contributions.accepted)
            self._norms = {part.id: norms[part.id] for part in contributions.accepted}
        if not (parts := contributions.accepted):
            raise SpoiledError
        bound = self._clip_norm or float(np.median(list(self._norms.values())))
        shrink = {id: bound / norm for id, norm in self._norms.items() if norm > bound}
        means = weighted_mean(contributions, shrink)
        if self._noise_multiplier:
            means = _noised(means, reader.parameters, self._noise_multiplier * bound * _largest_share(parts))
        return Combined(means, contributions, parts)


class TrimmedMean(Reduction[Combined]):
    """Cuts `fraction` from each end, but leaves a value or two. So a half gives the median. All are open at once."""

    def __init__(self, fraction: float) -> None:
        self._fraction = fraction

    def reduce(self, contributions: Contributions) -> Combined:
        reader, parts = BlockReader(contributions), contributions.accepted
        with suppress(ValueError, OSError):
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, len(parts) + 256), hard))
        cut = min((len(parts) - 1) // 2, math.ceil(round(self._fraction * len(parts), 9)))
        opened = reader.open(parts, contributions.held)
        return Combined(_trimmed(reader, opened if len(opened) == len(parts) else [], cut), contributions, parts)


def _norms(reader: BlockReader, parts: list[Part]) -> dict[int, float]:
    norms: dict[int, float] = {}
    for batch in batches(parts):
        with ExitStack() as stack, np.errstate(all="ignore"):
            opened = reader.open(batch, stack)
            squares = np.zeros(len(opened))
            for block in reader.blocks(opened):
                if block.slot.name in reader.parameters:
                    squares += np.einsum("ij,ij->i", block.rows, block.rows, dtype=np.float64)
                    if not np.isfinite(squares).all():
                        reader.reject_not_finite(opened, block)
        norms |= {it.part.id: math.sqrt(square) for it, square in zip(opened, squares, strict=True)}
    return norms


def _largest_share(parts: list[Part]) -> float:
    """Of any one client, which can have both a late and a fresh update in a fold."""
    shares: dict[str, float] = defaultdict(float)
    for part in parts:
        shares[part.client] += part.weight
    return max(shares.values()) / math.fsum(shares.values())


def _noised(means: Stretches, names: set[str], deviation: float) -> Stretches:
    for slot, values in means:
        with np.errstate(all="ignore"):  # A contribution that is not finite is rejected afterwards.
            noisy = with_noise(values, deviation) if slot.name in names else values
        yield slot, noisy


def _trimmed(reader: BlockReader, opened: list[Opened], cut: int) -> Stretches:
    weights = [update.part.weight for update in opened]
    for block in reader.blocks(opened):
        if block.slot.dtype in FLOATS:
            reader.reject_not_finite(opened, block)
            with np.errstate(all="ignore"):
                middle = np.sort(block.rows, axis=0)[cut : len(opened) - cut].mean(axis=0, dtype=np.float64)
            yield block.slot, middle
        else:
            yield block.slot, block.rows[np.argmax(weights)].copy()
