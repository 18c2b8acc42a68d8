"""Rows as a site reads them under a budget: whatever one row holds, the file is read, and so is every other row.

Only the header says how. A row that does not fit it is left out, and the site's log has their number.
"""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice

import numpy as np
import pyarrow as pa

from apodotiko.errors import InputError
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.layout import (
    BLANK,
    HEADER_WITHIN,
    SEPARATORS,
    TableFile,
    TitleRow,
    are_figures,
    filled,
    find_header,
    is_listed_header,
    named,
)
from apodotiko.tasks.table.sheet import Sheet

logger = logging.getLogger(__name__)

_MARKED = (
    (codecs.BOM_UTF32_LE, "utf_32"),
    (codecs.BOM_UTF32_BE, "utf_32"),
    (codecs.BOM_UTF16_LE, "utf_16"),
    (codecs.BOM_UTF16_BE, "utf_16"),
)
_LINE = re.compile(r"[^\r\n]+")
_RAW_BYTE = re.compile("[\udc80-\udcff]")
_SUM = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt(ergebnis|summe)?|totale|totaal|合计|合計|итого)\.?( ?\(.*\))?:?"
)


def read_delimited_rows(source: TableFile) -> Sheet:
    content = source.path.read_bytes()
    code_page = code_page_of(source)
    wide = (
        code_page if codecs.lookup(code_page).name.startswith(("utf-16", "utf-32")) and b"\0" in content[:4] else None
    )
    marked = next((name for mark, name in _MARKED if content.startswith(mark)), wide)
    text = content.decode(marked, "replace") if marked else content.decode("utf_8_sig", "surrogateescape")
    for line in islice((it for it in _LINE.finditer(text) if it[0].strip(BLANK + SEPARATORS)), HEADER_WITHIN):
        for separator in SEPARATORS:
            cells, end = _record(text, line, separator)
            if is_listed_header(source, cells := [unicode_of(it, code_page) for it in cells]):
                header = find_header(source, [(1, cells)])
                return sheet_of_rows(source, header, _records(text, end, separator, header), separator)
    header = find_header(source, [(1, [])])
    return sheet_of_rows(source, header, _headless_records(text, header), ",")


def sheet_of_rows(source: TableFile, header: TitleRow, rows: Iterable[list[str]], separator: str = "") -> Sheet:
    """`rows` are those below the header."""
    places = {place: name for place, it in enumerate(header.titles) if (name := plain(it)) in (source.kept or ())}
    names, code_page = list(places.values()), code_page_of(source)
    for name in (it for it in names if names.count(it) > 1):
        raise InputError(f"{source.path}: two columns have the name {name}; rename one")
    kept, misfits = [], 0
    for row in filter(filled, rows):
        if separator and not _fits(row, header):
            misfits += 1
        elif not _is_a_total(row):
            cells = [unicode_of(row[place], code_page) if place < len(row) else "" for place in places]
            if not all(plain(cell) == name for cell, name in zip(cells, names, strict=True)):  # Joined files repeat it.
                kept.append(cells)
    if misfits:
        logger.warning("%s: %d rows are left out, as their cells do not match the header", source.path, misfits)
    columns = [pa.array([row[place] for row in kept], pa.string()) for place in range(len(places))]
    titles = [header.titles[place] for place in places]
    sheet = named(source, str(source.path), titles, columns, np.arange(1, len(kept) + 1))
    return Sheet(sheet.path, sheet.columns, sheet.titles, sheet.lines, separator)


def code_page_of(source: TableFile) -> str:
    name = (source.options.encoding or "cp1252").replace(" ", "-")
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"spec.task.config.encoding: {name[:63]} is no code page; write one such as cp1251") from None
    return name


def unicode_of(cell: str, code_page: str) -> str:
    """The cell was decoded as UTF-8, with the bytes that are none escaped."""
    if cell.isascii() or not _RAW_BYTE.search(cell):
        return cell
    try:
        return cell.encode(errors="surrogateescape").decode(code_page, "replace").encode(errors="replace").decode()
    except ValueError:
        return ""


def _records(text: str, start: int, separator: str, header: TitleRow) -> Iterator[list[str]]:
    """A quote that does not close as it should spoils its own line, and not those that follow."""
    while line := _LINE.search(text, start):
        cells, start = _record(text, line, separator)
        if start > line.end() and (
            not _fits(cells, header) or _are_rows(text[line.start() : start], separator, header)
        ):
            cells, start = [line[0]], line.end()
        yield cells


def _are_rows(record: str, separator: str, header: TitleRow) -> bool:
    """Whether a stray quote was closed by another far below, so that one cell would swallow the persons between."""
    first, *between, last = (_fits(it.split(separator), header) for it in _LINE.findall(record))
    return first and last and 2 * sum(between) > len(between)


def _headless_records(text: str, header: TitleRow) -> Iterator[list[str]]:
    """With no header to show the separator, each row shows its own."""
    start = 0
    while line := _LINE.search(text, start):
        tried = (_record(text, line, separator) for separator in SEPARATORS)
        cells, start = next((it for it in tried if _fits(it[0], header)), ([line[0]], line.end()))
        yield cells


def _record(text: str, line: re.Match[str], separator: str) -> tuple[list[str], int]:
    """The cells of the row that begins with this line, and where it ends."""
    if '"' not in line[0]:
        return line[0].split(separator), line.end()
    cells, place = [], line.start()
    while cell := _cell(separator).match(text, place):
        cells.append(cell["bare"] if cell["quoted"] is None else cell["quoted"].replace('""', '"'))
        if not cell["more"]:
            return cells, cell.end()
        place = cell.end()
    return [line[0]], line.end()


@cache
def _cell(separator: str) -> re.Pattern[str]:
    quoted, bare = r' *"(?P<quoted>(?:[^"]++|"")*+)" *', rf'(?! *")(?P<bare>[^{separator}\r\n]*+)'
    return re.compile(rf"(?:{quoted}|{bare})(?:(?P<more>[{separator}])|(?![^\r\n]))")


def _fits(cells: list[str], header: TitleRow) -> bool:
    width = len(header.titles)
    return len(cells) == header.cells or (len(cells) >= width and not filled(cells[width:]))


def _is_a_total(row: list[str]) -> bool:
    """Such a row would count every person a second time."""
    place = next(place for place, it in enumerate(row) if it.strip(BLANK))
    return bool(_SUM.fullmatch(row[place].strip(BLANK).lower())) and are_figures(list(map(plain, row[place + 1 :])))
