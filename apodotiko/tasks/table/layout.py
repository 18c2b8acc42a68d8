"""Finds the table among what people put around it: titles, units, empty rows, totals and notes."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import InputError, suggestion
from apodotiko.tasks.folders import plain
from apodotiko.tasks.outlines import LackingColumnError
from apodotiko.tasks.table.dates import date_readings
from apodotiko.tasks.table.numbers import BARE_NUMBER, formatted, is_amount, mostly, readings
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import NO_VALUE, Cells, Sheet, is_text, mask, sample, spread, text_of

HEADER_WITHIN = 50
SEPARATORS = ",;\t|"
BLANK = " \t\r\n\0\x1a\xa0\ufeff"
Row = tuple[int, list[str]]
_NAMELESS = re.compile(r"|unnamed: \d+|__index_level_\d+__")
_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt(ergebnis|summe)?|totale|totaal|合计|合計|итого|mean|average|avg|mittelwert"
    r"|median|minimum|maximum|count|variance|sd|std?\.? ?dev|std|standard deviation)\.?( ?\(.*\))?:?"
)
# One of these alone may be a name or a label.
_PERHAPS_TOTAL = re.compile(r"(min|max|n)\.?:?")
_SUBTOTAL = r"(?i)^(.+ total|sub-?total.*) *$"
_FEWEST_SUMMED, _MOST_SUMS_CHECKED = 5, 3
_MOST_NOTES = 20


class NoTableError(LackingColumnError):
    """Nothing in the file has the column that was looked for."""

    def __init__(self, message: str, head: Sequence[list[str]] = ()) -> None:
        super().__init__(message)
        self.head = head
        """The rows that could have been its header."""


@dataclass(frozen=True)
class TableFile:
    """One file, and how it is to be read."""

    path: Path
    options: TableOptions
    anchor: str
    """A column that the header is known to hold. Empty if none is known."""
    keep_empty_rows: bool = False
    kept: frozenset[str] | None = None
    """At a site, the only columns that reach the sheet."""
    is_row_local: bool = False
    """At a site under a budget, where no row may stop the reading, or change that of another."""


@dataclass(frozen=True)
class TitleRow:
    """A table's header."""

    titles: list[str]
    line: int
    """Of the header, or of the first row if the names are the option's."""
    is_in_file: bool = True
    widest_row_above: int = 0
    cells: int = 0
    """In its line, with the empty ones after the last title."""


def filled(cells: Iterable[str]) -> int:
    return sum(bool(cell.strip(BLANK)) for cell in cells)


def fitness(cells: list[str], anchor: str) -> tuple[bool, int]:
    """A title may hold the anchor too, so among such rows the one with the most names is the header."""
    names = set(map(plain, cells)) - {""}
    if not anchor:
        return True, len(names) - 2 * sum(map(_is_value, names))
    return anchor in names, len(names)


def find_header(source: TableFile, head: list[Row]) -> TitleRow:
    """`head` is the first rows that are not empty."""
    if source.is_row_local:
        return _listed_header(source, head)
    if not head:
        raise NoTableError(f"{source.path}: is empty")
    line, cells = max(head, key=lambda row: fitness(row[1], source.anchor))
    check_size(source.path, 1, filled(cells))
    names, given = set(map(plain, cells)), set(map(plain, source.options.columns))
    if (source.anchor in names or not source.anchor) and 2 * len(names & given) >= len(given):
        above = max((filled(row) for number, row in head if number < line), default=0)
        last = max(place for place, cell in enumerate(cells) if plain(cell))
        return TitleRow(cells[: last + 1], line, widest_row_above=above, cells=len(cells))
    if not given:
        raise NoTableError(f"{source.path}: {_why_no_header(head, source.anchor)}", [cells for _, cells in head])
    # New names for a file that has its own would undo `ignore`, which a site's policy relies on.
    ignored = set(map(plain, source.options.ignore))
    if clash := [number for number, row in head if any(_holds(row, name) for name in ignored)]:
        raise InputError(f"{source.path}: line {clash[0]}: is a header that differs from spec.task.config.columns")
    return TitleRow(source.options.columns, head[0][0], is_in_file=False)


def is_listed_header(source: TableFile, cells: list[str]) -> bool:
    names, kept = set(map(plain, cells)), source.kept or frozenset()
    return source.anchor in names and len(names & kept) >= min(2, len(kept))


def _listed_header(source: TableFile, head: list[Row]) -> TitleRow:
    """The first that fits, so that no row below it has a say."""
    for line, cells in (row for row in head if is_listed_header(source, row[1])):
        last = max(place for place, cell in enumerate(cells) if plain(cell))
        return TitleRow(cells[: last + 1], line, cells=len(cells))
    if not source.options.columns:
        raise NoTableError(f"{source.path}: has no column {source.anchor}")
    return TitleRow(source.options.columns, 1, is_in_file=False)


def _holds(cells: list[str], name: str) -> bool:
    """Also where the row was split at the wrong separator."""
    pieces = (piece for cell in cells for separator in SEPARATORS for piece in cell.replace('"', "").split(separator))
    return name in map(plain, (*cells, *pieces))


def _is_value(text: str) -> bool:
    return is_amount(text) or bool(date_readings(text))


def _why_no_header(head: list[Row], anchor: str) -> str:
    """The message can leave a client, so it quotes a row only if that is clearly made of names."""
    widest = max(filled(cells) for _, cells in head)
    first, *rest = [list(map(plain, cells)) for _, cells in head if 2 * filled(cells) > widest]
    hint = suggestion(anchor, filter(None, first))
    repeats = any(name and name == cell for row in rest if row != first for name, cell in zip(first, row, strict=False))
    if repeats or any(readings(name) or date_readings(name) for name in first):
        return f"seems to have no header, and so no column {anchor}; add one, or set spec.task.config.columns"
    if hint.startswith("did") or (rest and all(any(map(_is_value, row)) for row in rest[:3])):
        return f"has no column {anchor}; {hint}"
    return f"has no column {anchor}; if it has no header, add one, or set spec.task.config.columns"


def check_size(path: Path, rows: int, columns: int, most_cells: int = limits.TABLE_CELLS) -> None:
    if columns > limits.TABLE_COLUMNS:
        raise InputError(f"{path}: has {columns:,} columns; the most is {limits.TABLE_COLUMNS:,}")
    if rows * columns > most_cells:
        raise InputError(f"{path}: spans {rows:,} rows by {columns:,} columns; the most is {most_cells:,} cells")


def check_bytes(path: Path, size: int) -> None:
    if size > limits.TABLE_BYTES:
        raise InputError(f"{path}: holds {size // 2**20:,} MiB; the most is {limits.TABLE_BYTES // 2**20:,}. Split it")


def lacks_only_the_target(head: Iterable[list[str]], known: Iterable[str]) -> bool:
    """Whether a row has most of the `known` columns and one more, which may be the target under another name.

    A code book has none of them side by side, and a table of rows to predict has no further one.
    """
    names = set(known)
    rows = (set(map(plain, cells)) - {""} for cells in head)
    return any(row - names and 2 * len(row & names) >= max(len(names), 3) for row in rows)


def named(source: TableFile, where: str, titles: list[str], columns: list[Cells], lines: NDArray[np.int64]) -> Sheet:
    """A column without a name is a data frame's index, or padding. `where` is the place of the header."""
    sheet = Sheet(source.path, {}, {}, lines)
    for place, (title, cells) in enumerate(zip(titles, columns, strict=True)):
        if _NAMELESS.fullmatch(name := plain(title)) or (source.kept is not None and name not in source.kept):
            continue
        if name in sheet.columns:
            if not cells.equals(sheet.columns[name]):
                sheet.repeated[name] = where
            if not source.keep_empty_rows:
                continue
            name = f"Column {place}"  # A prediction repeats each column. No plain name has a capital.
        sheet.columns[name], sheet.titles[name] = cells, title.strip(BLANK)
    if source.anchor and source.anchor not in sheet.columns:
        hint = suggestion(source.anchor, sheet.columns)
        raise NoTableError(f"{source.path}: has no column {source.anchor}; {hint}", [titles])
    return sheet


def note_nameless(sheet: Sheet, place: int, cells: Cells) -> None:
    """A few cells are remarks in the margin. Many are a variable that has lost its name."""
    count = int((~empty_rows([cells])).sum())
    if 2 * count > max(sheet.rows, 4):
        cure = "name it, and list it in spec.task.config.ignore if it is not to be used"
        sheet.guesses.append(f"{sheet.path}: column {place + 1} has values but no name; {cure}")
    if count:
        sheet.warnings.append(f"{sheet.path}: column {place + 1} is left out, as it has no name")


def sheet_of(
    source: TableFile, header: TitleRow, columns: list[Cells], lines: NDArray[np.int64], separator: str = ""
) -> Sheet:
    """`columns` holds all that is below the header. It is changed in place, so that no second copy is held."""
    path, word = source.path, "line" if separator else "row"
    is_empty = empty_rows(columns)
    keep = ~is_empty
    if header.is_in_file:  # Files that were joined repeat their header.
        keep &= ~_rows_like(columns, header.titles)
    warnings = []
    for row, what in _not_data(columns, np.flatnonzero(keep)):
        keep[row] = False
        warnings.append(f"{path}: {word} {lines[row]} is left out, as it looks like {what}")
    if source.keep_empty_rows and keep.any():
        last = len(keep) - int(keep[::-1].argmax())
        keep[:last] |= is_empty[:last]
    count = int(keep.sum())
    for place, cells in enumerate(columns):
        columns[place] = cells[:count] if keep[:count].all() else cells.filter(keep)
    sheet = named(source, f"{path}: {word} {header.line}", header.titles, columns, lines[keep])
    doubtful = header.is_in_file and _may_be_data(header, sheet.columns, sheet.titles, source.anchor)
    sheet = replace(sheet, separator=separator, warnings=warnings, header_may_be_data=doubtful)
    for place, (title, cells) in enumerate(zip(header.titles, columns, strict=True)):
        if not plain(title) and filled(header.titles[:place]) and not source.kept:  # Those before are an index.
            note_nameless(sheet, place, cells)
    return sheet


def empty_rows(columns: list[Cells]) -> NDArray[np.bool_]:
    return _rows_like(columns, [""] * len(columns))


def _rows_like(columns: list[Cells], texts: list[str]) -> NDArray[np.bool_]:
    """Each column narrows the search, so that few cells beyond the first column are looked at."""
    found = np.ones(len(columns[0]), bool)
    for cells, text in zip(columns, texts, strict=True):
        if not found.any():
            break
        rest = cells if found.all() else cells.filter(found)
        if is_text(cells):
            spellings = pa.array([text.strip(BLANK).lower(), plain(text)])
            found[found.copy()] = mask(pc.is_in(pc.utf8_lower(pc.utf8_trim(rest.fill_null(""), BLANK)), spellings))
        else:
            found[found.copy()] = mask(rest.is_null()) & (not plain(text))
    return found


def _not_data(columns: list[Cells], rows: NDArray[np.intp]) -> Iterable[tuple[int, str]]:
    if len(rows) < 3:
        return
    first = _row(columns, rows[0])
    if not any(readings(text) or date_readings(text) for text in first):
        each = zip(first, columns, strict=True)
        below = [(text, sample(cells.take(rows[1:HEADER_WITHIN]))) for text, cells in each if text not in NO_VALUE]
        over_numbers = [
            mostly(sum(n for it, n in texts.items() if readings(it)), texts)
            for text, texts in below
            if not _is_value(text)
        ]
        has_a_category = any(text in texts for text, texts in below)
        if not has_a_category and (sum(over_numbers) > 1 or over_numbers == [True]):
            yield rows[0], "the units of the columns"
    yield from sorted(dict(_below_the_data(columns, rows)).items())


def _below_the_data(columns: list[Cells], rows: NDArray[np.intp]) -> Iterable[tuple[int, str]]:
    doubtful: list[int] = []
    for row in rows[:1:-1][:_MOST_NOTES]:
        texts = _row(columns, row)
        place = next((place for place, text in enumerate(texts) if text), 0)
        label, cells = texts[place], columns[place]
        has_figures = are_figures(texts[place + 1 :])
        is_doubtful = has_figures and _PERHAPS_TOTAL.fullmatch(label)
        is_total = has_figures and _TOTAL.fullmatch(label)
        is_note = filled(texts) == 1 < len(texts) - 1 and not place and re.search("```| ", label)
        is_named = (is_total or is_doubtful or is_note) and not _is_value(label)
        if not is_named or pc.sum(pc.equal(cells, cells[row])).as_py() > 1:
            if has_figures and _sums_up(texts, columns, rows[rows < row]):
                yield from ((it, "totals") for it in (row, *doubtful))
            return
        if is_doubtful and not doubtful:
            doubtful.append(row)
            continue
        yield row, "totals" if is_total or is_doubtful else "a note"
        yield from ((it, "totals") for it in doubtful if is_total or is_doubtful)
        if label.startswith("grand total"):
            alike = np.flatnonzero(mask(pc.match_substring_regex(cells, _SUBTOTAL))).tolist()
            yield from ((it, "totals") for it in alike if are_figures(_row(columns, it)[place + 1 :]))


def are_figures(texts: list[str]) -> bool:
    return all(it in NO_VALUE or _is_value(it) for it in texts)


def _sums_up(texts: list[str], columns: list[Cells], above: NDArray[np.intp]) -> bool:
    """Whether each number of a row is the sum of its column. A sum is far above its terms, which is quicker to see."""

    def terms(cells: Cells, mark: str) -> list[float]:
        each = (formatted(plain(text_of(it)))[0] for it in cells.to_pylist())
        return [found.get(mark, next(iter(found.values()), 0)) for found in each]

    sums = [(formatted(text)[0], cells) for text, cells in zip(texts, columns, strict=True) if is_amount(text)]
    some = above[:: len(above) // HEADER_WITHIN + 1]
    are_large = all(
        any(abs(total) > 1.5 * max(map(abs, terms(cells.take(some), mark))) > 0 for mark, total in found.items())
        for found, cells in sums
    )
    if not sums or len(above) < _FEWEST_SUMMED or not are_large:
        return False
    return all(
        any(math.isclose(sum(terms(cells.take(above), mark)), total, rel_tol=1e-3) for mark, total in found.items())
        for found, cells in sums[:_MOST_SUMS_CHECKED]
    )


def _row(columns: list[Cells], row: int) -> list[str]:
    return [plain(text_of(cells[row].as_py())) for cells in columns]


def _may_be_data(header: TitleRow, columns: dict[str, Cells], titles: dict[str, str], anchor: str) -> bool:
    def recurs(name: str, cells: Cells) -> bool:
        if not is_text(cells):
            return False
        # A name that is a number is doubted anyway, so only the other cells need be compared with care.
        some = spread(cells)
        words = some.filter(pc.invert(pc.match_substring_regex(some, f"^{BARE_NUMBER.pattern}$")))
        return pc.any(pc.equal(cells, titles[name])).as_py() or name in sample(words)

    recurring = [name for name, cells in columns.items() if recurs(name, cells)]
    follows_a_row = header.widest_row_above >= max(2, len(columns) - 1)
    has_values = any(map(_is_value, columns))
    return follows_a_row or has_values or anchor in recurring or len(recurring) > 1
