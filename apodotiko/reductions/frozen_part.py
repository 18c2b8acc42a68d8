"""Reads the first values of thawed tensors from the model's frozen part."""

import json
import os
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError, InputError, MissingObjectError
from apodotiko.reductions.interface import Stream
from apodotiko.transport.tensors import (
    CONTROL_PREFIX,
    FINITE_PREFIX,
    FLOATS,
    LOCAL_KEY,
    STORAGE,
    Slot,
    fill,
    widen,
)

_STRETCH = 2**18


class FrozenPart:
    """Opens the file only when asked, so that a fold whose updates are all alike never does."""

    def __init__(self, open: Callable[[], AbstractContextManager[Stream]]) -> None:
        self._open, self._copying = open, threading.Lock()
        self._wanted: set[str] = set()
        self._copy: IO[bytes] | None = None
        self._offsets: dict[str, int] = {}

    @cached_property
    def slots(self) -> dict[str, Slot]:
        with self._opened() as stream:
            header = stream.header()
        local = set(json.loads(header.metadata.get(LOCAL_KEY, "[]")))
        return {slot.name: slot for slot in header.slots if slot.name not in local}

    def expect(self, names: Collection[str]) -> None:
        self._wanted.update(names)

    def read(self, name: str, start: int, count: int) -> NDArray[Any]:
        if name.startswith(CONTROL_PREFIX):
            return np.zeros(count, np.float32)
        values = self._values(name.removeprefix(FINITE_PREFIX), start, count)
        is_finite = np.isfinite(values)
        return is_finite.astype(np.float32) if name.startswith(FINITE_PREFIX) else np.where(is_finite, values, False)

    def is_finite(self, name: str) -> bool:
        size = self.slots[name].size
        stretches = (self._values(name, at, min(_STRETCH, size - at)) for at in range(0, size, _STRETCH))
        return all(np.isfinite(it).all() for it in stretches)

    def close(self) -> None:
        if self._copy:
            self._copy.close()

    def _values(self, name: str, start: int, count: int) -> NDArray[Any]:
        with self._copying:
            dtype = self.slots[name].dtype
            self._copy = copy = self._copy or tempfile.TemporaryFile()  # noqa: SIM115
            if name not in self._offsets:
                self._copy_out({name, *self._wanted} - self._offsets.keys(), copy)
        width = np.dtype(STORAGE[dtype]).itemsize
        content = os.pread(copy.fileno(), count * width, self._offsets[name] + start * width)
        stored = np.frombuffer(content, STORAGE[dtype])
        return widen(stored, dtype) if dtype in FLOATS else stored

    def _copy_out(self, names: set[str], copy: IO[bytes]) -> None:
        memory, offsets = memoryview(bytearray(4 * _STRETCH)), {}
        with self._opened() as stream:
            for slot in stream.header().slots:
                if slot.name in names:
                    offsets[slot.name] = copy.tell()
                for start in range(0, slot.bytes, len(memory)):
                    fill(stream, block := memory[: slot.bytes - start])
                    if slot.name in names:
                        copy.write(block)
            if stream.is_damaged:
                raise InputError("it does not match its checksum")
        copy.flush()
        self._offsets |= offsets

    @contextmanager
    def _opened(self) -> Iterator[Stream]:
        try:
            with self._open() as stream:
                yield stream
        except (InputError, MissingObjectError) as error:  # As these, it would be blamed on the update being read.
            raise ApodotikoError(f"the frozen part of the model cannot be read: {error}") from None
