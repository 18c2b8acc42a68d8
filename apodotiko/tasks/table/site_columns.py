"""What a new site's policy lists: the columns of its tables without the identifiers, and the person."""

from itertools import chain
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import STATISTICAL, TABLES, TEXTS, WORKBOOKS, is_set_aside, plain, visible
from apodotiko.tasks.options import options
from apodotiko.tasks.table.allowed import Allowed
from apodotiko.tasks.table.files import read_folder, read_sheet
from apodotiko.tasks.table.layout import NoTableError
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import identifiers_in, persons_among
from apodotiko.tasks.table.sheet import Sheet

_NO_TARGET = TableOptions.model_construct(target="")


def offered_columns(folder: Path) -> tuple[list[str], str | None]:
    """The plain names, in the table's order. Of columns that only may name the person, the first is taken for it."""
    sheets = _tables(folder)
    for sheet in (it for it in sheets if it.header_may_be_data):
        raise InputError(f"{sheet.path}: its first row looks like data; give it a header, or list its columns yourself")
    shared = [
        name for name in sheets[0].columns if all(name in it.columns and name not in it.repeated for it in sheets)
    ]
    identifiers = identifiers_in(sheets, _NO_TARGET)
    persons, doubts = persons_among({"": {"columns": shared, "identifiers": identifiers}})
    return [name for name in shared if name not in identifiers], next(chain(persons, *doubts), None)


def every_column(folder: Path) -> list[str]:
    return list(dict.fromkeys(name for sheet in _tables(folder) for name in sheet.columns))


def check_columns(folder: Path, columns: list[str], person: str | None, config: Json) -> None:
    """Reads as the budget does, where no row can stop it."""
    allowed = Allowed(tuple(map(plain, columns)), plain(person) if person else None, is_private=True)
    # A workbook without the target is passed over as a code book, so one target could miss its own renaming.
    for target in dict.fromkeys([*allowed.usable[:1], *allowed.usable[-1:]]):
        read_folder(folder, options(TableOptions, config | {"target": target}), allowed=allowed)


def _tables(folder: Path) -> list[Sheet]:
    """The largest, and those with most of its columns. The others are code books and notes."""
    if not folder.exists():
        raise InputError(f"{folder} does not exist")
    files = [it for it in visible(folder) if it.is_file() and not is_set_aside(it)] if folder.is_dir() else [folder]
    tables, texts = (
        [it for it in files if it.suffix.lower() in kind] for kind in (TABLES + WORKBOOKS + STATISTICAL, TEXTS)
    )
    sheets, misses = [], []
    for path in tables or texts:
        try:
            sheets.append(read_sheet(path, _NO_TARGET))
        except NoTableError as error:
            misses.append(error)
    if not sheets:
        raise next(iter(misses), InputError(f"{folder}: has no CSV, Excel, Parquet, SPSS, Stata or SAS file"))
    largest = max(sheets, key=lambda it: it.rows * len(it.columns))
    alike = [it for it in sheets if 2 * len(it.columns.keys() & largest.columns.keys()) > len(largest.columns)]
    return sorted(alike, key=lambda it: it is not largest) or [largest]
