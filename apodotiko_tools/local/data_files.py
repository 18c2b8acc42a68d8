"""Which files are a run's data, and a fingerprint of each."""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from apodotiko.resources.schema import API_VERSION

Files = dict[str, Path]
"""By a name that stays the same when the whole is moved."""
Prints = dict[str, str]

# The smallest files are read, up to these bounds. The rest are known by their size and time.
_MOST_BYTES_READ, _MOST_FILES_READ = 2**29, 20_000
_BY_TIME = "time:"
_LEFT_BEHIND = (".", "~$", "__MACOSX", "__pycache__", "lost+found", "Thumbs.db", "desktop.ini")
_NO_DATA = (".html", ".log", ".out", ".err", ".md", ".py", ".ipynb", ".sh", ".onnx")
_MARKS_OF_NO_DATA = ("workers.log", "run.json", "pyvenv.cfg")
_HEAD_BYTES = 2**16


def files_in(root: Path, outputs: Collection[Path]) -> Files:
    """Without runs, `outputs`, and the scripts, trainings and reports that lie beside the data."""
    seen = {it.resolve() for it in outputs}

    def walk(folder: Path, prefix: str) -> Iterator[tuple[str, Path]]:
        with suppress(OSError):  # What cannot be read here, the task cannot read either.
            for entry in sorted(os.scandir(folder), key=lambda it: it.name):
                path = folder / entry.name
                if entry.name.startswith(_LEFT_BEHIND):
                    continue
                if entry.is_file() and (prefix or (is_data(path) and path.resolve() not in seen)):
                    yield prefix + entry.name, path
                elif entry.is_dir() and (real := path.resolve()) not in seen:
                    seen.add(real)
                    if not any(os.access(path / it, os.F_OK) for it in _MARKS_OF_NO_DATA):
                        yield from walk(path, f"{prefix}{entry.name}/")

    seen.add(root.resolve())
    return dict(walk(root, ""))


def is_data(file: Path) -> bool:
    if file.suffix in (".yaml", ".yml", ".json"):
        with suppress(OSError), file.open("rb") as text:
            return API_VERSION.encode() not in text.read(_HEAD_BYTES)
    return file.suffix not in _NO_DATA


def prints_of(files: Files, earlier: Mapping[str, str]) -> Prints:
    """A file is known in the same way as it was `earlier`, so that the two compare."""
    stats, prints = {}, {}
    for name, path in files.items():
        with suppress(OSError):
            stats[name] = path.stat()
    bytes_left = _MOST_BYTES_READ
    for count, (name, stat) in enumerate(sorted(stats.items(), key=lambda it: it[1].st_size)):
        bytes_left -= stat.st_size
        size, _, known = earlier.get(name, "").partition(" ")
        is_read = bytes_left >= 0 and count < _MOST_FILES_READ
        if size == str(stat.st_size):
            is_read = not known.startswith(_BY_TIME)
        with suppress(OSError):
            prints[name] = f"{stat.st_size} {_digest(files[name]) if is_read else _BY_TIME + str(stat.st_mtime_ns)}"
    return prints


def has_only_grown(path: Path, earlier: str) -> bool:
    """Whether it still begins with the file that had this print."""
    size, _, digest = earlier.partition(" ")
    with suppress(OSError), path.open("rb") as file:
        return not digest.startswith(_BY_TIME) and hashlib.sha256(file.read(int(size))).hexdigest().startswith(digest)
    return False


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
