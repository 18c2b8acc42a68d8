"""A cell's value, from the cell, the header and the dictionaries alone. One that cannot be read is missing."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import Form, has_leading_zero, mapping_of, matched, real_marks
from apodotiko.tasks.table.dates import WITH_DOTS, date_readings, declared_readings, has_dates_title
from apodotiko.tasks.table.declared import GROUPED_BY, changes_of, entry_of, key_of, order_of
from apodotiko.tasks.table.dictionary import Column
from apodotiko.tasks.table.numbers import BARE_NUMBER, formatted, is_amount
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import CODE_TITLE, words_of
from apodotiko.tasks.table.sheet import NO_VALUE, Sheet, text_of
from apodotiko.tasks.table.units import conversion

Cell = str | float
Value = TypeVar("Value")
_LONGEST = 400
_LARGEST = 1e30
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,15}(\.([0-9]{1,2}|[0-9]{4,17}))?")


def cells_of(sheet: Sheet, name: str) -> list[Cell]:
    """In a form that does not depend on whether the column's other cells are whole, long or have a time of day."""
    cells = sheet.written(name)
    if sheet.separator:
        return cells
    return [
        it.removesuffix("T00:00:00") if isinstance(it, str) else text_of(it) if it.is_integer() else it for it in cells
    ]


class CellReader:
    """For one column of one sheet."""

    def __init__(self, sheet: Sheet, name: str, options: TableOptions, agreed_unit: str | None = None) -> None:
        self._sheet, self._name, self._options = sheet, name, options
        self._shared, self._own = options.declared.of(name), sheet.dictionary.of(name)
        self._entry, self._changes = entry_of(sheet, name, options), changes_of(sheet, name, options)
        self._changes_by_key = {key_of(old): new for old, new in self._changes.items()}
        self._unit = self._shared.unit or agreed_unit
        self._mark = self._entry.decimal_char or GROUPED_BY.get(self._entry.group_char or "") or options.decimal
        self._order = self._entry.order or order_of(sheet, options)
        self._own_range, self._shared_range = range_of(self._own), range_of(self._shared)
        self._has_dates_title = has_dates_title(sheet.titles[name])
        self._holds_codes = bool(CODE_TITLE.fullmatch(words_of(name)))

    def each(self, read: Callable[[Cell], Value], are_numbers: bool = False) -> list[Value]:
        """Of every row. `read` gets the cell without the codes for missing, and in the training's spelling."""
        cells = cells_of(self._sheet.with_codes(self._name) if are_numbers else self._sheet, self._name)
        values = dict.fromkeys(cells, read(""))
        for cell in values:
            with suppress(Exception):  # A dictionary can be made to fail on one person's cell.
                values[cell] = read(self._as_declared(cell))
        return [values[it] for it in cells]

    def kind(self, cell: Cell) -> str | None:
        """None for a missing value."""
        if isinstance(cell, float):
            return self._entry.kind or "number"
        if (text := plain(cell)) in NO_VALUE:
            return None
        if self._entry.kind or self._entry.spellings:
            return self._entry.kind or "text"
        may_be_a_date = (
            len(text) > 5 and not BARE_NUMBER.fullmatch(text) and not text.isdecimal() and date_readings(text)
        )
        if (may_be_a_date or self._has_dates_title) and self._days(text):
            return "date"
        return "number" if is_amount(text) and not self._holds_codes and not has_leading_zero(text) else "text"

    def is_in_doubt(self, cell: Cell, kind: str | None) -> bool:
        """Whether it has two readings, of which the rest of its column would have chosen one."""
        if isinstance(cell, float):
            return False
        if kind == "date":
            return bool(self._days(plain(cell))) and math.isnan(self.day(cell))
        if kind != "number" or self._mark or self._sheet.separator == ",":
            return False
        is_usual = ("," if self._sheet.separator == ";" else ".") in cell
        return not is_usual and len(set(formatted(plain(cell))[0].values())) > 1

    def number(self, cell: Cell) -> float:
        """In the training's unit, and within the declared range."""
        value, unit = (
            (float(cell), "") if isinstance(cell, float) or _PLAIN_NUMBER.fullmatch(cell) else self._amount(cell)
        )
        if not abs(value) < _LARGEST:
            return math.nan
        value, own = _within(value * 100 if unit == "%" == self._entry.unit else value, self._own_range), self._own
        if own.factor or own.offset:
            value = value * (own.factor or 1) + own.offset
        elif (unit := unit or own.unit or "") and self._unit and not own.same_unit:
            factor, offset = conversion(unit, self._unit) or (math.nan, 0)
            value = value * factor + offset
        return _within(value, self._shared_range)

    def day(self, cell: Cell) -> float:
        """Since 1970."""
        found = self._days(text := plain(text_of(cell)))
        order = self._order or ("dayFirst" if WITH_DOTS.match(text) else "")
        value = next(iter(found.values())) if len(set(found.values())) == 1 else found.get(order, math.nan)
        return _within(_within(value, self._own_range), self._shared_range)

    def categories(self, form: Form, known: Iterable[str]) -> list[str]:
        """Of every row. A missing value is an empty text."""
        own_form = replace(form, real=form.real | real_marks(self._own))
        found = self.each(lambda it: own_form(it) or "")
        values = list(set(found) - {""})
        mapped = dict(
            zip(values, matched(values, mapping_of(self._name, self._options, form), known, form), strict=True)
        )
        return [mapped.get(it, "") for it in found]

    def _as_declared(self, cell: Cell) -> Cell:
        if len(text := text_of(cell)) > _LONGEST:
            return ""
        return self._changes.get(text.strip(), self._changes_by_key.get(key_of(text), cell)) if self._changes else cell

    def _amount(self, cell: str) -> tuple[float, str]:
        """Where nothing is declared, 1.234 is a fraction, and 1,234 is one only in a file with semicolons."""
        found, unit = formatted(text := plain(cell))
        if not found or not (is_amount(text) or unit == plain(self._entry.unit or "")):
            return math.nan, ""
        usual = "," if self._sheet.separator == ";" and "," in text else "."
        return found.get(self._mark or usual, next(iter(found.values()))), unit

    def _days(self, text: str) -> dict[str, float]:
        return declared_readings(text, self._entry) if text else {}


def range_of(entry: Column) -> tuple[float, float]:
    """An end that is not declared is infinite."""
    if entry.kind == "text":
        return -math.inf, math.inf
    least, most = (
        [it for it in map(entry.bound, (name, f"exclusive_{name}")) if it is not None and abs(it) < _LARGEST]
        for name in ("minimum", "maximum")
    )
    return max(least, default=-math.inf), min(most, default=math.inf)


def _within(value: float, ends: tuple[float, float]) -> float:
    return value if math.isnan(value) else min(max(value, ends[0], -_LARGEST), ends[1], _LARGEST)
