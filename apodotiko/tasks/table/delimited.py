"""CSV files, through Arrow."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.tasks.table.code_pages import NAME_THE_CODE_PAGE, note_guess
from apodotiko.tasks.table.layout import (
    HEADER_WITHIN,
    SEPARATORS,
    NoTableError,
    Row,
    TableFile,
    check_size,
    empty_rows,
    filled,
    find_header,
    fitness,
    note_nameless,
    sheet_of,
)
from apodotiko.tasks.table.sheet import Cells, Sheet
from apodotiko.text_files import NotTextError, decoded

_LINE_END = r"\r\n?|\n"
_FILLED_LINE = re.compile(rf'[^{SEPARATORS}"\s][^\r\n]*[\r\n]'.encode())
_OPEN_QUOTE = "a quote opens here and does not close"
# Sites must spell a category alike. In Western text an accent stands among plain letters, and any other encoding that
# is read as Windows-1252 gives runs or symbols.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[a-zA-Z][\xa1-\xb4\xb6-\xbf][a-zA-Z]")
_GUESSED = f"is not UTF-8, and was read as Windows-1252; if that is wrong, {NAME_THE_CODE_PAGE}"


@dataclass(frozen=True)
class _Grid:
    columns: list[Cells]
    """As many as the longest row has cells. Shorter rows end in empty ones."""
    lengths: NDArray[np.int64]
    """How many cells each row has in the file."""
    lines: NDArray[np.int64]
    spans: NDArray[np.int64]
    """How many lines each row takes."""


def read_delimited(source: TableFile) -> Sheet:
    path = source.path
    content, is_guessed = _as_utf8(source)
    separator, head = _head(source, content)
    try:
        header = find_header(source, head)
    except NoTableError as error:
        raise NoTableError(f"{error}. {path} {_GUESSED}" if is_guessed else str(error), error.head) from None
    width, first = len(header.titles), header.line + header.is_in_file
    usual_length = mode([len(cells) for line, cells in head if line >= first] or [width])
    body = _grid(path, content, separator, max(width, usual_length), first)
    del content
    _check_quotes(path, body, separator)
    columns, beyond = body.columns[:width], body.columns[width:]
    is_short = body.lengths < width
    if is_short.any():
        is_short &= ~empty_rows(columns)
    is_long = (body.lengths != header.cells) & ~empty_rows(beyond) if beyond else False
    body.columns.clear()  # So that no second copy is held.
    sheet = sheet_of(source, header, columns, body.lines, separator)
    # Totals and notes may be short, and have been left out by now.
    is_short[is_short] = np.isin(body.lines[is_short], sheet.lines)
    for row in np.flatnonzero(is_short | is_long)[:1]:
        count, names = body.lengths[row], "the header" if header.is_in_file else "spec.task.config.columns"
        column = header.titles[count].strip().lower() if count < width else width + 1
        where = f"{path}: line {body.lines[row]}, column {column}"
        raise InputError(f"{where}: the row has {count} cells, and {names} {width}")
    if is_guessed:
        note_guess(source, sheet)
        sheet.warnings.append(f"{path} {_GUESSED}")
    for place, cells in enumerate([] if source.kept else beyond, width):
        note_nameless(sheet, place, cells)
    return sheet


def _as_utf8(source: TableFile) -> tuple[bytes, bool]:
    """The content, and whether its code page is a guess."""
    content, given = source.path.read_bytes(), source.options.encoding
    try:
        text, encoding = decoded(content, given or "cp1252")
    except NotTextError as error:
        cause = f"is neither UTF-8 nor {given}" if given else f"is not UTF-8; save it so, or {NAME_THE_CODE_PAGE}"
        raise InputError(f"{source.path}: line {error.line}: {cause}") from None
    is_guessed = encoding == "cp1252" and not given
    if is_guessed and not content.decode(errors="ignore").isascii():
        line = NotTextError(content).line
        raise InputError(
            f"{source.path}: line {line}: is not UTF-8 though other lines are; mend it, or {NAME_THE_CODE_PAGE}"
        )
    if is_guessed and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"{source.path}: line {line}: is not UTF-8; {NAME_THE_CODE_PAGE}")
    content = content if encoding == "utf_8" else text.encode()
    last_line_end = b"" if content.endswith((b"\n", b"\r")) else b"\n"
    return content + last_line_end, is_guessed


def _head(source: TableFile, content: bytes) -> tuple[str, list[Row]]:
    """The separator, and the first rows that are not empty.

    Titles and decimal commas mislead a sniffer. But the columns are known, so the separator is the one that gives them.
    """
    start = content[: max((it.end() for it in islice(_FILLED_LINE.finditer(content), 2 * HEADER_WITHIN)), default=0)]

    def rows(separator: str) -> list[Row]:
        grid = _grid(source.path, start, separator, 1, 1)
        each = zip(grid.lines.tolist(), grid.lengths, *(it.to_pylist() for it in grid.columns), strict=True)
        return [(line, cells[:length]) for line, length, *cells in each if filled(cells)][:HEADER_WITHIN]

    def fit(head: list[Row]) -> tuple[int, ...]:
        as_named = sum(len(cells) == len(source.options.columns) for _, cells in head)
        return as_named, *max(((*fitness(cells, source.anchor), -line) for line, cells in head), default=())

    return max(((it, rows(it)) for it in SEPARATORS), key=lambda pair: fit(pair[1]))


def _grid(path: Path, content: bytes, separator: str, usual_length: int, first_line: int) -> _Grid:
    if b'"' in content and re.search(f'[{separator}\\n] +"'.encode(), content):  # Arrow allows no space before a quote.
        content = re.sub(f'(?<![^{separator}\\r\\n]) *("(?:[^"]|"")*+")'.encode(), rb"\1", content)
    line_count = content.count(b"\n") + (content.count(b"\r") - content.count(b"\r\n") if b"\r" in content else 0)
    check_size(path, line_count, usual_length)
    start = max((it.end() for it in islice(re.finditer(_LINE_END.encode(), content), first_line - 1)), default=0)
    try:
        columns, lengths = _columns(path, content, start, separator, usual_length)
    except pa.ArrowInvalid:
        line = next((it for it, text in enumerate(content.splitlines(), 1) if text.count(b'"') % 2), first_line)
        raise InputError(f"{path}: line {line}: {_OPEN_QUOTE}, or a row is too long") from None
    spans = np.ones(len(lengths), np.int64)
    if len(lengths) != line_count - first_line + 1:
        spans += sum(np.asarray(pc.count_substring_regex(cells, _LINE_END)) for cells in columns)
    return _Grid(columns, lengths, first_line + spans.cumsum() - spans, spans)


def _columns(
    path: Path, content: bytes, start: int, separator: str, usual_length: int
) -> tuple[list[Cells], NDArray[np.int64]]:
    """Arrow takes rows of one length at a time, so the others are set aside, read by length, and put back in order."""
    others = defaultdict[int, dict[int, str]](dict)

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others[row.actual_columns][row.number - 1] = row.text
        return "skip"

    def read(rows: pa.Buffer | bytes, length: int) -> pa.Table:
        types = dict.fromkeys(map(str, range(length)), pa.string())
        if not len(rows):
            return pa.schema(types).empty_table()
        return pyarrow.csv.read_csv(
            pa.BufferReader(rows),
            pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=b'"' in content,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=types),
        )

    tables = [read(pa.py_buffer(content)[start:], usual_length)]
    lengths = np.full(len(tables[0]) + sum(map(len, others.values())), usual_length)
    if not others:
        return tables[0].columns, lengths
    check_size(path, len(lengths), max(others))
    for length, rows in others.items():
        lengths[list(rows)] = length
        tables.append(read("\n".join(rows.values()).encode(), length))
    order = np.concatenate([np.flatnonzero(lengths == it) for it in (usual_length, *others)]).argsort(kind="stable")
    joined = pa.concat_tables(tables, promote_options="default")
    return [cells.take(order).fill_null("") for cells in joined.columns], lengths


def _check_quotes(path: Path, body: _Grid, separator: str) -> None:
    """A quote that does not close makes one cell of the rows that follow."""
    rows = np.flatnonzero(body.spans > 2)
    for cells in body.columns if len(rows) else ():
        has_rows = np.asarray(pc.count_substring(cells.take(rows), separator)) > body.lengths[rows]
        if has_rows.any():
            raise InputError(f"{path}: line {body.lines[rows[has_rows][0]]}: {_OPEN_QUOTE}")
