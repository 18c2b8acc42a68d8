"""A client's rows as samples under a budget. Whatever the agreement says, each follows from its own person's cells."""

import secrets
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from apodotiko.algorithms.exact.procedure import Rows
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.tasks.splitting import TRAIN, Keys, keys_of, mixed, sides
from apodotiko.tasks.table.categories import Form
from apodotiko.tasks.table.exact.rows import in_order
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.private.cells import CellReader
from apodotiko.tasks.table.private.tables import Tables, own_tables
from apodotiko.tasks.table.split import number_keys, with_copies_apart

if TYPE_CHECKING:
    from apodotiko.task import Client

_MOST_DENSE_INPUTS = 16
"""For each column, on average."""
_LARGEST = 100.0
"""In deviations. It keeps any input and any target finite."""


class _Column(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    name: str
    categories: list[str] | None = None
    labels: list[str] | None = None
    mean: float = 0
    deviation: float = Field(1, gt=0)
    date: bool = False
    unit: str | None = None
    real: list[str] = []
    digits: bool = False
    cased: list[str] = []


class _Split(BaseModel):
    seed: int = 0
    copies: int = Field(1, ge=1, le=1000)


class _Agreement(BaseModel):
    target: _Column
    features: list[_Column] = Field(min_length=1)
    split: _Split = _Split()


@dataclass(frozen=True)
class _Values:
    """Of one column, for each row."""

    values: NDArray[Any]
    """Scaled numbers, or places among the categories: -1 for another value, and one past the last for a missing one."""
    keys: Keys
    contents: Keys
    """Equal only where both the values and the keys are."""


class _SparseSamples(Dataset[tuple[Tensor, Tensor]]):
    """A column sets at most one input, and only that is held. So no agreement makes memory tell the number of rows."""

    def __init__(self, places: NDArray[Any], values: NDArray[Any], width: int, targets: Tensor) -> None:
        self._places, self._values, self._width, self._targets = places, values, width, targets

    def __len__(self) -> int:
        return len(self._targets)

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        inputs = np.zeros(self._width, np.float32)
        inputs[self._places[row]] = self._values[row]
        return torch.from_numpy(inputs), self._targets[row]


def samples_of(
    client: "Client", agreement: Json, options: TableOptions, test_fraction: float, side: int
) -> Dataset[Any]:
    """A row without a known label counts as nothing, and in a regression so does one with any gap."""
    agreed, read, targets, rows, persons = _own_rows(client, agreement, options, test_fraction, side)
    places, values = (np.zeros((len(targets), len(read)), it) for it in (np.int32, np.float32))
    width, is_whole = 0, np.ones(len(targets), bool)
    for number, (feature, column) in enumerate(zip(agreed.features, read, strict=True)):
        if feature.categories is None:
            places[:, number], values[:, number] = width + np.isnan(column), np.nan_to_num(column, nan=1)
        else:
            places[:, number], values[:, number] = width + column.clip(0), column >= 0
        width += 1 + (1 if feature.categories is None else len(feature.categories))
        is_whole &= places[:, number] < width - 1
    rows = rows[is_whole[rows]] if options.is_regression else rows
    wanted = torch.from_numpy(targets[rows].astype(np.float32 if agreed.target.labels is None else np.int64))
    data = _data_set(places[rows], values[rows], width, wanted)
    if persons is not None:
        data.persons = persons[rows]  # type: ignore[attr-defined]
    return data


def private_rows_of(client: "Client", agreement: Json, options: TableOptions, test_fraction: float) -> Rows:
    """For a regression."""
    agreed, read, targets, rows, persons = _own_rows(client, agreement, options, test_fraction, TRAIN)

    def in_own_units(column: _Column, values: NDArray[Any]) -> NDArray[Any]:
        if column.categories is not None:
            return in_order(values[rows], len(column.categories))
        return np.asarray(values[rows] if column.labels else values[rows] * column.deviation + column.mean, float)

    numbers = np.arange(len(rows)) if persons is None else np.unique(persons[rows], return_inverse=True)[1]
    return Rows(list(map(in_own_units, agreed.features, read)), in_own_units(agreed.target, targets), numbers)


def _own_rows(
    client: "Client", agreement: Json, options: TableOptions, test_fraction: float, side: int
) -> tuple[_Agreement, list[NDArray[Any]], NDArray[Any], NDArray[Any], Keys | None]:
    """The features and the target of all rows, the rows of this side that have a target, and each row's person.

    The keys of the split are those that `row_keys` gives.
    """
    agreed = validated(_Agreement, agreement, ("the model's agreement",))
    names = [it.name for it in (*agreed.features, agreed.target)]
    if len(set(names)) < len(names):
        raise InputError("the model's agreement reads a column twice")
    tables = own_tables(client, options)
    if tables.person in names:
        raise InputError(f"the model was made to read the column {tables.person}, which names the person")
    read = [_read(tables, it, it.categories, options) for it in agreed.features]
    labels = agreed.target.labels
    target, persons = _read(tables, agreed.target, labels, options), tables.persons()
    targets, is_alone = target.values, np.array([not it for it in persons], bool)
    keys = np.zeros(tables.rows, np.uint64)
    keys[is_alone] = _keys_by_values([*read, target], is_alone, agreed.split.copies)
    keys[~is_alone] = keys_of(filter(None, persons))
    has_target = ~np.isnan(targets) if labels is None else (targets >= 0) & (targets < len(labels))
    rows = np.flatnonzero(has_target & (sides(keys, agreed.split.seed, test_fraction, 0) == side))
    owners = np.where(is_alone, mixed(np.arange(tables.rows, dtype=np.uint64)), keys) if tables.person else None
    return agreed, [it.values for it in read], targets, rows, owners


def _data_set(places: NDArray[Any], values: NDArray[Any], width: int, targets: Tensor) -> Dataset[Any]:
    if width > _MOST_DENSE_INPUTS * places.shape[1]:
        return _SparseSamples(places, values, width, targets)
    inputs = np.zeros((len(targets), width), np.float32)
    np.put_along_axis(inputs, places, values, axis=1)
    return TensorDataset(torch.from_numpy(inputs), targets)


def _keys_by_values(columns: list[_Values], rows: NDArray[np.bool_], copies: int) -> Keys:
    """Among equal rows it does not matter which is on which side.

    A coordinator could choose categories whose keys collide, so what is equal is told by a hash that it cannot know.
    """
    keys, contents = np.zeros(rows.sum(), np.uint64), np.full(rows.sum(), secrets.randbits(64), np.uint64)
    for column in columns:
        keys, contents = mixed(keys ^ column.keys[rows]), mixed(contents ^ column.contents[rows])
    return with_copies_apart(keys, contents, copies)


def _read(tables: Tables, column: _Column, known: list[str] | None, options: TableOptions) -> _Values:
    for sheet in (it for it in tables.sheets if column.name not in it.columns):
        raise InputError(f"{sheet.path}: has no column {column.name}, which the model reads")
    readers = [CellReader(sheet, column.name, options, column.unit) for sheet in tables.sheets]
    if known is None:
        each = (it.each(it.day if column.date else it.number, are_numbers=not column.date) for it in readers)
        numbers = np.array([value for part in each for value in part], np.float32)
        with np.errstate(over="ignore"):
            scaled = ((numbers.astype(float) - column.mean) / column.deviation).clip(-_LARGEST, _LARGEST)
        return _Values(scaled, number_keys(numbers), number_keys(numbers))
    places = {it: place for place, it in enumerate(known)} | {"": len(known)}
    keys = np.append(keys_of(it.encode(errors="surrogatepass") for it in known), np.array([0, 1], np.uint64))
    form = Form.of(column.model_dump(include={"real", "digits", "cased"}))
    found = np.array([places.get(value, -1) for it in readers for value in it.categories(form, known)], np.int32)
    return _Values(found, keys[found], found.astype(np.uint64))
