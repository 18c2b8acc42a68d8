"""What one worker prints: shown line by line under the name of the client that it stands in for, and kept in a file."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path
from typing import IO

from apodotiko_tools.local.options import Say

_BLOCK_BYTES = 2**16
_BLOCKS_AT_ONCE = 16


class WorkerOutput:
    def __init__(self, log: Path, say: Say) -> None:
        self.log, self._say, self.speaker = log, say, "worker"
        self._pipe: int | None = None
        self._unfinished = b""
        log.touch()

    def inlet(self) -> IO[bytes]:
        """The end that the worker writes to."""
        self._pipe, theirs = os.pipe()
        os.set_blocking(self._pipe, False)
        asyncio.get_running_loop().add_reader(self._pipe, self._read)
        return os.fdopen(theirs, "wb")

    def drain(self) -> None:
        """All that the worker has printed so far, a line without an end too."""
        for _ in range(_BLOCKS_AT_ONCE):
            if not self._read():
                break
        self._show(self._unfinished)
        self._unfinished = b""

    def close(self) -> None:
        self.drain()
        self._stop_reading()

    def keep(self, text: str) -> None:
        with suppress(OSError), self.log.open("a", encoding="utf-8") as file:  # A full disk is the store's to report.
            file.writelines(f"[{self.speaker}] {line}\n" for line in text.split("\n"))

    def _read(self) -> bool:
        try:
            block = b"" if self._pipe is None else os.read(self._pipe, _BLOCK_BYTES)
        except BlockingIOError:
            return False
        if not block:
            self._stop_reading()
        lines, _, self._unfinished = (self._unfinished + block).rpartition(b"\n")
        self._show(lines)
        if len(self._unfinished) > _BLOCK_BYTES:
            self._show(self._unfinished)
            self._unfinished = b""
        return bool(block)

    def _show(self, content: bytes) -> None:
        # A progress bar redraws its line, and only the last drawing counts.
        drawn = (line.rstrip("\r").rpartition("\r")[2] for line in content.decode(errors="replace").split("\n"))
        if lines := [line for line in drawn if line.strip()]:
            self.keep("\n".join(lines))
            for line in lines:
                if not line.startswith("Extension modules: "):  # After a crash, Python lists hundreds.
                    self._say(f"[{self.speaker}] {line}")

    def _stop_reading(self) -> None:
        if self._pipe is not None:
            asyncio.get_running_loop().remove_reader(self._pipe)
            os.close(self._pipe)
            self._pipe = None
