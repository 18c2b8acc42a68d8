"""The helper that a laptop runs for a training that names none. Its key lies beside the store, and it has no roster."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from apodotiko.secure.helper.unmasking import Helper
from apodotiko.secure.helper.vault import Vault
from apodotiko.secure.masked import Unmask

NOTICE = (
    "warning: spec.secureAggregation: this run is its own helper, which shows the mechanism and protects nothing; "
    "for protection, name a helper that another party runs"
)


def open_own_helper(folder: Path) -> tuple[str, Unmask]:
    """Its public key, and the way to ask it."""
    helper = Helper(Vault(folder), lambda keys: {key: key for key in keys})
    return helper.public_key, lambda group: nullcontext(_Blocks(helper.unmask(group)))


class _Blocks:
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._left = blocks, memoryview(b"")

    def readinto(self, buffer: Any, /) -> int:
        left = self._left or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(left))
        buffer[:count], self._left = left[:count], left[count:]
        return count
