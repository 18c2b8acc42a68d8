"""The safetensors format as a stream.

The safetensors package needs a whole file or buffer, and its numpy side has no bfloat16. It still reads all
that is written here.
"""

import json
import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.transport.versions import FORMAT_VERSION, check_version

STORAGE = {
    **{"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "BOOL": "?"},
    **{"I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1", "U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "u1"},
}
FLOATS = ("F64", "F32", "F16", "BF16")
VERSION_KEY = "apodotiko.formatVersion"
BUFFERS_KEY = "apodotiko.buffers"
HALVES_KEY = "apodotiko.halves"
"""Of a round's model: the type of each parameter for which it holds float32 master weights."""
THAWED_KEY = "apodotiko.thawed"
"""Of a round's model: the tensors that joined it when a fit changed what was frozen."""
LOCAL_KEY = "apodotiko.local"
"""Of a model's frozen part: the tensors that are only the first values of local layers."""
MARKS_KEY = "apodotiko.marks"
AGREEMENT_KEY = "apodotiko.agreement"
TASK_KEY = "apodotiko.task"
CONFIG_KEY = "apodotiko.config"
ROUND_KEY = "apodotiko.round"
CHECKSUM_KEY = "apodotiko.crc32"
"""Of all bytes after the header. Only a large file has one, since it would slow a small model's fold severalfold."""
BASE_KEY = "apodotiko.base"
"""The digest of the frozen parameters that the task loads itself, and which the file therefore lacks."""
MEANS_PREFIX = "means/"
"""Among tallies, the sum and the count behind a metric that is a mean."""
CONTROL_PREFIX = "apodotiko.control/"
STEP_KEY, STEP_PREFIX = "apodotiko.step", "apodotiko.step/"
"""Of an exact model's round: where its procedure stands, and the tensors that go with that."""
FINITE_PREFIX = "apodotiko.finite/"
"""No mean can hold an infinity. So a tensor that began with one travels with 0 in its place, and beside it this share
of the clients that have a finite value there."""
_MOST_DIMENSIONS = 32


class BadTensorsError(InputError):
    """A tensor file is not what it must be."""


class Readable(Protocol):
    def readinto(self, buffer: Any, /) -> int | None: ...


class Writable(Protocol):
    def write(self, data: Any, /) -> object: ...


@dataclass(frozen=True, slots=True)
class Slot:
    name: str
    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * np.dtype(STORAGE[self.dtype]).itemsize


@dataclass(frozen=True)
class Header:
    slots: list[Slot]
    """In the order of their data."""
    metadata: dict[str, str]

    @property
    def data_bytes(self) -> int:
        return sum(slot.bytes for slot in self.slots)

    def write(self, file: IO[bytes], write_data: Callable[[Writable], object]) -> None:
        """The whole file. `write_data` writes the tensors."""
        if self.data_bytes <= limits.LARGE_BYTES:
            file.write(self.encode())
            write_data(file)
            return
        start, summing = file.tell(), _Summing(file)
        file.write(self.encode(checksum=0))
        write_data(summing)
        end = file.tell()
        file.seek(start)
        file.write(self.encode(summing.checksum))
        file.seek(end)

    def encode(self, checksum: int | None = None) -> bytes:
        metadata = {key: value for key, value in self.metadata.items() if key != CHECKSUM_KEY}
        metadata |= {} if checksum is None else {CHECKSUM_KEY: f"{checksum:08x}"}
        entries: dict[str, Any] = {"__metadata__": metadata | {VERSION_KEY: str(FORMAT_VERSION)}}
        offset = 0
        for slot in self.slots:
            entries[slot.name] = {
                "dtype": slot.dtype,
                "shape": slot.shape,
                "data_offsets": [offset, offset + slot.bytes],
            }
            offset += slot.bytes
        text = json.dumps(entries, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 8)
        return len(text).to_bytes(8, "little") + text


@dataclass(frozen=True)
class Arrays:
    """A tensor file whose values are read one tensor at a time, from a model or from a disk."""

    header: Header
    values: Callable[[Slot], NDArray[Any]]
    """Flat, and as they are stored."""

    def write(self, file: IO[bytes]) -> None:
        self.header.write(file, self._write_values)

    def _write_values(self, file: Writable) -> None:
        for slot in self.header.slots:
            if slot.size:
                file.write(self.values(slot).view(np.uint8).data)


class _Summing:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.checksum = file, 0

    def write(self, data: Any) -> None:
        self.checksum = zlib.crc32(data, self.checksum)
        self._file.write(data)


def aligned(slots: Iterable[Slot]) -> list[Slot]:
    """Wide types first, so that a reader that maps the file finds every tensor aligned."""
    return sorted(slots, key=lambda slot: (-np.dtype(STORAGE[slot.dtype]).itemsize, slot.name))


def fill(stream: Readable, buffer: Any) -> None:
    view = memoryview(buffer).cast("B")
    while view:
        count = stream.readinto(view)
        if not count:
            raise BadTensorsError("it is cut short")
        view = view[count:]


def read_header(stream: Readable, file_bytes: int) -> Header:
    """Reads up to the first tensor, and checks that the rest of the file is exactly the tensors."""
    if file_bytes < 8:
        raise BadTensorsError("it is cut short")
    fill(stream, prefix := bytearray(8))
    length = int.from_bytes(prefix, "little")
    if not 2 <= length <= limits.TENSOR_HEADER_BYTES:
        raise BadTensorsError(f"it is not safetensors, or its header is over {limits.TENSOR_HEADER_BYTES >> 20} MiB")
    if 8 + length > file_bytes:
        raise BadTensorsError("it is cut short")
    fill(stream, text := bytearray(length))
    header = _parse(text)
    check_version(header.metadata.get(VERSION_KEY), "it")
    expected = 8 + length + header.data_bytes
    if file_bytes != expected:
        raise BadTensorsError("it is cut short" if file_bytes < expected else "it has bytes after its last tensor")
    return header


def read_tensors(stream: Readable, header: Header) -> dict[str, NDArray[Any]]:
    """All that follows the header, in float64 and int64."""
    tensors = {}
    for slot in header.slots:
        fill(stream, stored := np.empty(slot.size, STORAGE[slot.dtype]))
        values = widen(stored, slot.dtype).astype(np.float64) if slot.dtype in FLOATS else stored.astype(np.int64)
        tensors[slot.name] = values.reshape(slot.shape)
    return tensors


def _parse(text: bytearray) -> Header:
    try:
        entries = json.loads(text)
        metadata = entries.pop("__metadata__", {})
        slots, offset = [], 0
        for name, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"]):
            slot = Slot(name, entry["dtype"], tuple(entry["shape"]))
            if len(slot.shape) > _MOST_DIMENSIONS or not all(type(n) is int and 0 <= n < 2**48 for n in slot.shape):
                raise ValueError
            if entry["data_offsets"] != [offset, offset + slot.bytes]:
                raise ValueError
            offset += slot.bytes
            slots.append(slot)
        if not all(isinstance(value, str) for value in metadata.values()):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise BadTensorsError("its header is not valid safetensors") from None
    return Header(slots, metadata)


def widen(stored: NDArray[Any], dtype: str) -> NDArray[Any]:
    """Stored values as float32 or float64, exactly."""
    if dtype == "BF16":  # With ml_dtypes, a fold of such updates took five times as long when cold, and 17% more warm.
        return (stored.astype(np.uint32) << 16).view(np.float32)
    return stored if dtype in ("F32", "F64") else stored.astype(np.float32)


def narrow(values: NDArray[Any], dtype: str) -> NDArray[Any]:
    """Values as they are stored, rounded to the nearest. Too large a value becomes infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        if dtype != "BF16":
            return values.astype(STORAGE[dtype], copy=False)
        from ml_dtypes import bfloat16  # It takes longer to load than numpy, and few trainings need it.

        # By way of float32, as torch rounds.
        return values.astype(np.float32, copy=False).astype(bfloat16).view(STORAGE[dtype])
