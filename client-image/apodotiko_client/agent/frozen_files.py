"""Keeps the frozen part of a model on disk, so that it is downloaded once however often a trainer needs it.

It keeps the two that were used last, as a trainer keeps two trainings warm. A file gets its name only once it is whole,
so a download that broke off is never taken for the frozen part.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO

from apodotiko.actions.action import Request
from apodotiko.transport.transfer import create_file

_KEPT = 2


class FrozenFiles:
    def __init__(self, folder: Path) -> None:
        self._folder, self._downloading = folder, threading.Lock()

    @staticmethod
    def keeps(request: Request, name: str) -> bool:
        return name == "frozen" and request.action.needs_model and not request.links.reads[name].startswith("file:")

    def fetched(self, request: Request, download: Callable[[IO[bytes]], None]) -> AbstractContextManager[Path]:
        """An object is written once, so its address says what it holds."""
        address = request.links.reads["frozen"].partition("?")[0]
        path = self._folder / hashlib.sha256(ascii((request.run_id, address)).encode()).hexdigest()
        try:
            os.utime(path)  # Marks it as the newest. `touch` would leave an empty file where one was just evicted.
        except FileNotFoundError:
            with self._downloading:  # A fit and an evaluation may ask at once.
                if not path.exists():
                    self._make_room()
                    create_file(path, download)
        return nullcontext(path)

    def _make_room(self) -> None:
        """It also removes what a crash left half written."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        whole = sorted((it for it in self._folder.iterdir() if not it.suffix), key=lambda it: -it.stat().st_mtime_ns)
        for path in set(self._folder.iterdir()) - set(whole[: _KEPT - 1]):
            path.unlink()
