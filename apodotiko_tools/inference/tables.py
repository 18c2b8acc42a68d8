"""A table's file as the input of a published model."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import mapping_of
from apodotiko.tasks.table.encoding import LABEL_CURE, encode_features, encode_targets, input_names, unknown_categories
from apodotiko.tasks.table.files import Sheet, read_folder, read_sheet
from apodotiko.tasks.table.numbers import CURE, units_of, usual_unit
from apodotiko.tasks.table.options import TableOptions, Word
from apodotiko.tasks.table.sheet import sample
from apodotiko_tools.inference.predictor import Inputs
from apodotiko_tools.local.options import Say

_READING_OPTIONS = ("encoding", "decimal", "sheet", "columns", "dateOrder", "map")
_BATCH_ROWS = 8192
_FAR_DEVIATIONS = 4
_STEPS = [
    "The input has one row for each row of the table, and one place for each entry of `inputs`, in that order.",
    "Compare text in lower case, with single spaces and none at its ends, after the replacements under `map`. Write a "
    "whole number that is a category without decimals. An empty replacement makes the cell missing.",
    "`number`: (cell - mean) / deviation, or 0 if the cell is missing. Drop a unit, and take 12% as 0.12.",
    "`date`: the same, of the days since 1970-01-01 in UTC, with a time of day as their fraction.",
    "`category`: 1 if the cell is `equals`, and else 0. An unknown category leaves all of its column's places 0.",
    "`missing`: 1 if the cell is empty or a mark such as NA, and else 0.",
]


class _Columns(Schema):
    columns: list[Word]


class TableReader:
    def __init__(self, task: Any, reading: Json) -> None:
        if unknown := [name for name in reading if name not in _READING_OPTIONS]:
            hint = suggestion(unknown[0], _READING_OPTIONS)
            raise InputError(f"--set: {unknown[0][:63]} is not an option for reading a file; {hint}")
        config = {name: value for name, value in (task.config | reading).items() if value is not None}
        self._options, self._agreement = _options_of(config), task.agreement
        if reading.get("map"):  # The model's categories and labels rest on the training's replacements.
            merged = {plain(name): dict(pairs) for name, pairs in task.config.get("map", {}).items()}
            for name, pairs in self._options.map.items():
                merged.setdefault(plain(name), {}).update(pairs)
            self._options = _options_of(config | {"map": merged})
        self._task = task
        self._target: Json = task.agreement["target"]
        self.labels: list[str] = self._target.get("labels", [])
        place = task.agreement.get("model", {}).get("positive", 1)
        self.positive = self.labels[place] if len(self.labels) == 2 else None
        self.shape: tuple[int, ...] = (len(input_names(task.agreement)),)

    def inputs(self, path: Path, warn: Say) -> Inputs:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give one table")
        features = self._agreement["features"]
        with _errors_for_the_command():
            sheet = self._sheet(path)
            encoded = self._features(sheet, warn)
        columns = [(sheet.titles[name], sheet.written(name)) for name in sheet.columns]
        kinds = {it["name"]: "date" if it.get("date") else "number" for it in features if "mean" in it}
        rows = zip(*(cells for _, cells in columns), strict=True)
        return Inputs(
            columns,
            torch.split(encoded, _BATCH_ROWS),
            kinds={place: kinds[name] for place, name in enumerate(sheet.columns) if name in kinds},
            blank={number for number, cells in enumerate(rows) if not any(str(it).strip() for it in cells)},
        )

    def labelled(self, path: Path, warn: Say) -> Iterator[tuple[Tensor, Tensor]]:
        with _errors_for_the_command():
            sheets = read_folder(path, self._options) if path.is_dir() else [read_sheet(path, self._options)]
            features = torch.cat([self._features(sheet, warn) for sheet in sheets])
            parts = [torch.from_numpy(encode_targets(sheet, self._agreement, self._options)) for sheet in sheets]
        targets, name = torch.cat(parts), self._target["name"]
        known = ~targets.isnan()
        if not known.any():
            raise InputError(f"{path}: no row has a value in the column {name}, so there is nothing to score")
        if not known.all():
            warn(f"{path}: {int((~known).sum())} of {len(known)} rows have no {name}, and are left out")
        targets = targets[known].long() if self.labels else targets[known].float()
        return zip(torch.split(features[known], _BATCH_ROWS), torch.split(targets, _BATCH_ROWS), strict=True)

    def answers(self, scores: Tensor) -> Tensor:
        answers: Tensor = self._task.probabilities(scores) if self.labels else self._task.values(scores)
        return answers

    def preparation(self) -> Json:
        inputs: list[Json] = []
        for feature in self._agreement["features"]:
            column = {"column": feature["name"]}
            if "categories" in feature:
                inputs += [column | {"kind": "category", "equals": it} for it in feature["categories"]]
            else:
                scaling = {"mean": feature["mean"], "deviation": feature["deviation"]}
                inputs.append(column | {"kind": "date" if feature.get("date") else "number"} | scaling)
            inputs.append(column | {"kind": "missing"})
        return {
            "steps": _STEPS,
            "inputs": inputs,
            "map": {plain(it): mapping_of(plain(it), self._options) for it in self._options.map},
        }

    def _sheet(self, path: Path) -> Sheet:
        """A file without a header may have all of the training's columns, or lack the target."""
        anchor, target = self._agreement["features"][0]["name"], self._target["name"]
        try:
            return read_sheet(path, self._options, anchor, keep_empty_rows=True)
        except InputError as error:
            others = [it for it in self._options.columns if plain(it) != target]
            if others == self._options.columns:
                raise
            try:
                options = self._options.model_copy(update={"columns": others})
                sheet = read_sheet(path, options, anchor, keep_empty_rows=True)
            except InputError:
                raise error from None
        sheet.warnings.append(f"{path}: has one column fewer than the training's tables, which is taken to be {target}")
        return sheet

    def _features(self, sheet: Sheet, warn: Say) -> Tensor:
        for name in (it["name"] for it in self._agreement["features"]):
            if name not in sheet.columns:
                hint = suggestion(name, sheet.columns)
                cure = f"is it misspelt as {hint.removeprefix('did you mean ')}" if hint.endswith("?") else "add it"
                raise InputError(f"{sheet.path}: has no column {name}, which the model reads; {cure}")
        for warning in (
            *map(_for_the_command, sheet.warnings),
            *unknown_categories(sheet, self._agreement, self._options),
        ):
            warn(warning)
        encoded = torch.from_numpy(encode_features(sheet, self._agreement, self._options))
        for warning in (*self._other_units(sheet), *self._far_columns(encoded)):
            warn(f"{sheet.path}: {warning}")
        return encoded

    def _other_units(self, sheet: Sheet) -> Iterator[str]:
        for feature in (it for it in self._agreement["features"] if "unit" in it):
            unit = usual_unit(units_of(sample(sheet.cells(feature["name"]))))
            if unit and unit.removesuffix("s") != feature["unit"].removesuffix("s"):
                yield f"column {feature['name']}: is in {unit}, and the training's was in {feature['unit']}; convert it"

    def _far_columns(self, encoded: Tensor) -> Iterator[str]:
        """A file in pounds reads as well as one in kilograms, and only its values can tell."""
        start = 0
        for feature in self._agreement["features"]:
            if "mean" in feature:
                known = encoded[encoded[:, start + 1] == 0, start]
                if 2 * (far := int((known.abs() > _FAR_DEVIATIONS).sum())) > len(known):
                    values = f"column {feature['name']}: {far} of {len(known)} values are far from the training's"
                    usual = f", whose mean is {feature['mean']:.4g}; check their unit"
                    yield values + (" dates, so the predictions are less sure" if feature.get("date") else usual)
            start += len(feature.get("categories", [0])) + 1


def _options_of(config: Json) -> TableOptions:
    """Unlike a training's, the names under `columns` need not include the target and all that other options name."""
    names = validated(_Columns, {"columns": config.get("columns", [])}, ("--set",)).columns
    if twice := [name for name, count in Counter(map(plain, names)).items() if count > 1]:
        raise InputError(f"--set: columns: {twice[0]} is listed twice")
    return validated(TableOptions, config | {"columns": []}, ("--set",)).model_copy(update={"columns": names})


@contextmanager
def _errors_for_the_command() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        hint = "; to read another, write --set sheet=VALUE" * (": has no sheet " in str(error))
        raise InputError(_for_the_command(str(error)) + hint) from None


def _for_the_command(message: str) -> str:
    """The reader's cures name fields of a training's file, and these commands have no such file."""

    def as_flag(field: re.Match[str]) -> str:
        verb, flag = {"set ": "write", "in ": "with"}.get(field[1]), f"--set {field[2]}=VALUE"
        return f"{verb} {flag}" if verb else f"the option {field[2]} (see {flag})"

    message = message.replace(CURE, "mend it, or leave it empty")
    message = message.replace(LABEL_CURE, "mend it, or map it with --set 'map={COLUMN: {LABEL: KNOWN}}'")
    return re.sub(rf"(set |in )?spec\.task\.config\.({'|'.join(_READING_OPTIONS)})\b", as_flag, message)
