"""Numbers with either decimal mark, and the evidence for which one a file uses."""

import math
import re

from apodotiko.errors import InputError
from apodotiko.tasks.table.files import Cell, Sheet

_FORMS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that it fits."""
    if not isinstance(cell, str):
        return {} if cell is None or not math.isfinite(cell) else dict.fromkeys(_FORMS, cell)
    text = cell.replace("\u2212", "-")
    found = {
        mark: float(re.sub(rf"[^-+\de{mark}]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def _marks(cells: list[Cell]) -> set[str]:
    return {next(iter(found)) for found in map(readings, set(cells)) if len(found) == 1}


def numbers_in(sheet: Sheet, name: str, given_mark: str | None) -> list[float | None]:
    """A value such as 1,234 follows the other values of its column, or else of its file, or else the option."""
    cells = sheet.columns[name]
    found = [readings(cell) for cell in cells]
    marks = _marks(cells)
    if not marks and any(len(set(it.values())) > 1 for it in found):
        marks = set().union(*map(_marks, sheet.columns.values())) or set(given_mark or "")
        if not marks and sheet.separator == "," and not any(isinstance(cell, str) and "," in cell for cell in cells):
            marks = {"."}
    values: list[float | None] = []
    for row, (cell, options) in enumerate(zip(cells, found, strict=True)):
        if len(set(options.values())) > 1:
            mark = next(iter(marks)) if len(marks) == 1 else given_mark
            if mark is None:
                choices = f"{options['.']:g} or {options[',']:g}"
                raise InputError(f"{sheet.where(row, name)}: {cell} can be {choices}; set spec.task.config.decimal")
            options = {mark: options[mark]}
        if cell is not None and not options:
            cure = "mend it, leave it empty, or list the column in spec.task.config.categorical"
            raise InputError(f"{sheet.where(row, name)}: {str(cell)[:40]!r} is not a number; {cure}")
        values.append(next(iter(options.values()), None))
    return values


def is_numeric(cells: list[Cell]) -> bool:
    present = [cell for cell in cells if cell is not None]
    return 2 * sum(bool(readings(cell)) for cell in present) > len(present)


def category(cell: Cell) -> str | None:
    """1, 1.0 and 1,0 are one category."""
    values = set(readings(cell).values())
    return f"{values.pop():.15g}" if len(values) == 1 else None if cell is None else str(cell)
