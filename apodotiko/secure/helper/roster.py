"""Whose signatures count. Only the party that runs the helper writes this file."""

import re
from pathlib import Path

from apodotiko.errors import InputError

_LINE = re.compile(r"([A-Za-z0-9+/]{43}=)\s+(\S.*)")


def read_roster(path: Path) -> dict[str, str]:
    """The name of each key. Keys that share a name are one client."""
    try:
        lines = path.read_text("utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"{path}: the roster cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: the roster is not text in UTF-8") from None
    roster: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if not (content := line.partition("#")[0].strip()):
            continue
        if not (found := _LINE.fullmatch(content)):
            raise InputError(f"{path}:{number}: is not a key, as `apodotiko site key` prints it, and then a name")
        if roster.setdefault(found[1], found[2]) != found[2]:
            raise InputError(f"{path}:{number}: {roster[found[1]]} has this key already")
    return roster
