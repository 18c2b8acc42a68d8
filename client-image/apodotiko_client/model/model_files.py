"""Reads a model's tensors from one safetensors file, or from shards by their index."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from apodotiko.errors import InputError
from apodotiko.transport import shards
from apodotiko.transport.tensors import ROUND_KEY, STORAGE, VERSION_KEY, Header, Slot
from apodotiko.transport.versions import FORMAT_VERSION, check_version


def opened_files(path: Path, what: str) -> Iterator[Any]:
    """The one file or each shard, open until the next is asked for."""
    paths = [path]
    if shards.is_index(path.name):
        paths = [path.parent / name for name in shards.files_in(path.read_bytes(), what)]
        if missing := [it.name for it in paths if not it.is_file()]:
            raise InputError(f"{what} lacks its shard {missing[0]}, which must lie beside it")
    for shard in paths:
        try:
            handle = safe_open(shard, "pt")
        except SafetensorError as error:
            raise InputError(f"{what} is not a safetensors file: {error}") from None
        with handle as file:
            check_version((file.metadata() or {}).get(VERSION_KEY, FORMAT_VERSION), what)
            yield file


def read_metadata(path: Path, what: str) -> dict[str, str]:
    """Shards are replaced one at a time, so a copy that broke off can leave those of two models side by side."""
    found = [dict(file.metadata() or {}) for file in opened_files(path, what)]
    if len({it.get(ROUND_KEY) for it in found}) > 1:
        raise InputError(f"{what} has shards from different rounds; download the whole model again")
    return found[0]


def stored_shapes(path: Path, what: str) -> dict[str, list[int]]:
    return {name: file.get_slice(name).get_shape() for file in opened_files(path, what) for name in file.keys()}


def stored_header(path: Path, what: str) -> Header:
    slices = ((name, file.get_slice(name)) for file in opened_files(path, what) for name in file.offset_keys())
    slots = [Slot(name, it.get_dtype(), tuple(it.get_shape())) for name, it in slices]
    if odd := next((slot for slot in slots if slot.dtype not in STORAGE), None):
        raise InputError(f"{what} has {odd.name[:100]} as {odd.dtype}, which no model here can have")
    return Header(slots, read_metadata(path, what))
