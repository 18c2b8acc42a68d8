"""Opens updates as streams, and refuses those that do not match the model."""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError, MissingObjectError
from apodotiko.reductions.plan import SCALE_PREFIX, Encoding, Part, parameter_names, update_slots, wide_type
from apodotiko.transport.download import Download
from apodotiko.transport.tensors import (
    FLOATS,
    HALVES,
    MASTERS_KEY,
    STORAGE,
    BadTensorsError,
    Header,
    Slot,
    fill,
    widen,
)
from apodotiko.transport.transfer import Transfer

# From files, a stretch fits the processor's cache. Turning from one download to the next costs more than that saves.
_STRETCH, _REMOTE_STRETCH = 2**16, 2**18
# At least a full lane of the longest stretch, so that lanes of any width keep in step.
_BLOCK_VALUES = 2**22
_OPENERS = 16
_NOT_FINITE = "{} holds NaN or infinity"


@dataclass(frozen=True)
class Block:
    """The same stretch of one tensor from each open update, one row each."""

    slot: Slot
    """As the model has it."""
    rows: NDArray[Any]
    """float32 or float64 for a tensor of floats, however it travelled. The next block overwrites it."""


@dataclass(frozen=True)
class Opened:
    part: Part
    stream: Download
    scales: dict[str, float]
    types: dict[str, str]
    """Of its tensors, as it stores them."""


class Updates:
    def __init__(self, transfer: Transfer, model: Header, encoding: Encoding, is_remote: bool) -> None:
        self._transfer, self._sent = transfer, update_slots(model, encoding)
        self._openers, self._stretch = (_OPENERS, _REMOTE_STRETCH) if is_remote else (1, _STRETCH)
        self.slots, self.parameters = model.slots, parameter_names(model)
        self._masters = set(json.loads(model.metadata.get(MASTERS_KEY, "[]"))) if encoding == "weights" else set()
        self.rejected: dict[int, str] = {}

    def accepted(self, parts: Sequence[Part]) -> list[Part]:
        return [part for part in parts if part.id not in self.rejected]

    def open(self, parts: Sequence[Part], stack: ExitStack) -> list[Opened]:
        """Those of `parts` whose header is right."""
        with ThreadPoolExecutor(self._openers) as openers:
            return [it for it in openers.map(lambda part: self._open(part, stack), parts) if it]

    def blocks(self, opened: list[Opened]) -> Iterator[Block]:
        """The more updates are open, the shorter the stretch that is read of each."""
        if not opened:
            return
        length = max(16, min(self._stretch, _BLOCK_VALUES // len(opened)))
        # Only the used part is ever resident. Under 32 MiB, malloc would keep a freed buffer for each thread.
        memory = np.empty(max(_BLOCK_VALUES, len(opened) * length), np.float64)
        for slot, sent in zip(self.slots, self._sent, strict=True):
            kind = wide_type(sent.dtype) if slot.dtype in FLOATS else sent.dtype
            for start in range(0, slot.size, length):
                rows = np.ndarray((len(opened), min(length, slot.size - start)), STORAGE[kind], memory)
                for update, row in zip(opened, rows, strict=True):
                    if (dtype := update.types[slot.name]) == kind:
                        fill(update.stream, row)
                    else:
                        fill(update.stream, stored := np.empty(len(row), STORAGE[dtype]))
                        row[:] = widen(stored, dtype)
                if slot.name in opened[0].scales:
                    with np.errstate(all="ignore"):
                        rows *= np.array([[update.scales[slot.name]] for update in opened], np.float32)
                yield Block(slot, rows)
        for update in opened:
            if update.stream.is_damaged:
                self.rejected.setdefault(update.part.id, "it arrived damaged: it does not match its checksum")

    def reject_not_finite(self, opened: list[Opened], block: Block) -> None:
        for update, finite in zip(opened, np.isfinite(block.rows).all(axis=1), strict=True):
            if not finite:
                self.rejected.setdefault(update.part.id, _NOT_FINITE.format(block.slot.name))

    def _open(self, part: Part, stack: ExitStack) -> Opened | None:
        try:
            stream = self._transfer.open(part.url)
            stack.callback(stream.close)
            header = stream.header()
            self._check(header.slots)
            return Opened(part, stream, self._scales(header), {slot.name: slot.dtype for slot in header.slots})
        except MissingObjectError:
            self.rejected[part.id] = "it is not in the store"
        except InputError as error:
            self.rejected[part.id] = str(error)
        return None

    def _scales(self, header: Header) -> dict[str, float]:
        rounded = [slot.name for slot in self._sent if slot.dtype == "I8" and slot.name in self.parameters]
        try:
            return {name: float(header.metadata[SCALE_PREFIX + name]) for name in rounded}
        except (KeyError, ValueError):
            raise BadTensorsError("it lacks the scale of an 8-bit tensor") from None

    def _check(self, slots: list[Slot]) -> None:
        if slots == self._sent:
            return
        # A client of the first release sends a half-precision model as it has it.
        slots = [replace(it, dtype="F32") if it.dtype in HALVES and it.name in self._masters else it for it in slots]
        found = {slot.name: slot for slot in slots}
        for wanted in self._sent:
            slot = found.pop(wanted.name, None)
            if slot is None:
                raise BadTensorsError(f"it lacks the tensor {wanted.name}")
            if slot.shape != wanted.shape:
                raise BadTensorsError(f"{slot.name} has the shape {list(slot.shape)}, not {list(wanted.shape)}")
            if slot.dtype != wanted.dtype:
                raise BadTensorsError(f"{slot.name} has the type {slot.dtype}, not {wanted.dtype}")
        if found:
            raise BadTensorsError(f"it has the unknown tensor {next(iter(found))[:100]}")
        if [slot for slot in slots if slot.size] != [slot for slot in self._sent if slot.size]:
            raise BadTensorsError("its tensors are not in the model's order")
