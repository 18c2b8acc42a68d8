"""The weighted mean of the contributions, in memory that does not grow with their number."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.reductions.blocks import BlockReader, Opened, batches
from apodotiko.reductions.interface import Contributions, Part, SpoiledError
from apodotiko.reductions.stretches import Combined, Stretches, Sum, ahead
from apodotiko.transport.tensors import CONTROL_PREFIX, FLOATS, Slot

# A thread sums each lane of a batch. Like a batch's size, its width decides the last bit of the sum.
_LANE = 16
_Share = Callable[[Slot, Part], float]


class WeightedMean(Sum):
    """Integers and booleans come whole from the heaviest contribution that has changed them."""

    def reduce(self, contributions: Contributions) -> Combined:
        parts = contributions.accepted
        means = Combined(weighted_mean(contributions, {}), contributions, parts)
        if (donors := _donors(contributions, parts)) != contributions.donors:  # Only now are all headers read.
            contributions.donors = donors
            raise SpoiledError
        return means


def _donors(contributions: Contributions, parts: list[Part]) -> dict[str, int]:
    heaviest, *others = sorted(parts, key=lambda it: -it.weight)
    marks, donors = contributions.marks, {}
    integers = {slot.name for slot in contributions.header.slots if slot.dtype not in FLOATS}
    for name in integers & marks[heaviest.id].unchanged:
        if donor := next((it for it in others if name not in marks[it.id].unchanged), None):
            donors[name] = donor.id
    return donors


def weighted_mean(contributions: Contributions, shrink: dict[int, float]) -> Stretches:
    """`shrink` has a factor for the parameters of some parts. Only the last batch is still unread on return."""
    reader, parts = BlockReader(contributions), contributions.accepted
    total, heaviest = math.fsum(it.weight for it in parts), max(parts, key=lambda it: it.weight)

    def share(slot: Slot, part: Part) -> float:
        if slot.dtype not in FLOATS:
            return part.id == contributions.donors.get(slot.name, heaviest.id)
        if slot.name in reader.parameters and shrink:
            return part.weight / total * shrink.get(part.id, 1.0)
        return 1 / len(parts) if slot.name.startswith(CONTROL_PREFIX) else part.weight / total

    *earlier, last = batches(parts)
    sums: list[tuple[Slot, NDArray[Any]]] = []
    for batch in earlier:
        with ExitStack() as batch_stack:
            stretches = _added([iter(sums)] * bool(sums) + _lanes(reader, batch, share, batch_stack))
            if sums:
                deque(stretches, maxlen=0)
            else:
                sums = [(slot, it.astype(np.float64) if slot.dtype in FLOATS else it) for slot, it in stretches]
    return _added([iter(sums)] * bool(sums) + _lanes(reader, last, share, contributions.held))


def _lanes(reader: BlockReader, batch: list[Part], share: _Share, stack: ExitStack) -> list[Stretches]:
    opened = reader.open(batch, stack)
    return [ahead(_sum(reader, opened[at : at + _LANE], share), stack) for at in range(0, len(opened), _LANE)]


def _sum(reader: BlockReader, lane: list[Opened], share: _Share) -> Stretches:
    for block in reader.blocks(lane):
        shares = np.array([share(block.slot, update.part) for update in lane], block.rows.dtype)
        # einsum and not BLAS, whose result can depend on the number of threads.
        partial = np.einsum("i,ij->j", shares, block.rows)
        # A sum is finite only if all its terms are, so a clean fold pays almost nothing for this check.
        if not np.isfinite(partial).all():
            reader.reject_not_finite(lane, block)
        yield block.slot, partial


def _added(streams: list[Stretches]) -> Stretches:
    """Adds the other streams to the first, in place."""
    for (slot, total), *others in zip(*streams, strict=True):
        with np.errstate(all="ignore"):
            for _, values in others:
                np.add(total, values, out=total)
        yield slot, total
