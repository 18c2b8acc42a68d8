"""From a sheet's cells to the model's inputs and targets, as an agreement says."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.table.categories import categories_in, mapping_of
from apodotiko.tasks.table.dates import days_in
from apodotiko.tasks.table.numbers import numbers_in
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet

_BLOCK_ROWS = 4000
LABEL_CURE = "mend it, map it in spec.task.config.map, or set spec.task.config.kind"


def numbers_of(sheet: Sheet, feature: Json, options: TableOptions) -> NDArray[np.float64]:
    """Unscaled, with NaN for a missing value. A date is the days since 1970."""
    if feature.get("date"):
        return days_in(sheet, feature["name"], options.date_order)
    return numbers_in(sheet, feature["name"], options.decimal)


def categories_of(sheet: Sheet, name: str, options: TableOptions) -> tuple[list[str], NDArray[Any]]:
    """The categories after the user's mapping, and each row's place among them. A missing value is -1."""
    values, codes = categories_in(sheet.cells(name))
    mapping, places = mapping_of(name, options), dict[str, int]()
    mapped = (mapping.get(value, value) for value in values.to_pylist())
    merged = [places.setdefault(value, len(places)) if value else -1 for value in mapped]
    return list(places), np.array([*merged, -1], np.int32)[codes]


def input_names(agreement: Json) -> list[str]:
    names = []
    for feature in agreement["features"]:
        name = feature["name"]
        names += [f"{name}={it}" for it in feature["categories"]] if "categories" in feature else [name]
        names.append(f"{name} is missing")
    return names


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
        return _places(*categories_of(sheet, feature["name"], options), feature["categories"])
    return _scaled(sheet, feature, options).astype(np.float32)


def encode_targets(sheet: Sheet, agreement: Json, options: TableOptions) -> NDArray[np.float64]:
    """Class numbers or scaled values. A missing one is NaN."""
    target = agreement["target"]
    if "labels" not in target:
        return _scaled(sheet, target, options)
    values, codes = categories_of(sheet, target["name"], options)
    places = _places(values, codes, target["labels"])
    if (places < 0).any():
        row = int(places.argmin())
        label = values[codes[row]]
        where = sheet.where(row, target["name"])
        raise InputError(f"{where}: {label!r} is not among the agreed labels; {LABEL_CURE}")
    return np.where(codes < 0, np.nan, places)


def unknown_categories(sheet: Sheet, agreement: Json, options: TableOptions) -> list[str]:
    """A warning for each column with categories that the model has not seen. It quotes them."""
    warnings = []
    for feature in agreement["features"]:
        if "categories" in feature:
            values, codes = categories_of(sheet, feature["name"], options)
            if unknown := sorted(set(values) - set(feature["categories"])):
                rows = int((_places(values, codes, feature["categories"]) < 0).sum())
                warnings.append(
                    f"{sheet.path}: column {feature['name']}: {rows} of {sheet.rows} rows have a category that the "
                    f"model does not know ({', '.join(unknown[:5])}); it knows {', '.join(feature['categories'][:5])}"
                )
    return warnings


def _places(values: list[str], codes: NDArray[Any], agreed: list[str]) -> NDArray[Any]:
    """Each row's place among the agreed values: -1 for an unknown value, and one past the last for a missing one."""
    places = {value: place for place, value in enumerate(agreed)}
    found: NDArray[Any] = np.array([*(places.get(value, -1) for value in values), len(agreed)], np.int32)[codes]
    return found


def _scaled(sheet: Sheet, column: Json, options: TableOptions) -> NDArray[np.float64]:
    return (numbers_of(sheet, column, options) - float(column["mean"])) / float(column["deviation"])
