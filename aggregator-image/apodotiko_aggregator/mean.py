"""The weighted mean of the updates, in memory that does not grow with their number."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError
from apodotiko.reductions.plan import Part
from apodotiko.transport.tensors import CONTROL_PREFIX, FLOATS, Slot
from apodotiko_aggregator.stretches import Means, Stretches, ahead
from apodotiko_aggregator.updates import Opened, Updates

# A batch of updates is open at once, and a thread sums each lane of it. Neither size follows the machine's cores,
# since the order of a sum decides its last bit.
_BATCH, _LANE = 32, 16
_Share = Callable[[Slot, Part], float]


def batches(parts: list[Part]) -> list[list[Part]]:
    return [parts[start : start + _BATCH] for start in range(0, len(parts), _BATCH)]


def weighted_mean(
    updates: Updates, parts: list[Part], stack: ExitStack, shrink: dict[int, float] | None = None
) -> Stretches:
    """`shrink` has a factor for the parameters of each update. Only the last batch is still unread on return."""
    total, heaviest = math.fsum(it.weight for it in parts), max(parts, key=lambda it: it.weight)

    def share(slot: Slot, part: Part) -> float:
        if slot.dtype not in FLOATS:
            return part is heaviest
        if slot.name in updates.parameters and shrink:
            return part.weight / total * shrink.get(part.id, 1.0)
        return 1 / len(parts) if slot.name.startswith(CONTROL_PREFIX) else part.weight / total

    *earlier, last = batches(parts)
    sums: list[tuple[Slot, NDArray[Any]]] = []
    for batch in earlier:
        with ExitStack() as batch_stack:
            stretches = _added([iter(sums)] * bool(sums) + _lanes(updates, batch, share, batch_stack))
            if sums:
                deque(stretches, maxlen=0)
            else:
                sums = [(slot, it.astype(np.float64) if slot.dtype in FLOATS else it) for slot, it in stretches]
    return _added([iter(sums)] * bool(sums) + _lanes(updates, last, share, stack))


def with_bases(changes: Means, models: Updates, urls: list[str], parts: list[Part], stack: ExitStack) -> Stretches:
    """Turns the mean change of each parameter into the mean of the models that the clients ended with."""
    total = math.fsum(part.weight for part in parts)
    weights = [math.fsum(it.weight for it in parts if it.base == number) / total for number in range(len(urls))]
    bases = models.open([Part(number, url, weights[number]) for number, url in enumerate(urls)], stack)
    _require_all(models)
    for block in models.blocks(bases):
        change, is_parameter = changes.take(block.rows.shape[1]), block.slot.name in models.parameters
        yield block.slot, change + np.einsum("i,ij->j", weights, block.rows) if is_parameter else change
    _require_all(models)
    changes.confirm()


def _require_all(models: Updates) -> None:
    if reason := next(iter(models.rejected.values()), None):
        raise ApodotikoError(f"a model that clients started from cannot be read: {reason}")


def _lanes(updates: Updates, batch: list[Part], share: _Share, stack: ExitStack) -> list[Stretches]:
    opened = updates.open(batch, stack)
    return [ahead(_sum(updates, opened[at : at + _LANE], share), stack) for at in range(0, len(opened), _LANE)]


def _sum(updates: Updates, lane: list[Opened], share: _Share) -> Stretches:
    for block in updates.blocks(lane):
        shares = np.array([share(block.slot, update.part) for update in lane], block.rows.dtype)
        # einsum and not BLAS, whose result can depend on the number of threads.
        partial = np.einsum("i,ij->j", shares, block.rows)
        # A sum is finite only if all its terms are, so a clean fold pays almost nothing for this check.
        if not np.isfinite(partial).all():
            updates.reject_not_finite(lane, block)
        yield block.slot, partial


def _added(streams: list[Stretches]) -> Stretches:
    """Adds the other streams to the first, in place."""
    for (slot, total), *others in zip(*streams, strict=True):
        with np.errstate(all="ignore"):
            for _, values in others:
                np.add(total, values, out=total)
        yield slot, total
