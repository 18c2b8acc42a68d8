"""Reads a model's tensors from one safetensors file, or from shards by their index."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from apodotiko.errors import InputError
from apodotiko.transport import shards
from apodotiko.transport.tensors import ROUND_KEY, VERSION_KEY
from apodotiko.transport.versions import FORMAT_VERSION, check_version


def files_of(path: Path, what: str) -> list[Path]:
    if not shards.is_index(path.name):
        return [path]
    files = [path.parent / name for name in shards.files_in(path.read_bytes(), what)]
    if missing := [it.name for it in files if not it.is_file()]:
        raise InputError(f"{what} lacks its shard {missing[0]}, which must lie beside it")
    return files


def read_metadata(path: Path, what: str) -> dict[str, str]:
    """Shards are replaced one at a time, so a copy that broke off can leave those of two models side by side."""
    found = []
    for shard in files_of(path, what):
        with opened(shard, what) as file:
            found.append(dict(file.metadata() or {}))
    if len({it.get(ROUND_KEY) for it in found}) > 1:
        raise InputError(f"{what} has shards from different rounds; download the whole model again")
    return found[0]


def stored_shapes(path: Path, what: str) -> dict[str, list[int]]:
    shapes: dict[str, list[int]] = {}
    for shard in files_of(path, what):
        with opened(shard, what) as file:
            shapes |= {name: file.get_slice(name).get_shape() for name in file.keys()}
    return shapes


@contextmanager
def opened(path: Path, what: str) -> Iterator[Any]:
    try:
        handle = safe_open(path, "pt")
    except SafetensorError as error:
        raise InputError(f"{what} is not a safetensors file: {error}") from None
    with handle as file:
        check_version((file.metadata() or {}).get(VERSION_KEY, FORMAT_VERSION), what)
        yield file
