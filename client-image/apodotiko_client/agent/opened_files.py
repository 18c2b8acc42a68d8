"""Notes the files that a laptop's worker opens, so that its run can tell when one of them has changed."""

import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

_MOST_FILES = 20_000
_OF_THE_SYSTEM = (sys.prefix, sys.base_prefix, "/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share")


def note_opened_files(log: Path, known_folders: Iterable[str]) -> None:
    """Appends `[path, is_written]` for each. A file that a C library opens by itself is not seen."""
    skipped = tuple(f"{it}{os.sep}" for it in (*_OF_THE_SYSTEM, *known_folders))
    noted, descriptor = set[tuple[str, bool]](), os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)

    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int) or len(noted) >= _MOST_FILES:
            return
        path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
        use = path, bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        if use not in noted and not path.startswith(skipped) and not path.endswith((".py", ".pyc")):
            noted.add(use)
            with suppress(OSError):  # A full disk is the store's to report.
                os.write(descriptor, json.dumps(use).encode() + b"\n")

    sys.addaudithook(hear)
