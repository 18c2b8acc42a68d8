"""Excel workbooks, through calamine."""

import json
import zipfile
import zlib
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from apodotiko.errors import InputError, suggestion
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.layout import (
    HEADER_WITHIN,
    NoTableError,
    TableFile,
    TitleRow,
    filled,
    find_header,
    lacks_only_the_target,
    sheet_of,
)
from apodotiko.tasks.table.row_local import sheet_of_rows
from apodotiko.tasks.table.sheet import Cells, Sheet, text_of
from apodotiko.tasks.table.workbook_size import check_workbook

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(source: TableFile) -> Sheet:
    path = source.path
    try:
        check_workbook(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            return _chosen(source, book)
    except PasswordError:
        raise InputError(f"{path}: has a password; save a copy without one") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ExpatError, ValueError):
        raise InputError(f"{path}: is damaged, has a password, or is no Excel workbook; save it again") from None


def _chosen(source: TableFile, book: CalamineWorkbook) -> Sheet:
    """The sheet that the option names, or else the only visible one with the anchor in its header."""
    path, wanted = source.path, source.options.sheet
    sheets = [it for it in book.sheets_metadata if it.typ == SheetTypeEnum.WorkSheet]
    names = [it.name for it in sheets]
    if wanted is None:
        tried = [it.name for it in sheets if it.visible == SheetVisibleEnum.Visible]
    elif not (tried := [name for name in names if plain(name) == plain(wanted)]):
        raise InputError(f"{path}: has no sheet {wanted}; {suggestion(wanted, names)}")
    found, misses, heads = {}, [], {}
    for name in tried:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        texts = ((number, list(map(text_of, row))) for number, row in enumerate(rows, 1))
        head = list(islice((row for row in texts if filled(row[1])), HEADER_WITHIN))
        try:
            found[name] = find_header(source, head), rows
        except NoTableError as error:
            misses.append((sum(filled(cells) for _, cells in head), str(error)))
            heads[name] = error.head
        if len(found) > 1 and source.anchor:
            both = " and ".join(found)
            raise InputError(f"{path}: the sheets {both} can each be the table; name one in spec.task.config.sheet")
    if not found:
        _, cause = max(misses, default=(0, f"{path}: has no visible sheet"))
        raise NoTableError(cause, [row for head in heads.values() for row in head])
    name, (header, rows) = max(found.items(), key=lambda it: len(it[1][1]) * len(it[1][0].titles))
    sheet = _sheet(source, header, rows)
    if wanted is None and (others := [it for it in names if it != name and heads.get(it, True)]):
        sheet.warnings.append(f"{path}: the sheet {name} is read, and not {', '.join(others)}")
    sheet.guesses.extend(
        f"{path}: the sheet {other} has the columns of {name}, but no {source.anchor}; give it that column, and save "
        f"it as a file of its own, or leave it out with spec.task.config.sheet: {json.dumps(name, ensure_ascii=False)}"
        for other, head in heads.items()
        if lacks_only_the_target(head, sheet.columns)
    )
    return sheet


def _sheet(source: TableFile, header: TitleRow, rows: list[list[Any]]) -> Sheet:
    first = header.line + header.is_in_file
    if source.is_row_local:
        return sheet_of_rows(source, header, (list(map(_among_text, row)) for row in rows[first - 1 :]))
    body, width = rows[first - 1 :], len(rows[0])
    if not header.is_in_file and width != len(header.titles):
        raise InputError(f"{source.path}: has {width} columns, and spec.task.config.columns {len(header.titles)}")
    titles = header.titles + [""] * (width - len(header.titles))
    columns = [_cells([row[place] for row in body]) for place in range(width)]
    return sheet_of(source, replace(header, titles=titles), columns, np.arange(first, first + len(body)))


def _cells(values: list[Any]) -> Cells:
    if all(type(it) in (int, float) or it == "" for it in values):
        return pa.array([None if it == "" else float(it) for it in values], pa.float64())
    return pa.array(map(_among_text, values), pa.string())


def _among_text(value: object) -> str:
    """A stored 1.234 is written with no decimal mark, so that it is neither in doubt nor evidence for typed cells."""
    if not isinstance(value, float) or "." not in text_of(value):
        return text_of(value)
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent:04}"
