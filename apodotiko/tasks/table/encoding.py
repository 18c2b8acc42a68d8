"""From a sheet's cells to the model's inputs and targets, as an agreement says."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.rarity import may_be_unnamed
from apodotiko.tasks.table.categories import Form, categories_in, declared_values, mapping_of, matched, real_marks
from apodotiko.tasks.table.declared import UnsettledError, as_declared, declared_days, declared_numbers
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet
from apodotiko.tasks.table.values import declared_form

_BLOCK_ROWS = 4000
LABEL_CURE = "mend it, map it in spec.task.config.map, or set spec.task.config.kind"


def numbers_of(sheet: Sheet, feature: Json, options: TableOptions) -> NDArray[np.float64]:
    """Unscaled, with NaN for a missing value. A date is the days since 1970."""
    if feature.get("date"):
        return declared_days(sheet, feature["name"], options)
    return declared_numbers(sheet, feature["name"], options, feature.get("unit"))


def categories_of(
    sheet: Sheet, name: str, options: TableOptions, agreed: Json | None = None
) -> tuple[list[str], NDArray[Any]]:
    """The categories after the dictionaries, and each row's place among them. A missing value is -1.

    `agreed` is the column's feature or target.
    """
    agreed = agreed or {}
    form, known = Form.of(agreed), agreed.get("categories") or agreed.get("labels") or ()
    # A mark that this site calls a value is one, also where no survey named it.
    own_form = replace(form, real=form.real | real_marks(sheet.dictionary.of(name)))
    values, codes = categories_in(as_declared(sheet, name, options).cells(name), own_form)
    mapped, places = matched(values.to_pylist(), mapping_of(name, options, form), known, form), dict[str, int]()
    merged = [places.setdefault(value, len(places)) if value else -1 for value in mapped]
    return list(places), np.array([*merged, -1], np.int32)[codes]


def check_declared_values(sheet: Sheet, name: str, options: TableOptions) -> None:
    entry = options.declared.of(name)
    form = declared_form(entry)
    if not (allowed := {form(it) or "": it for it in declared_values(entry)}):
        return
    values, codes = categories_of(sheet, name, options, form.for_agreement() | {"categories": list(allowed)})
    settled = set(map(form, sheet.dictionary.of(name).real_values))
    if odd := [it for it in values if it not in allowed and it not in settled]:
        where, hint = (
            sheet.where(int((codes == values.index(odd[0])).argmax()), name),
            suggestion(odd[0], allowed.values()),
        )
        meant = hint.removeprefix("did you mean ").removesuffix("?")
        answers: dict[str, Json] = {f"it is {meant}": {"spellings": {odd[0]: meant}}} if hint.startswith("did") else {}
        answers |= {"missing": {"missingValues": odd[:20]}, "one more category": {"realValues": odd[:20]}}
        raise UnsettledError(name, f"{where}: {odd[0][:40]!r} is not among the declared categories", answers)


def input_names(agreement: Json) -> list[str]:
    names = []
    for feature in agreement["features"]:
        name = feature["name"]
        names += [f"{name}={it}" for it in feature["categories"]] if "categories" in feature else [name]
        names.append(f"{name} is missing")
    return names


def gap_places(agreement: Json) -> list[int]:
    """Those of the inputs that mark a missing value, one for each feature."""
    widths = (len(it.get("categories", [0])) + 1 for it in agreement["features"])
    return [end - 1 for end in accumulate(widths)]


def encode_features(sheet: Sheet, agreement: Json, options: TableOptions) -> NDArray[np.float32]:
    """A number is scaled and a category is one-hot. Each is followed by a mark for a missing value."""
    if sheet.rows * (count := len(input_names(agreement))) > limits.TABLE_INPUTS:
        most = (
            f"the most is {limits.TABLE_INPUTS:,} values; list columns with many categories in spec.task.config.ignore"
        )
        raise InputError(f"{sheet.path}: would be {sheet.rows:,} rows of {count:,} inputs; {most}")
    columns = [_column(sheet, feature, options) for feature in agreement["features"]]
    inputs = np.empty((sheet.rows, count), np.float32)
    # It is filled by column and read by row, and turning it is quick only within the processor's cache.
    for first in range(0, sheet.rows, _BLOCK_ROWS):
        rows, start = slice(first, first + _BLOCK_ROWS), 0
        block = np.empty(inputs[rows].shape[::-1], np.float32)
        for feature, column in zip(agreement["features"], columns, strict=True):
            width = len(feature["categories"]) + 1 if "categories" in feature else 2
            if "categories" in feature:
                block[start : start + width] = column[rows] == np.arange(width)[:, None]
            else:
                block[start], block[start + 1] = column[rows], (is_missing := np.isnan(column[rows]))
                block[start, is_missing] = 0
            start += width
        inputs[rows] = block.T
    return inputs


def _column(sheet: Sheet, feature: Json, options: TableOptions) -> NDArray[Any]:
    if "categories" in feature:
        return category_places(sheet, feature, options)
    return _scaled(sheet, feature, options).astype(np.float32)


def category_places(sheet: Sheet, feature: Json, options: TableOptions) -> NDArray[Any]:
    return _places(*categories_of(sheet, feature["name"], options, feature), feature["categories"])


def encode_targets(sheet: Sheet, agreement: Json, options: TableOptions) -> NDArray[np.float64]:
    """Class numbers or scaled values. A missing one is NaN."""
    target = agreement["target"]
    if "labels" not in target:
        return _scaled(sheet, target, options)
    values, codes = categories_of(sheet, target["name"], options, target)
    places = _places(values, codes, target["labels"])
    rows = np.bincount(codes[places < 0])
    unnamed = [code for code in np.flatnonzero(rows) if may_be_unnamed(target, rows[code], sheet.rows)]
    codes = np.where(np.isin(codes, unnamed), -1, codes)
    places[codes < 0] = len(target["labels"])
    if (places < 0).any():
        row = int(places.argmin())
        label = values[codes[row]]
        where = sheet.where(row, target["name"])
        raise InputError(f"{where}: {label!r} is not among the agreed labels; {LABEL_CURE}")
    return np.where(codes < 0, np.nan, places)


def _places(values: list[str], codes: NDArray[Any], agreed: list[str]) -> NDArray[Any]:
    """Each row's place among the agreed values: -1 for an unknown value, and one past the last for a missing one."""
    places = {value: place for place, value in enumerate(agreed)}
    found: NDArray[Any] = np.array([*(places.get(value, -1) for value in values), len(agreed)], np.int32)[codes]
    return found


def _scaled(sheet: Sheet, column: Json, options: TableOptions) -> NDArray[np.float64]:
    return (numbers_of(sheet, column, options) - centre_of(column)) / float(column["deviation"])


def centre_of(column: Json) -> float:
    return float(column["centre" if "centre" in column else "mean"])
