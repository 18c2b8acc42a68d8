"""The rows of an exact model's clients. A step takes a moment, and reading a table anew takes many."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Summer
from apodotiko_client.hardware import container

# Of the rows' own bytes. The rest is for bins, sorted copies and gradients.
_FOOTPRINT = 2.5


@dataclass(frozen=True)
class Kept:
    summer: Summer
    fingerprint: NDArray[np.int64]
    rows_read: int
    objection: str
    has_few_persons: bool

    @property
    def bytes(self) -> float:
        return _FOOTPRINT * sum(it.nbytes for it in self.summer.rows.columns)


class KeptSummers:
    def __init__(self, is_worker: bool) -> None:
        # A laptop's workers share the clients, and each has only its own.
        self._room = container.memory_limit() / (2 if is_worker else 4)
        self._kept: dict[tuple[object, ...], Kept] = {}
        self._attempt = ""

    def of(self, attempt: str, client: tuple[object, ...], make: Callable[[], Kept]) -> Kept:
        if attempt != self._attempt:
            self._kept, self._attempt = {}, attempt
        if client not in self._kept:
            # Clients take turns, so the one that was read last is the one that is needed last.
            while sum(it.bytes for it in self._kept.values()) > self._room:
                self._kept.popitem()
            self._kept[client] = make()
        return self._kept[client]
