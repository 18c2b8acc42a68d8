"""An evaluation as whole numbers that a group can add up, and whose count does not depend on the data.

First come the tallies, whose shapes the task and the model fix. The metrics' names may depend on the data, so the means
follow as a table of fixed size: each name is added to a few cells that its hash picks, and a group's sum gives the
names back one after the other, as an invertible Bloom lookup table does.

A client that cannot give a figure sends a flag and random numbers for it. Zeros would leave the others' sum to be read.
"""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.reductions.exact import ExactSum
from apodotiko.transport.tensors import Arrays, Header, Slot

Flaw = Literal["noMean", "unusable"]
Words = NDArray[np.int64]

REDUCTION = ExactSum(2.0**48)
_LARGEST_WORD = 2**40
# A float is five digits of 24 bits.
_UNITS = 2.0 ** np.arange(48, -49, -24)
_LARGEST_FLOAT = 2.0**72
_NAME_BYTES = 64
# Of all sets of the 256 names that a task may have, about one in 10,000 cannot be read back.
_TABLES, _CELLS = 4, 128
_NAME, _CHECK, _MEMBERS, _FLAGS, _VALUES = slice(0, 16), 16, 17, slice(18, 20), slice(20, 30)
_CELL_WORDS = _VALUES.stop


@dataclass
class Sums:
    """What a group has measured."""

    means: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each metric, the sum of its values times their counts, and the sum of the counts."""
    tallies: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Without those that a member could not give."""
    flaws: dict[str, Flaw] = field(default_factory=dict)
    """The metrics that have no sum."""


def header_for(tallies: Header) -> Header:
    size = sum(_words_of(slot) for slot in tallies.slots) + _TABLES * _CELLS * _CELL_WORDS
    return Header([Slot("figures", "I64", (size,))], {})


def encoded(tallies: Arrays, means: Mapping[str, tuple[float, float] | Flaw]) -> Arrays:
    """The keys of the tallies' metadata name those that are missing, whatever their values are."""
    parts = []
    for slot in tallies.header.slots:
        words = None if slot.name in tallies.header.metadata else _as_words(tallies.values(slot), slot.dtype == "F64")
        parts += [[1], _random(_words_of(slot) - 1)] if words is None else [[0], words]
    table = np.zeros((_TABLES, _CELLS, _CELL_WORDS), np.int64)
    for name, mean in means.items():
        table[_places(name)] += _cell(name, mean)
    content = np.concatenate([*parts, table.ravel()])
    return Arrays(header_for(tallies.header), lambda slot: content)


def decoded(total: NDArray[Any], tallies: Header, least_members: int) -> Sums:
    """A metric that fewer than `least_members` have is not given."""
    sums, rest = Sums(), total.astype(np.int64)
    for slot in tallies.slots:
        (is_missing,), words, rest = np.split(rest, [1, _words_of(slot)])
        if not is_missing:
            sums.tallies[slot.name] = (_as_floats(words) if slot.dtype == "F64" else words).reshape(slot.shape)
    for name, cell in sorted(_peeled(rest.reshape(_TABLES, _CELLS, _CELL_WORDS))):
        flaws: list[Flaw] = [it for it, count in zip(get_args(Flaw), cell[_FLAGS], strict=True) if count]
        if flaws or cell[_MEMBERS] < least_members:
            sums.flaws[name] = flaws[0] if flaws else "unusable"
        else:
            sums.means[name] = tuple(_as_floats(cell[_VALUES]).tolist())
    return sums


def _words_of(tally: Slot) -> int:
    return 1 + tally.size * (len(_UNITS) if tally.dtype == "F64" else 1)


def _as_words(values: NDArray[Any], is_float: bool) -> Words | None:
    """None if they do not fit."""
    rest = values.astype(np.float64)
    if not (np.abs(rest) < (_LARGEST_FLOAT if is_float else _LARGEST_WORD)).all():
        return None
    digits = []
    for unit in _UNITS if is_float else [1.0]:
        digits.append(np.rint(rest / unit))
        rest -= digits[-1] * unit
    return np.stack(digits, axis=1).ravel().astype(np.int64)


def _as_floats(words: Words) -> NDArray[np.float64]:
    return np.fromiter(map(math.fsum, words.reshape(-1, len(_UNITS)) * _UNITS), np.float64)


def _random(count: int) -> Words:
    return np.frombuffer(os.urandom(8 * count), np.int64) % (2 * _LARGEST_WORD) - _LARGEST_WORD


def _cell(name: str, mean: tuple[float, float] | Flaw) -> Words:
    if len(text := name.encode()) > _NAME_BYTES:
        raise InputError(
            f"under spec.secureAggregation a metric's name has at most {_NAME_BYTES} bytes; {name} has more"
        )
    words = None if isinstance(mean, str) else _as_words(np.array(mean), is_float=True)
    flaw = mean if isinstance(mean, str) else "unusable" if words is None else None
    cell = np.zeros(_CELL_WORDS, np.int64)
    cell[_NAME], cell[_CHECK] = np.frombuffer(text.ljust(_NAME_BYTES, b"\0"), "<u4"), _hashes(name)[-1]
    cell[_MEMBERS], cell[_FLAGS] = 1, [it == flaw for it in get_args(Flaw)]
    cell[_VALUES] = _random(2 * len(_UNITS)) if words is None else words
    return cell


def _hashes(name: str) -> NDArray[np.uint32]:
    return np.frombuffer(hashlib.sha256(name.encode()).digest(), "<u4")


def _places(name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    return np.arange(_TABLES), _hashes(name)[:_TABLES] % _CELLS


def _peeled(table: Words) -> Iterator[tuple[str, Words]]:
    """A cell that holds one name alone is that name's sum. Taking it from the name's other cells frees further ones."""
    cells, seen = table.reshape(-1, _CELL_WORDS), set[str]()
    while found := {name: it.copy() for it in cells[cells[:, _MEMBERS] > 0] if (name := _sole_name(it)) is not None}:
        if not seen.isdisjoint(found):
            break
        for name, cell in found.items():
            table[_places(name)] -= cell
            seen.add(name)
            yield name, cell
    if table[..., _MEMBERS].any():
        raise InputError("the names of the metrics cannot be read from the masked sum; report fewer, or rename one")


def _sole_name(cell: Words) -> str | None:
    name = (cell[_NAME] // cell[_MEMBERS]).astype("<u4").tobytes().rstrip(b"\0").decode(errors="replace")
    return name if cell[_CHECK] == cell[_MEMBERS] * int(_hashes(name)[-1]) else None
