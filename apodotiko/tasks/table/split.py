"""Each row's key for the split: its person's, or else that of its own values.

The values count as they were read, so a file that is sorted, or saved in another format, is split as before.
"""

import math

import numpy as np
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.splitting import Keys, keys_of, mixed
from apodotiko.tasks.table.encoding import categories_of, numbers_of
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import check_split_columns
from apodotiko.tasks.table.sheet import Sheet

_BITS_OF_A_MEASUREMENT = 4
_BITS_THAT_TELL_ROWS_APART = 16
_MOST_COPIES = 8


def agreed_split(features: list[Json], seed: int) -> Json:
    """It travels with the model, so that a training which starts from that model keeps its split.

    In a detailed table, equal rows are copies of one record and stay together. In a coarse one they are different
    people, and so are the rows that a table has by the dozen.
    """
    is_detailed = sum(map(_bits, features)) >= _BITS_THAT_TELL_ROWS_APART
    return {"seed": seed, "copies": _MOST_COPIES if is_detailed else 1}


def row_keys(sheets: list[Sheet], agreement: Json, options: TableOptions, person: str | None = None) -> Keys:
    """A site's own `person` has the last word."""
    check_split_columns(sheets, agreement, options)
    keys = np.zeros(sum(sheet.rows for sheet in sheets), np.uint64)
    for column in (*agreement["features"], agreement["target"], *filter(None, [agreement.get("time")])):
        keys = mixed(keys ^ np.concatenate([_cell_keys(sheet, column, options) for sheet in sheets]))
    keys = with_copies_apart(keys, keys, agreement["split"]["copies"])
    # An identifier may begin to repeat after the survey. Its later rows then follow its first.
    for name in agreement["identifiers"] if not agreement["persons"] else ():
        names = _text_keys_of_all(sheets, name, options)
        _, first, places = np.unique(names, return_index=True, return_inverse=True)
        keys = np.where(names, keys[first[places]], keys)
    for name in reversed(agreement["persons"]) if not person else ():
        persons = _text_keys_of_all(sheets, name, options)
        keys = np.where(persons, persons, keys)
    if person:  # Without the training's dictionary, whose spellings and codes could regroup the rows.
        persons = _text_keys_of_all(sheets, person, TableOptions.model_construct(target=options.target))
        keys = np.where(persons, persons, keys)
    return keys


def names_a_person(
    sheets: list[Sheet], agreement: Json, options: TableOptions, person: str | None
) -> NDArray[np.bool_]:
    """For each row."""
    names, reading = (
        ([person], TableOptions.model_construct(target=options.target)) if person else (agreement["persons"], options)
    )
    found: NDArray[np.bool_] = np.logical_or.reduce([_text_keys_of_all(sheets, it, reading) != 0 for it in names])
    return found


def with_copies_apart(keys: Keys, contents: Keys, copies: int) -> Keys:
    """Rows that have the same `contents` share a key, so many at a time."""
    return mixed(keys + (_earlier_equals(contents) // copies).astype(np.uint64))


def number_keys(numbers: NDArray[np.floating]) -> Keys:
    """Formats differ in their last digits, in the sign of zero and in the bits of NaN."""
    values = np.nan_to_num(numbers.astype(np.float32), nan=np.inf) + np.float32(0)
    return values.view(np.uint32).astype(np.uint64)


def _bits(feature: Json) -> float:
    if "categories" in feature:
        return math.log2(max(1, len(feature["categories"])))
    return 1 if 0 <= feature["mean"] <= 1 and feature["deviation"] <= 0.5 else _BITS_OF_A_MEASUREMENT


def _cell_keys(sheet: Sheet, column: Json, options: TableOptions) -> Keys:
    if "mean" not in column:
        return _text_keys(sheet, column["name"], options, column)
    return number_keys(numbers_of(sheet, column, options))


def _text_keys(sheet: Sheet, name: str, options: TableOptions, agreed: Json | None = None) -> Keys:
    """A missing value has the key 0."""
    values, codes = categories_of(sheet, name, options, agreed)
    keys: Keys = np.append(keys_of(values), np.uint64(0))[codes]
    return keys


def _text_keys_of_all(sheets: list[Sheet], name: str, options: TableOptions) -> Keys:
    """A column that is ignored need not be in every file."""
    parts = (_text_keys(it, name, options) if name in it.columns else np.zeros(it.rows, np.uint64) for it in sheets)
    return np.concatenate(list(parts))


def _earlier_equals(keys: Keys) -> NDArray[np.int64]:
    order, counts = keys.argsort(kind="stable"), np.empty(len(keys), np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
