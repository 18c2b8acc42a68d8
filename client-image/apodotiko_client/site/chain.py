"""A file of JSON lines that only grows, in which each line holds the hash of the one before.

A line that is changed, removed or moved breaks the chain. Lines cut from the end do not, and whoever can write the file
can forge all of it, so the newest hash is worth keeping elsewhere.
"""

import hashlib
import json
import os
import re
import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from apodotiko.errors import ApodotikoError
from apodotiko.transport.transfer import sync_folder
from apodotiko.transport.versions import FORMAT_VERSION, check_version

ChainLine = dict[str, Any]
NO_HASH = "0" * 64
_LINE = re.compile(rb'(\{.*),"hash":"([0-9a-f]{64})"\}\r?\n?')


class BrokenChainError(ApodotikoError):
    """A log is not as it was written."""


class Chain:
    """For the one process that holds the site's lock."""

    def __init__(self, path: Path) -> None:
        self._lock, self._file = threading.Lock(), open(path, "a+b", buffering=0)  # noqa: PTH123, SIM115
        try:
            last = self._mended_last_line()
            entry: ChainLine = _entry(last, f"{path}: its last line") if last else {"line": 0, "hash": NO_HASH}
            sync_folder(path.parent)
        except BaseException:
            self._file.close()
            raise
        self._lines: int = entry["line"]
        self.newest_hash: str = entry["hash"]

    def append(self, fields: ChainLine, durable: bool = True) -> None:
        with self._lock:
            if self._file.closed:
                raise OSError("the agent has stopped")
            time = datetime.now(UTC).isoformat(timespec="milliseconds")
            own = {"version": FORMAT_VERSION, "line": self._lines + 1, "time": time, "previous": self.newest_hash}
            start = json.dumps(own | fields | own, separators=(",", ":")).encode()[:-1]
            digest = hashlib.sha256(start + b"}").hexdigest()
            line, size = start + f',"hash":"{digest}"}}\n'.encode(), self._file.seek(0, os.SEEK_END)
            try:
                while line:
                    line = line[self._file.write(line) :]
                if durable:
                    os.fsync(self._file.fileno())
            except OSError:
                self._file.truncate(size)
                raise
            self._lines, self.newest_hash = self._lines + 1, digest

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def _mended_last_line(self) -> bytes:
        """A crash can leave half a line. Nothing was sent on the strength of it, so it is dropped."""
        line = _last_line(self._file)
        if not line or line.endswith(b"\n"):
            return line
        if _LINE.fullmatch(line):
            self._file.write(b"\n")
            return line
        self._file.truncate(self._file.seek(0, os.SEEK_END) - len(line))
        return _last_line(self._file)


def read_chain(path: Path) -> Iterator[ChainLine]:
    """Checks every line that it gives. An agent may be writing meanwhile."""
    previous = NO_HASH
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n") and not _LINE.fullmatch(line):
                return
            entry = _entry(line, f"{path}: line {number}")
            if (entry["line"], entry["previous"]) != (number, previous):
                raise BrokenChainError(f"{path}: line {number} does not follow the one before; lines are lost or moved")
            previous = entry["hash"]
            yield entry


def _entry(line: bytes, where: str) -> ChainLine:
    match = _LINE.fullmatch(line)
    if not match or hashlib.sha256(match[1] + b"}").hexdigest() != match[2].decode():
        raise BrokenChainError(f"{where} does not match its hash; it was changed or is damaged")
    entry: ChainLine = json.loads(line)
    check_version(entry.get("version"), where)
    return entry


def _last_line(file: IO[bytes]) -> bytes:
    size, length = file.seek(0, os.SEEK_END), 4096
    while True:
        file.seek(max(0, size - length))
        tail = file.read()
        start = tail.rfind(b"\n", 0, -1) + 1
        if start or length >= size:
            return tail[start:]
        length *= 4
