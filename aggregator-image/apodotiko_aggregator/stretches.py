"""A fold's result as a stream, so that it is written while the updates are still being read."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.reductions.plan import Part
from apodotiko.transport.tensors import Slot
from apodotiko_aggregator.updates import Updates

Stretches = Iterator[tuple[Slot, NDArray[Any]]]
"""Flat pieces of the model's tensors, in order. Integers and booleans come whole from the heaviest update."""
_AHEAD = 4


class SpoiledError(Exception):
    """An update in this pass was rejected. The pass has looked for all other bad ones, and is thrown away."""


class Means:
    """Hands out stretches in the lengths that their reader wants."""

    def __init__(self, stretches: Stretches, updates: Updates, parts: list[Part]) -> None:
        self._stretches, self._updates, self._parts = stretches, updates, parts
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

    def confirm(self) -> None:
        """Reads the updates to their end."""
        deque(self._stretches, maxlen=0)
        if self._is_spoiled():
            raise SpoiledError

    def _is_spoiled(self) -> bool:
        return len(self._updates.accepted(self._parts)) < len(self._parts)


def ahead(stretches: Stretches, stack: ExitStack) -> Stretches:
    """The same stretches, made by a thread of their own."""
    thread = ThreadPoolExecutor(1)
    stack.callback(thread.shutdown, cancel_futures=True)
    coming = deque(thread.submit(next, stretches, None) for _ in range(_AHEAD))
    while stretch := coming.popleft().result():
        coming.append(thread.submit(next, stretches, None))
        yield stretch
