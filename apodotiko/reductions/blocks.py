"""Reads contributions side by side, and rejects those that do not have the expected tensors."""

from collections.abc import Container, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apodotiko.reductions.encodings import SCALE_PREFIX, parameter_names, thawed_names, update_slots, wide_type
from apodotiko.reductions.interface import Contributions, OutgrownError, Part, Stream
from apodotiko.reductions.marks import Marks, marks_of
from apodotiko.transport.tensors import FLOATS, STORAGE, BadTensorsError, Header, Slot, fill, widen

# From files, a stretch fits the processor's cache. Turning from one download to the next costs more than that saves.
_STRETCH, _REMOTE_STRETCH = 2**16, 2**18
# At least a full lane of the longest stretch, so that lanes of any width keep in step.
_BLOCK_VALUES = 2**22
_OPENERS = 16
# So many are open at once. It does not follow the machine's cores, since the order of a sum decides its last bit.
_BATCH = 32
_NOT_FINITE = "{} holds NaN or infinity"


class Block(NamedTuple):
    """The same stretch of one tensor from each open contribution, one row each."""

    slot: Slot
    """As it is before the encoding."""
    rows: NDArray[Any]
    """float32 or float64 for a tensor of floats, however it travelled. The next block overwrites it."""


class Opened(NamedTuple):
    part: Part
    stream: Stream
    scales: dict[str, float]
    late: dict[str, Slot | None]
    """The thawed tensors that its own model lacked: each as it came whole, or None if the fit did not change it."""


def batches(parts: list[Part]) -> list[list[Part]]:
    return [parts[start : start + _BATCH] for start in range(0, len(parts), _BATCH)]


class BlockReader:
    def __init__(self, contributions: Contributions) -> None:
        self._contributions, header = contributions, contributions.header
        self._slots, self._sent = header.slots, update_slots(header, contributions.encoding)
        self._openers, self._stretch = (_OPENERS, _REMOTE_STRETCH) if contributions.is_remote else (1, _STRETCH)
        self.parameters = parameter_names(header)
        self._thawed, self._are_changes = thawed_names(header), contributions.encoding != "weights"

    def open(self, parts: Sequence[Part], stack: ExitStack) -> list[Opened]:
        """Those of `parts` whose header is right."""
        with ThreadPoolExecutor(self._openers) as openers:
            return [it for it in openers.map(lambda part: self._open(part, stack), parts) if it]

    def blocks(self, opened: list[Opened]) -> Iterator[Block]:
        """The more are open, the shorter the stretch that is read of each."""
        if not opened:
            return
        length = max(16, min(self._stretch, _BLOCK_VALUES // len(opened)))
        # Only the used part is ever resident. Under 32 MiB, malloc would keep a freed buffer for each thread.
        memory = np.empty(max(_BLOCK_VALUES, len(opened) * length), np.float64)
        for slot, sent in zip(self._slots, self._sent, strict=True):
            kind = wide_type(sent.dtype) if slot.dtype in FLOATS else sent.dtype
            for start in range(0, slot.size, length):
                rows = np.ndarray((len(opened), min(length, slot.size - start)), STORAGE[kind], memory)
                for update, row in zip(opened, rows, strict=True):
                    if slot.name in update.late:
                        row[:] = self._late_values(update, slot.name, start, len(row))
                    elif sent.dtype == kind:
                        fill(update.stream, row)
                    else:
                        fill(update.stream, stored := np.empty(len(row), STORAGE[sent.dtype]))
                        row[:] = widen(stored, sent.dtype)
                if slot.name in opened[0].scales:
                    with np.errstate(all="ignore"):
                        rows *= np.array([[update.scales[slot.name]] for update in opened], np.float32)
                yield Block(slot, rows)
        for update in opened:
            if update.stream.is_damaged:
                self._contributions.rejected.setdefault(
                    update.part.id, "it arrived damaged: it does not match its checksum"
                )

    def reject_not_finite(self, opened: list[Opened], block: Block) -> None:
        for update, finite in zip(opened, np.isfinite(block.rows).all(axis=1), strict=True):
            if not finite:
                self._contributions.rejected.setdefault(update.part.id, _NOT_FINITE.format(block.slot.name))

    def _late_values(self, update: Opened, name: str, start: int, count: int) -> NDArray[Any]:
        """What the update would hold, had the tensor travelled from the first round on."""
        first, whole = self._contributions.first_values, update.late[name]
        is_change = self._are_changes and name in self.parameters
        assert first
        if whole is None:
            return np.zeros(count) if is_change else first.read(name, start, count)
        fill(update.stream, stored := np.empty(count, STORAGE[whole.dtype]))
        values = widen(stored, whole.dtype) if whole.dtype in FLOATS else stored
        with np.errstate(all="ignore"):
            return values - first.read(name, start, count) if is_change else values

    def _open(self, part: Part, stack: ExitStack) -> Opened | None:
        with self._contributions.rejecting(part):
            stream = stack.enter_context(self._contributions.open(part.url))
            header = stream.header()
            marks = self._contributions.marks[part.id] = marks_of(header)
            late = self._late(header, marks) if self._contributions.first_values else {}
            self._check(header.slots, [it for sent in self._sent if (it := late.get(sent.name, sent))])
            if lacking := {name for name, whole in late.items() if whole is None}:
                self._contributions.marks[part.id] = Marks(
                    marks.new, marks.untrained | lacking, marks.unchanged | lacking
                )
            return Opened(part, stream, self._scales(header, late), late)
        return None

    def _late(self, update: Header, marks: Marks) -> dict[str, Slot | None]:
        if marks.new - self._thawed:
            raise OutgrownError
        found, late = {slot.name: slot for slot in update.slots}, dict[str, Slot | None]()
        for slot in (it for it in self._slots if it.name in self._thawed):
            if slot.name not in found:
                late[slot.name] = None
            elif slot.name in marks.new:  # A parameter in half precision has no master weights yet.
                is_half = slot.name in self.parameters and found[slot.name].dtype in ("F16", "BF16")
                late[slot.name] = Slot(slot.name, found[slot.name].dtype, slot.shape) if is_half else slot
        return late

    def _scales(self, header: Header, late: Container[str]) -> dict[str, float]:
        rounded = [slot.name for slot in self._sent if slot.dtype == "I8" and slot.name in self.parameters]
        try:
            return {name: 1.0 if name in late else float(header.metadata[SCALE_PREFIX + name]) for name in rounded}
        except (KeyError, ValueError):
            raise BadTensorsError("it lacks the scale of an 8-bit tensor") from None

    @staticmethod
    def _check(slots: list[Slot], expected: list[Slot]) -> None:
        if slots == expected:
            return
        found = {slot.name: slot for slot in slots}
        for wanted in expected:
            slot = found.pop(wanted.name, None)
            if slot is None:
                raise BadTensorsError(f"it lacks the tensor {wanted.name}")
            if slot.shape != wanted.shape:
                raise BadTensorsError(f"{slot.name} has the shape {list(slot.shape)}, not {list(wanted.shape)}")
            if slot.dtype != wanted.dtype:
                raise BadTensorsError(f"{slot.name} has the type {slot.dtype}, not {wanted.dtype}")
        if found:
            raise BadTensorsError(f"it has the unknown tensor {next(iter(found))[:100]}")
        if [slot for slot in slots if slot.size] != [slot for slot in expected if slot.size]:
            raise BadTensorsError("its tensors are not in the model's order")
