"""A client's sheets as the rows that an exact model sums. Numbers keep all their digits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Rows
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.splitting import TEST, VALIDATION, sides
from apodotiko.tasks.table.encoding import category_places, centre_of, encode_targets, numbers_of
from apodotiko.tasks.table.exact.settings import described_columns
from apodotiko.tasks.table.new_rows import check_training_rows
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet
from apodotiko.tasks.table.split import names_a_person, row_keys


def rows_of(
    sheets: list[Sheet], agreement: Json, options: TableOptions, person: str | None, fractions: tuple[float, float]
) -> Rows:
    """`fractions` are those of the test and the validation rows."""

    def values(column: Json) -> NDArray[Any]:
        if "categories" not in column:
            return np.concatenate([numbers_of(sheet, column, options) for sheet in sheets])
        places = np.concatenate([category_places(sheet, column, options) for sheet in sheets])
        return in_order(places, len(column["categories"]))

    features, target = agreement["features"], agreement["target"]
    columns = list(map(values, described_columns(agreement) if options.model == "describe" else features))
    ends = {
        it["name"]: (np.array([np.fmin.reduce(own), np.fmax.reduce(own)]) - centre_of(it)) / it["deviation"]
        for it, own in zip(features, columns, strict=False)
        if "mean" in it and len(own)
    }
    check_training_rows(sheets, ends, agreement, options)
    has_labels, has_persons = "labels" in target, bool(person or agreement["persons"])
    targets = (
        np.concatenate([encode_targets(it, agreement, options) for it in sheets]) if has_labels else values(target)
    )
    times, persons = values(agreement["time"]) if options.time else None, np.arange(len(targets))
    if not (has_persons or any(fractions)):
        return Rows(columns, targets, persons, times, np.zeros(len(targets), bool))
    keys = row_keys(sheets, agreement, options, person)
    found = sides(keys, agreement["split"]["seed"], *fractions)
    if has_persons:  # A row that names nobody shares its key with its copies, and is a person of its own.
        is_named = names_a_person(sheets, agreement, options, person)
        persons = np.where(is_named, np.unique(keys, return_inverse=True)[1] + len(keys), persons)
        persons = np.unique(persons, return_inverse=True)[1]
    return Rows(columns, targets, persons, times, found == VALIDATION).only(found != TEST)


def in_order(places: NDArray[Any], categories: int) -> NDArray[np.int32]:
    """From the model's places, where another category is -1 and a missing one follows the last."""
    return np.where(places < 0, categories, places + (places == categories)).astype(np.int32)


def with_site(rows: Rows, agreement: Json, site: str) -> Rows:
    if site not in agreement["sites"]:
        raise InputError(f"spec.task.config.siteEffects: {site} has joined after the survey; begin a new training")
    column = np.full(len(rows), agreement["sites"].index(site), np.int32)
    return Rows([*rows.columns, column], rows.target, rows.persons, rows.time, rows.is_validation)
