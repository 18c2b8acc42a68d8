"""One table in memory: its cells as they were typed, in Arrow's arrays, and where each row came from."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko.errors import InputError, suggestion
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.dictionary import Dictionary

# An Arrow array of text, or of float64 where the file itself says that the cells are numbers.
Cells = Any
MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "?", "-", "#n/a", "<na>", "\\n"})
# Among numbers or dates these say that there is none. Among text they can be categories.
NO_VALUE = MISSING | {
    *("none", "missing", "unknown", "nat", "nd", "n.d.", "k.a.", ".", "..", "--", "\u2013", "\u2014", "0000-00-00"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"),
}
_USUALLY_MISSING = pa.array([*MISSING, *map(str.upper, MISSING), "NaN", "Null", " "])
_SAMPLE = 1000
# How a workbook's fraction is held in a column that also has text. Nobody types an exponent so.
_STORED_NUMBER = re.compile(r"-?\d+e-\d{3}")


@dataclass(frozen=True, eq=False)
class Sheet:
    path: Path
    columns: dict[str, Cells]
    """By plain name, in the file's order. They may lie in the chunks that were read, as joining all is slow."""
    titles: dict[str, str]
    """Each column's name as it was typed."""
    lines: NDArray[np.int64]
    """The line of a text file on which each row begins, or else the row's number."""
    separator: str = ""
    warnings: list[str] = field(default_factory=list)
    header_may_be_data: bool = False
    """A site must not send a row's cells as the names of its columns."""
    repeated: dict[str, str] = field(default_factory=dict)
    """The names that differing columns share, each with the place of the header. Such a column cannot be used."""
    codes: dict[str, Cells] = field(default_factory=dict)
    """The numbers behind each column that holds the value labels of SPSS, Stata or SAS."""
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """Of the same columns, each code's label."""
    guesses: list[str] = field(default_factory=list)
    """What was guessed in reading it and could change a model, each with what would settle it."""
    dictionary: Dictionary = field(default_factory=Dictionary)
    """The site's own."""

    @property
    def rows(self) -> int:
        return len(self.lines)

    def cells(self, name: str) -> Cells:
        if name not in self.columns:
            hint = suggestion(name, self.columns)
            cure = hint if hint.startswith("did") else "add it, or list it in spec.task.config.ignore"
            raise InputError(f"{self.path}: has no column {name}; {cure}")
        if name in self.repeated:
            cure = (
                f"rename one, or leave both out with spec.task.config.ignore: [{json.dumps(name, ensure_ascii=False)}]"
            )
            raise InputError(f"{self.repeated[name]}, column {name}: two columns have this name; {cure}")
        cells = self.columns[name]
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells

    def with_codes(self, name: str) -> "Sheet":
        """For a column that is known to hold numbers, though each of its values in this file has a label."""
        return replace(self, columns=self.columns | {name: self.codes[name]}) if name in self.codes else self

    def written(self, name: str) -> list[str | float]:
        """Text as it was typed, and a number where the file stores one."""
        cells = ["" if it is None or it != it else it for it in self.columns[name].to_pylist()]
        if self.separator or not is_text(self.columns[name]):
            return cells
        return [float(it) if _STORED_NUMBER.fullmatch(it) else it for it in cells]

    def where(self, row: int, column: str) -> str:
        return f"{self.path}: {'line' if self.separator else 'row'} {self.lines[row]}, column {column}"


def text_of(cell: object) -> str:
    return "" if cell is None else repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def is_text(cells: Cells) -> bool:
    return bool(cells.type != pa.float64())


def mask(flags: Cells) -> NDArray[np.bool_]:
    return np.asarray(flags.fill_null(False))


def with_nulls(cells: Cells) -> Cells:
    """The usual spellings of a missing value become null at once. The rest are found cell by cell."""
    missing = _usually_missing(cells) if is_text(cells) else pc.is_nan(cells)
    if not missing.true_count:
        return cells
    if cells.offset or cells.null_count:
        return pc.if_else(missing, None, cells)
    return pa.Array.from_buffers(
        cells.type, len(cells), [pc.invert(missing).buffers()[1], *cells.buffers()[1:]]
    )  # No copy.


def _usually_missing(cells: Cells) -> Cells:
    """They are all short, and a length is quicker to see than a cell is to look up."""
    short = pc.less_equal(pc.binary_length(cells), max(map(len, MISSING)))
    if cells.null_count or 2 * short.true_count > len(cells):
        return pc.is_in(cells, _USUALLY_MISSING)
    return pc.replace_with_mask(short, short, pc.is_in(cells.filter(short), _USUALLY_MISSING))


def distinct(cells: Cells) -> tuple[Cells, NDArray[np.int32]]:
    """The different cells in the order of their first row, and each row's place among them. Null is -1."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary, np.asarray(encoded.indices.fill_null(-1))


def spread(cells: Cells) -> Cells:
    return cells.take(np.arange(0, len(cells), len(cells) // _SAMPLE + 1))


def sample(cells: Cells) -> Counter[str]:
    """The plain text of cells from all over the column, without the missing ones."""
    for some in (spread(cells), cells):
        found = Counter[str]()
        for cell, count in zip(*(it.to_pylist() for it in some.value_counts().flatten()), strict=True):
            if (text := plain(text_of(cell))) not in MISSING:
                found[text] += count
        if found:
            break
    return found
