"""A large published model is several files and an index, as Hugging Face's libraries write and read them."""

import json
import re
from collections.abc import Sequence

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.transport.tensors import VERSION_KEY, Header, Slot
from apodotiko.transport.versions import FORMAT_VERSION, check_version

INDEX = "model.safetensors.index.json"
_FILE_NAME = re.compile(r"[-\w][-\w.]{0,200}", re.ASCII)


def is_index(name: str) -> bool:
    return name.endswith(".index.json")


def shard_names(count: int) -> list[str]:
    return [f"model-{number:05d}-of-{count:05d}.safetensors" for number in range(1, count + 1)]


def split(slots: Sequence[Slot]) -> list[list[Slot]]:
    """One shard, if the model fits a plain upload. A tensor is never cut, so a shard can be larger than was meant."""
    if sum(slot.bytes for slot in slots) <= limits.UPLOAD_BYTES:
        return [list(slots)]
    shards, room = list[list[Slot]](), 0
    for slot in slots:
        if not shards or slot.bytes > room:
            shards.append([])
            room = limits.SHARD_BYTES
        shards[-1].append(slot)
        room -= slot.bytes
    return shards


def index_of(shards: Sequence[Header]) -> bytes:
    names = shard_names(len(shards))
    metadata = {"total_size": sum(it.data_bytes for it in shards), VERSION_KEY: FORMAT_VERSION}
    files = {slot.name: name for name, shard in zip(names, shards, strict=True) for slot in shard.slots}
    return json.dumps({"metadata": metadata, "weight_map": dict(sorted(files.items()))}, indent=2).encode() + b"\n"


def files_in(index: bytes, what: str) -> list[str]:
    """The shards that an index names. They lie beside it."""
    try:
        value = json.loads(index)
        names = sorted(set(value["weight_map"].values()))
        check_version(value.get("metadata", {}).get(VERSION_KEY, FORMAT_VERSION), what)
        if len(names) > limits.STARTING_SHARDS:
            raise InputError(f"{what} has {len(names)} shards, and the most is {limits.STARTING_SHARDS}; merge some")
        if names and all(map(_FILE_NAME.fullmatch, names)):
            return names
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    raise InputError(f"{what} is not an index of shards: it needs a weight_map of files that lie beside it")
