"""Opens updates as streams, and refuses those that do not match the model."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError, MissingObjectError
from apodotiko.wire.plan import Part
from apodotiko.wire.tensors import STORAGE, BadTensorsError, Slot, fill, read_header, widen
from apodotiko.wire.transfer import Download, Transfer

# Small enough that a block of all open updates stays in the processor's cache.
_BLOCK_BYTES = 4 * 2**20
_NOT_FINITE = "{} holds NaN or infinity"


@dataclass(frozen=True)
class Block:
    """The same stretch of one tensor from each open update, one row each."""

    slot: Slot
    span: slice
    rows: NDArray[Any]


class Updates:
    def __init__(self, transfer: Transfer, slots: list[Slot]) -> None:
        self._transfer, self.slots = transfer, slots
        self.rejected: dict[int, str] = {}

    def accepted(self, parts: Sequence[Part]) -> list[Part]:
        return [part for part in parts if part.id not in self.rejected]

    @contextmanager
    def reading(self, parts: Sequence[Part]) -> Iterator[tuple[list[Part], Iterator[Block]]]:
        """Those of `parts` whose header is right, and their data."""
        with ExitStack() as stack:
            remote = any(not part.url.startswith("file:") for part in parts)
            run = stack.enter_context(ThreadPoolExecutor(16)).map if remote else map
            opened = list(zip(parts, run(lambda part: self._open(part, stack), parts), strict=True))
            good = [(part, stream) for part, stream in opened if stream]
            yield [part for part, _ in good], self._blocks([stream for _, stream in good])

    def reject_not_finite(self, parts: list[Part], block: Block, values: NDArray[Any]) -> None:
        for part, finite in zip(parts, np.isfinite(values).all(axis=1), strict=True):
            if not finite:
                self.rejected.setdefault(part.id, _NOT_FINITE.format(block.slot.name))

    def _open(self, part: Part, stack: ExitStack) -> Download | None:
        try:
            stream = self._transfer.open(part.url)
            stack.callback(stream.close)
            self._check(read_header(stream, stream.size).slots)
        except MissingObjectError:
            self.rejected[part.id] = "it is not in the store"
        except InputError as error:
            self.rejected[part.id] = str(error)
        else:
            return stream
        return None

    def _check(self, slots: list[Slot]) -> None:
        if slots == self.slots:
            return
        found = {slot.name: slot for slot in slots}
        for wanted in self.slots:
            slot = found.pop(wanted.name, None)
            if slot is None:
                raise BadTensorsError(f"it lacks the tensor {wanted.name}")
            if slot.shape != wanted.shape:
                raise BadTensorsError(f"{slot.name} has the shape {list(slot.shape)}, not {list(wanted.shape)}")
            if slot.dtype != wanted.dtype:
                raise BadTensorsError(f"{slot.name} has the type {slot.dtype}, not {wanted.dtype}")
        if found:
            raise BadTensorsError(f"it has the unknown tensor {next(iter(found))[:100]}")
        if [slot for slot in slots if slot.size] != [slot for slot in self.slots if slot.size]:
            raise BadTensorsError("its tensors are not in the model's order")

    def _blocks(self, streams: list[Download]) -> Iterator[Block]:
        if not streams:
            return
        row_bytes = max(64, _BLOCK_BYTES // len(streams) // 64 * 64)
        buffer = np.empty((len(streams), row_bytes), np.uint8)
        for slot in self.slots:
            typed = buffer.view(STORAGE[slot.dtype])
            for start in range(0, slot.size, typed.shape[1]):
                rows = typed[:, : slot.size - start]
                for stream, row in zip(streams, rows, strict=True):
                    fill(stream, row)
                yield Block(slot, slice(start, start + rows.shape[1]), rows)


def values_of(block: Block) -> NDArray[Any]:
    return widen(block.rows, block.slot.dtype)
