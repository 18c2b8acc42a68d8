"""Opens updates as streams, and refuses those that do not match the model."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError, MissingObjectError
from apodotiko.wire.plan import SCALE_PREFIX, Encoding, Part, parameter_names, update_slots
from apodotiko.wire.tensors import FLOATS, STORAGE, BadTensorsError, Header, Slot, fill, read_header, widen
from apodotiko.wire.transfer import Download, Transfer

# Small enough that a block of all open updates stays in the processor's cache.
_BLOCK_BYTES = 4 * 2**20
# Over a network, few long reads side by side matter more than the cache.
_REMOTE_BLOCK_BYTES = 32 * 2**20
_REMOTE_READERS = 16
_OPEN_UPDATES = 32
_NOT_FINITE = "{} holds NaN or infinity"


@dataclass(frozen=True)
class Block:
    """The same stretch of one tensor from each open update, one row each."""

    slot: Slot
    """As the model has it."""
    span: slice
    rows: NDArray[Any]
    """float32 or float64 for a tensor of floats, however it travelled."""


@dataclass(frozen=True)
class _Opened:
    stream: Download
    scales: dict[str, float]


class Updates:
    def __init__(self, transfer: Transfer, model: Header, encoding: Encoding) -> None:
        self._transfer, self._sent = transfer, update_slots(model, encoding)
        self.slots, self.parameters = model.slots, parameter_names(model)
        self.rejected: dict[int, str] = {}

    def accepted(self, parts: Sequence[Part]) -> list[Part]:
        return [part for part in parts if part.id not in self.rejected]

    @contextmanager
    def reading(self, parts: Sequence[Part]) -> Iterator[tuple[list[Part], Iterator[Block]]]:
        """Those of `parts` whose header is right, and their data."""
        with ExitStack() as stack:
            remote = any(not part.url.startswith("file:") for part in parts)
            readers = ThreadPoolExecutor(_REMOTE_READERS if remote else 1)
            stack.callback(readers.shutdown, cancel_futures=True)
            opened = list(zip(parts, readers.map(lambda part: self._open(part, stack), parts), strict=True))
            good = [(part, stream) for part, stream in opened if stream]
            with np.errstate(all="ignore"):
                yield [part for part, _ in good], self._blocks([stream for _, stream in good], readers, remote)

    def groups(self, parts: Sequence[Part]) -> Iterator[tuple[list[Part], Iterator[Block]]]:
        """`reading`, a few updates at a time."""
        for start in range(0, len(parts), _OPEN_UPDATES):
            with self.reading(parts[start : start + _OPEN_UPDATES]) as group:
                yield group

    def reject_not_finite(self, parts: list[Part], block: Block) -> None:
        for part, finite in zip(parts, np.isfinite(block.rows).all(axis=1), strict=True):
            if not finite:
                self.rejected.setdefault(part.id, _NOT_FINITE.format(block.slot.name))

    def _open(self, part: Part, stack: ExitStack) -> _Opened | None:
        try:
            stream = self._transfer.open(part.url)
            stack.callback(stream.close)
            header = read_header(stream, stream.size)
            self._check(header.slots)
            return _Opened(stream, self._scales(header))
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

    def _blocks(self, opened: list[_Opened], readers: Executor, remote: bool) -> Iterator[Block]:
        """The next block is read while this one is used."""
        if not opened:
            return
        streams, stretches = [update.stream for update in opened], list(self._stretches(len(opened), remote))
        # Handing work to a thread takes longer than a short read from a file, so files go in one lot.
        lots = [[row] for row in range(len(opened))] if remote else [list(range(len(opened)))]

        def read(lot: list[int], rows: NDArray[Any]) -> None:
            for row in lot:
                fill(streams[row], rows[row])

        reads = (readers.map(read, lots, repeat(block.rows)) for block, _ in stretches)
        reading = next(reads, iter(()))
        for block, dtype in stretches:
            list(reading)
            reading = next(reads, reading)
            rows = widen(block.rows, dtype) if block.slot.dtype in FLOATS else block.rows
            if block.slot.name in opened[0].scales:
                rows *= np.array([[update.scales[block.slot.name]] for update in opened], np.float32)
            yield Block(block.slot, block.span, rows)

    def _stretches(self, count: int, remote: bool) -> Iterator[tuple[Block, str]]:
        """Blocks yet to be filled, and the type in which each travels."""
        width = max(64, (_REMOTE_BLOCK_BYTES if remote else _BLOCK_BYTES) // count // 64 * 64)
        buffers = cycle(np.empty((2, count, width), np.uint8))
        for slot, sent in zip(self.slots, self._sent, strict=True):
            # Narrow types are widened to float32, and that copy must fit the same budget.
            length = width // max(4, np.dtype(STORAGE[sent.dtype]).itemsize)
            for start in range(0, slot.size, length):
                rows = next(buffers).view(STORAGE[sent.dtype])[:, : min(length, slot.size - start)]
                yield Block(slot, slice(start, start + rows.shape[1]), rows), sent.dtype
