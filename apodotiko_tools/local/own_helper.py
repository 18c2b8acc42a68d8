"""The helper that a laptop runs for a training that names none. Its key lies beside the store, and it has no roster."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from apodotiko.secure.helper.unmasking import Helper
from apodotiko.secure.helper.vault import Vault
from apodotiko.secure.masked import Unmasking
from apodotiko.transport.tensors import Readable

NOTICE = (
    "warning: spec.secureAggregation: this run is its own helper, which shows the mechanism and protects nothing; "
    "for protection, name a helper that another party runs"
)


class OwnHelper:
    def __init__(self, out: Path) -> None:
        helper = self._helper = Helper(Vault(out / "helper"), lambda keys: {key: key for key in keys})
        self.public_key = helper.public_key

    @staticmethod
    def discard(out: Path) -> None:
        shutil.rmtree(out / "helper", ignore_errors=True)

    @contextmanager
    def unmask(self, group: Unmasking) -> Iterator[Readable]:
        yield _Blocks(self._helper.unmask(group))


class _Blocks:
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._left = blocks, memoryview(b"")

    def readinto(self, buffer: Any, /) -> int:
        left = self._left or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(left))
        buffer[:count], self._left = left[:count], left[count:]
        return count
