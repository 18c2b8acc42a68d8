"""Writes predictions so that a spreadsheet shows the input's text, and runs none of it.

A workbook says of each cell whether it is text. CSV cannot, so there an apostrophe goes before what would be taken for
a formula, and a spreadsheet may still read 007 as 7.
"""

import csv
import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from apodotiko.errors import InputError
from apodotiko.spreadsheet_text import inert

# What means the same in every language, and fits a workbook's 15 digits. 1.234 can be above a thousand.
_UNMISTAKABLE_NUMBER = re.compile(r"(?=.{1,15}$)(?!-?[1-9]\d{0,2}\.\d{3}$)-?(0|[1-9]\d*)(\.\d+)?", re.ASCII)
_UNMISTAKABLE_DATE = re.compile(r"(19|20)\d\d-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)
_WORKBOOK_ROWS, _WORKBOOK_COLUMNS, _WORKBOOK_CHARACTERS = 2**20, 2**14, 2**15 - 1


@dataclass(frozen=True)
class Predictions:
    titles: list[str]
    columns: list[list[Any]]
    """Text, numbers, and None where there is no prediction."""
    kinds: dict[int, str]
    """`number` or `date`, by the place of each column whose text stands for one."""

    def rows(self) -> Iterator[tuple[Any, ...]]:
        return zip(*self.columns, strict=True)


def as_csv(predictions: Predictions) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(map(inert, predictions.titles))
    writer.writerows(map(inert, row) for row in predictions.rows())
    return text.getvalue()


def as_workbook(predictions: Predictions) -> bytes:
    import xlsxwriter

    if len(predictions.columns[0]) >= _WORKBOOK_ROWS or len(predictions.titles) > _WORKBOOK_COLUMNS:
        most = f"{_WORKBOOK_ROWS - 1:,} rows and {_WORKBOOK_COLUMNS:,} columns"
        raise InputError(f"--out: a workbook holds at most {most}; write a .csv file")
    with xlsxwriter.Workbook(content := io.BytesIO(), {"constant_memory": True}) as workbook:
        sheet, bold = workbook.add_worksheet("Predictions"), workbook.add_format({"bold": True})
        day, moment = (workbook.add_format({"num_format": it}) for it in ("yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss"))
        sheet.freeze_panes(1, 0)
        for place, title in enumerate(predictions.titles):
            sheet.set_column(
                place, place, min(40, max(20 if predictions.kinds.get(place) == "date" else 10, len(title) + 2))
            )
            _write_text(sheet, 0, place, title, bold)
        for row, cells in enumerate(predictions.rows(), start=1):
            for place, cell in enumerate(cells):
                value = _typed(cell, predictions.kinds.get(place))
                if isinstance(value, datetime):
                    sheet.write_datetime(row, place, value, moment if ":" in cell else day)
                elif isinstance(value, float) and math.isfinite(value):
                    sheet.write_number(row, place, value)
                elif value:
                    _write_text(sheet, row, place, str(value))
    return content.getvalue()


def _typed(cell: str | float | None, kind: str | None) -> str | float | datetime | None:
    if isinstance(cell, str) and kind == "number" and _UNMISTAKABLE_NUMBER.fullmatch(cell):
        return float(cell)
    if isinstance(cell, str) and kind == "date" and _UNMISTAKABLE_DATE.fullmatch(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
    return cell


def _write_text(sheet: Any, row: int, place: int, text: str, style: Any = None) -> None:
    if len(text) > _WORKBOOK_CHARACTERS:
        raise InputError(f"--out: row {row} has more text in one cell than a workbook holds; write a .csv file")
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for its own markup.
        sheet.write_rich_string(row, place, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, place, text, style)
