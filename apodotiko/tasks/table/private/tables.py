"""A client's tables under a budget: which columns may be used, and whose each row is."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import own_folder
from apodotiko.tasks.table.allowed import Allowed
from apodotiko.tasks.table.categories import category
from apodotiko.tasks.table.doubts import person_question
from apodotiko.tasks.table.files import read_folder
from apodotiko.tasks.table.numbers import is_amount
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import (
    Rank,
    identifiers_in,
    keeps_together,
    persons_among,
    repeats,
    titled_identifiers,
)
from apodotiko.tasks.table.private.cells import cells_of
from apodotiko.tasks.table.questions import Question, stop_for
from apodotiko.tasks.table.sheet import Sheet, sample, text_of

if TYPE_CHECKING:
    from apodotiko.task import Client

_LONG_NUMBER = re.compile(r"0*([1-9]\d{15,})")


@dataclass(frozen=True)
class Tables:
    sheets: list[Sheet]
    columns: list[str]
    person: str | None

    @property
    def rows(self) -> int:
        return sum(sheet.rows for sheet in self.sheets)

    def persons(self) -> list[str]:
        """Each row's, or an empty text for a row that is a person by itself. No dictionary has a say in it."""
        cells = [it for sheet in self.sheets for it in _cells_if_any(sheet, self.person)]
        names = {it: _person_in(text_of(it)) for it in set(cells)}
        return [names[it] for it in cells]


def own_tables(client: "Client", options: TableOptions, reads_data: bool = True) -> Tables:
    """The columns and the person follow from a site's policy, where no row can make this fail, or else from titles."""
    if allowed := Allowed.of(client, options, is_private=True):
        for name in (it for it in allowed.usable if options.declared.of(it).role == "person" and not allowed.person):
            cure = "its administrator must name the person in the policy"
            raise InputError(f"spec.task.config.dictionary: this site does not take {name} for the person; {cure}")
        sheets = read_folder(own_folder(client), options, allowed=allowed) if reads_data else []
        return Tables(sheets, _wanted(allowed.usable, options), allowed.person)
    if not reads_data:
        raise InputError("this site's policy lists no columns for the task table; its administrator must list them")
    sheets = read_folder(own_folder(client), options)
    titled = titled_identifiers(sheets, options)
    best = min(titled.values(), default=Rank.NO_PERSON)
    person = max(it for it in titled if titled[it] == best) if best <= Rank.RECORD else None
    columns = _wanted(sorted({it for sheet in sheets for it in sheet.columns} - titled.keys()), options)
    for sheet in sheets:
        for name in columns:
            sheet.cells(name)  # It stops at a column that one file lacks, or has twice.
    tables = Tables(sheets, columns, person)
    stop_for(list(_objections_of_cells(tables, options)))
    return tables


def _objections_of_cells(tables: Tables, options: TableOptions) -> Iterator[Question]:
    """The cells may stop a training, and decide nothing else. An identifier that is text drowns in the noise."""
    sheets, person, identifiers = tables.sheets, tables.person, identifiers_in(tables.sheets, options)
    persons, doubts = persons_among({"": {"columns": tables.columns, "identifiers": identifiers}})
    doubts += [[it] for it in persons if identifiers[it]["repeats"] and not keeps_together(sheets, person, it)]
    if person and person not in identifiers and repeats(sheets, person):
        doubts.append([person])
    yield from map(person_question, doubts)
    for name in sorted(identifiers.keys() & set(tables.columns) - set(chain(*doubts))):
        if any(map(is_amount, sample(sheets[0].cells(name)))):
            answers: dict[str, Json] = {"it is one": {"role": "identifier"}, "it is a measurement": {"role": "feature"}}
            yield Question(column=name, text="its numbers look like an identifier", answers=answers)


def _wanted(names: list[str], options: TableOptions) -> list[str]:
    return [it for it in names if not options.leaves_out(it) and options.declared.of(it).role in (None, "feature")]


def _cells_if_any(sheet: Sheet, name: str | None) -> list[str | float]:
    return cells_of(sheet.with_codes(name), name) if name and name in sheet.columns else [""] * sheet.rows


def _person_in(cell: str) -> str:
    """007 is 7, since a spreadsheet drops the zeros."""
    long = _LONG_NUMBER.fullmatch(cell.strip())
    return long[1] if long else category(cell) or ""
