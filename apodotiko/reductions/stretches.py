"""Combined tensors as a stream, so that they are written while the contributions are still being read."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.reductions.interface import Contributions, Part, Reduction, SpoiledError
from apodotiko.transport.tensors import Slot

Stretches = Iterator[tuple[Slot, NDArray[Any]]]
"""Flat pieces of a contribution's tensors, in order."""
_AHEAD = 4


class Combined:
    """Hands out stretches in the lengths that their reader wants."""

    def __init__(self, stretches: Stretches, contributions: Contributions, parts: list[Part]) -> None:
        self._stretches, self._contributions, self.parts = stretches, contributions, parts
        self._left: NDArray[Any] = np.empty(0)
        if self._is_spoiled():
            self.confirm()

    def take(self, count: int) -> NDArray[Any]:
        """The next values, all from one tensor. They count only once `confirm` has passed."""
        pieces = []
        while count:
            if not len(self._left):
                _, self._left = next(self._stretches)
            piece, self._left = self._left[:count], self._left[count:]
            pieces.append(piece)
            count -= len(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def tensors(self) -> dict[str, NDArray[Any]]:
        """All of it at once, in place of `take`."""
        slots = self._contributions.header.slots
        tensors = {it.name: self.take(it.size).reshape(it.shape) if it.size else np.empty(it.shape) for it in slots}
        self.confirm()
        return tensors

    def confirm(self) -> None:
        """Reads the contributions to their end."""
        deque(self._stretches, maxlen=0)
        if self._is_spoiled():
            raise SpoiledError

    def _is_spoiled(self) -> bool:
        return any(part.id in self._contributions.rejected for part in self.parts)


class Sum(Reduction[Combined]):
    """A reduction that needs no contribution by itself, and can therefore be made from sums of them."""

    is_exact = False
    """If so, it counts every contribution once, and fails without one. If not, it is their weighted mean."""
    bound = 2.0**28
    """Where a contribution must be rounded to 64 bits, its values lie below this power of two."""


def ahead(stretches: Stretches, stack: ExitStack) -> Stretches:
    """The same stretches, made by a thread of their own."""
    thread = ThreadPoolExecutor(1)
    stack.callback(thread.shutdown, cancel_futures=True)
    coming = deque(thread.submit(next, stretches, None) for _ in range(_AHEAD))
    while stretch := coming.popleft().result():
        coming.append(thread.submit(next, stretches, None))
        yield stretch
