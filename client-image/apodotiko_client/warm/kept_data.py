"""The data sets that a warm function keeps, so that it changes quickly from one client to another.

A pod's memory is sized for one client. So beside the data set in use, it keeps only what it can measure, and only as
much as its limit hardly notices.
"""

import resource
from dataclasses import dataclass
from typing import Literal

from apodotiko.actions.action import Placement
from apodotiko_client.hardware import container
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.footprint import Footprint
from apodotiko_client.warm.snapshot import Snapshot

Split = Literal["train", "test", "validation"]
_MOST_DATA_SETS = 16
_MOST_BYTES = 512 * 2**20
_SHARE_OF_MEMORY = 1 / 32


@dataclass(frozen=True)
class Prepared:
    data: Data
    snapshot: Snapshot
    """Of the task, the model and the data, once that was made."""
    footprint: Footprint

    @property
    def bytes(self) -> int:
        return self.footprint.bytes + self.snapshot.copied_bytes


class KeptData:
    def __init__(self, is_worker: bool) -> None:
        self._is_worker, self._memory = is_worker, container.memory_limit()
        self._kept: dict[tuple[Placement | None, Split], Prepared] = {}
        self._in_use: list[tuple[Placement | None, Split]] = []

    def take(self, placement: Placement | None, split: Split, round: int) -> Prepared | None:
        """As it was made, and the task with it. If it must be made anew, there is now room for that."""
        prepared = self._kept.pop((placement, split), None)
        if prepared and prepared.data.round in (None, round) and prepared.snapshot.restore():
            return prepared
        self._make_room(split)
        return None

    def keep(self, placement: Placement | None, split: Split, prepared: Prepared) -> None:
        self._kept[placement, split] = prepared
        self._in_use.append((placement, split))

    def put_away(self) -> None:
        """Drops what the data sets in use have gathered since they were made, such as a cache or a loader's workers."""
        while self._in_use:
            prepared = self._kept.get(key := self._in_use.pop())
            if prepared and not prepared.data.is_plain and not prepared.snapshot.restore():
                del self._kept[key]

    def _make_room(self, split: Split) -> None:
        """Validation sets have their own room, since each evaluation reads one beside a test set."""
        keys = [key for key in self._kept if (key[1] == "validation") == (split == "validation")]
        room, count = self._room(), 1
        for key in reversed(keys):
            prepared = self._kept[key]
            if count < _MOST_DATA_SETS and prepared.bytes <= room and (self._is_worker or prepared.footprint.is_whole):
                room, count = room - prepared.bytes, count + 1
            else:
                del self._kept[key]

    def _room(self) -> float:
        if self._is_worker:
            return _MOST_BYTES
        never_used = self._memory - 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return min(_MOST_BYTES, _SHARE_OF_MEMORY * self._memory, never_used / 8)
