"""How many persons stand behind a value. Ten visits of one patient do not make it common."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import Persons, persons_behind
from apodotiko.tasks.table.categories import USUAL, Form, categories_in
from apodotiko.tasks.table.persons import persons_among
from apodotiko.tasks.table.sheet import Cells, Sheet


def person_column(identifiers: dict[str, Json]) -> str | None:
    """Of one client, if any person has several rows."""
    names, _ = persons_among({"": {"columns": {}, "identifiers": identifiers}})
    return next((it for it in names if identifiers[it]["repeats"]), None)


def persons_of(sheets: list[Sheet], name: str | None) -> Persons:
    """A row that names nobody is a person of its own."""
    rows = np.arange(sum(sheet.rows for sheet in sheets))
    if name is None:
        return rows
    names, places = values_by_row(sheets, name, Form(keeps_digits=True))
    return np.where(places < 0, len(names) + rows, places)


def values_by_row(sheets: list[Sheet], name: str, form: Form = USUAL) -> tuple[Cells, NDArray[Any]]:
    """The categories of all sheets, and each row's place among them. A missing value is -1."""
    parts = [
        categories_in(it.cells(name) if name in it.columns else pa.nulls(it.rows, pa.string()), form) for it in sheets
    ]
    encoded = pa.concat_arrays([values for values, _ in parts]).dictionary_encode()
    own = np.split(np.asarray(encoded.indices), np.cumsum([len(values) for values, _ in parts])[:-1])
    return encoded.dictionary, np.concatenate([np.append(it, -1)[part[1]] for it, part in zip(own, parts, strict=True)])


def persons_by_value(sheets: list[Sheet], name: str, form: Form, persons: Persons, wanted: list[str]) -> dict[str, int]:
    values, places = values_by_row(sheets, name, form)
    counts = persons_behind(places + 1, persons, len(values) + 1)
    found = pc.index_in(pa.array(wanted, pa.string()), values).fill_null(-1).to_pylist()
    return {value: int(counts[place + 1]) if place >= 0 else 0 for value, place in zip(wanted, found, strict=True)}


def persons_who_differ(values: NDArray[np.float64], persons: Persons) -> int:
    """From the commonest value."""
    is_known = ~np.isnan(values)
    different, counts = np.unique(values[is_known], return_counts=True)
    return len(np.unique(persons[is_known & (values != different[counts.argmax()])])) if len(counts) else 0
