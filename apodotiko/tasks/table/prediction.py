"""A table's file as the input of a published model."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.tasks.folders import plain
from apodotiko.tasks.prediction import Inputs, Reader, Warn
from apodotiko.tasks.table.categories import Form, mapping_of
from apodotiko.tasks.table.dictionary import Word
from apodotiko.tasks.table.encoding import (
    LABEL_CURE,
    centre_of,
    encode_features,
    encode_targets,
    gap_places,
    input_names,
    numbers_of,
)
from apodotiko.tasks.table.files import read_folder, read_sheet
from apodotiko.tasks.table.network import logits
from apodotiko.tasks.table.new_rows import check_new_rows
from apodotiko.tasks.table.numbers import CURE
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import Sheet

READING_OPTIONS = ("encoding", "decimal", "sheet", "columns", "dateOrder", "map")
_BATCH_ROWS = 8192
_STEPS = [
    "The input has one row for each row of the table, and one place for each entry of `inputs`, in that order.",
    "Compare names and text in Unicode's form NFKC and case-folded, which gives lower case and ss for ß, with single "
    "spaces, none at the ends and no zero-width ones. Then make the replacements under `map`. Write a whole number "
    "that is a category without decimals. An empty replacement makes the cell missing.",
    "`number`: (cell - mean) / deviation, or 0 if the cell is missing. Drop a unit, and take 12% as 0.12.",
    "`date`: the same, of the days since 1970-01-01 in UTC, with a time of day as their fraction.",
    "`category`: 1 if the cell is `equals`, and else 0. An unknown category leaves all of its column's places 0.",
    "`missing`: 1 if the cell is empty or a mark such as NA, and else 0.",
    "Under `columns`: the `missingValues` are missing too, and the marks under `real` are not. With `digits`, a code "
    "keeps its digits as they are, and a value under `cased` keeps its case. Convert numbers to the `unit`.",
]
_OF_A_REGRESSION = "A row in which any `missing` is 1 gets NaN, and its `label` means nothing."
_OF_COX = "The `value` is the row's hazard over that of a row with the training's mean in every column."


class _Columns(Schema):
    columns: list[Word]


def labelled_rows(
    sheets: list[Sheet], features: list[Tensor], agreement: Json, options: TableOptions
) -> tuple[TensorDataset, Tensor]:
    """The rows that have a target and that the model answers for, and which those are. `features` are each sheet's."""
    targets = torch.cat([torch.from_numpy(encode_targets(sheet, agreement, options)) for sheet in sheets])
    inputs, known = torch.cat(features), ~targets.isnan()
    if options.is_regression:
        known &= ~inputs[:, gap_places(agreement)].any(dim=1)
    if options.model != "cox":
        kind = torch.int64 if "labels" in agreement["target"] else torch.float32
        return TensorDataset(inputs[known], targets[known].to(kind)), known
    times = torch.cat([torch.tensor(numbers_of(sheet, agreement["time"], options)) for sheet in sheets])
    known &= ~times.isnan()
    return TensorDataset(
        inputs[known], torch.stack([times, targets == agreement["model"]["positive"]], 1)[known]
    ), known


def rows_at_once(rows: int, options: TableOptions) -> int:
    """A Cox model's loss compares the rows of a batch."""
    return max(1, rows) if options.model == "cox" else _BATCH_ROWS


class TableReader(Reader):
    def __init__(self, agreement: Json, trained_with: Json, reading: Json) -> None:
        config = {name: value for name, value in (trained_with | reading).items() if value is not None}
        self._options, self._agreement = _options_of(config), agreement
        if reading.get("map"):  # The model's categories and labels rest on the training's replacements.
            merged = {plain(name): dict(pairs) for name, pairs in trained_with.get("map", {}).items()}
            for name, pairs in self._options.map.items():
                merged.setdefault(plain(name), {}).update(pairs)
            self._options = _options_of(config | {"map": merged})
        self._target: Json = agreement["target"]
        if self._options.model == "describe":
            raise InputError("this training has only described the rows, and has no model to predict with")
        self._is_cox = self._options.model == "cox"
        self.labels = [] if self._is_cox else self._target.get("written") or self._target.get("labels", [])
        self.positive = self.labels[agreement.get("model", {}).get("positive", 1)] if len(self.labels) == 2 else None
        self.shape = (len(input_names(agreement)),)

    def inputs(self, path: Path, warn: Warn) -> Inputs:
        features, sheet = self._agreement["features"], self.sheet(path, keep_empty_rows=True)
        columns = [(sheet.titles[name], sheet.written(name)) for name in sheet.columns]
        kinds = {it["name"]: "date" if it.get("date") else "number" for it in features if "mean" in it}
        rows = zip(*(cells for _, cells in columns), strict=True)
        return Inputs(
            columns,
            self.batches(sheet, warn),
            kinds={place: kinds[name] for place, name in enumerate(sheet.columns) if name in kinds},
            blank={number for number, cells in enumerate(rows) if not any(str(it).strip() for it in cells)},
        )

    def batches(self, sheet: Sheet, warn: Warn) -> Iterable[Tensor]:
        features = self._features(sheet, warn)
        gaps = features[:, gap_places(self._agreement)] if self._options.is_regression else features[:, :0]
        if count := int((gaps.any(dim=1) & ~(gaps.all(dim=1) & (gaps.shape[1] > 1))).sum()):
            why = "a regression answers only for complete rows"
            warn(f"{sheet.path}: {count} of {sheet.rows} rows have a gap, and get no prediction: {why}")
        return torch.split(features, rows_at_once(len(features), self._options))

    def predict(self, model: nn.Module, batches: Iterable[Tensor], source: Path) -> tuple[list[Any], Tensor]:
        """For a row with a gap, a regression gives None."""
        if not self._options.is_regression:
            return super().predict(model, batches, source)
        inputs = torch.cat(list(batches))
        is_whole = ~inputs[:, gap_places(self._agreement)].any(dim=1)
        predictions, known = super().predict(model, [inputs[is_whole]], source)
        answers, given = known.new_full((len(inputs), *known.shape[1:]), torch.nan), iter(predictions)
        answers[is_whole] = known
        return [next(given) if it else None for it in is_whole.tolist()], answers

    def labelled(self, path: Path, warn: Warn) -> Iterable[tuple[Tensor, Tensor]]:
        sheets, name = read_folder(path, self._options), self._target["name"]
        rows, _ = labelled_rows(sheets, [self._features(it, warn) for it in sheets], self._agreement, self._options)
        if not len(rows):
            every = " and in every other that the model reads" * self._options.is_regression
            raise InputError(f"{path}: no row has a value in the column {name}{every}, so there is nothing to score")
        if (count := sum(sheet.rows for sheet in sheets)) > len(rows):
            unnamed = ", or one that the model does not name" * ("rare" in self._target)
            unnamed += ", or have another gap" * self._options.is_regression
            warn(f"{path}: {count - len(rows)} of {count} rows have no {name}{unnamed}, and are left out")
        size = rows_at_once(len(rows), self._options)
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def answers(self, scores: Tensor) -> Tensor:
        """The model's answer is its highest score, which with balanced labels may not be the likeliest label."""
        if self._is_cox:
            return scores[:, 0].exp()
        if self.labels:
            return logits(scores, self._agreement).softmax(dim=1)
        return scores[:, 0] * float(self._target["deviation"]) + float(self._target["mean"])

    def for_a_command(self, message: str) -> str:
        def as_flag(field: re.Match[str]) -> str:
            verb, flag = {"set ": "write", "in ": "with"}.get(field[1]), f"--set {field[2]}=VALUE"
            return f"{verb} {flag}" if verb else f"the option {field[2]} (see {flag})"

        message += "; to read another, write --set sheet=VALUE" * (": has no sheet " in message)
        message = re.sub(r", or leave both out with spec\.task\.config\.ignore: .*", "", message)
        message = message.replace(CURE, "mend it, or leave it empty")
        message = message.replace(LABEL_CURE, "mend it, or map it with --set 'map={COLUMN: {LABEL: KNOWN}}'")
        return re.sub(rf"(set |in )?spec\.task\.config\.({'|'.join(READING_OPTIONS)})\b", as_flag, message)

    def preparation(self) -> Json:
        inputs: list[Json] = []
        for feature in self._agreement["features"]:
            column = {"column": feature["name"]}
            if "categories" in feature:
                inputs += [column | {"kind": "category", "equals": it} for it in feature["categories"]]
            else:
                scaling = {"mean": centre_of(feature), "deviation": feature["deviation"]}
                inputs.append(column | {"kind": "date" if feature.get("date") else "number"} | scaling)
            inputs.append(column | {"kind": "missing"})
        columns = (*self._agreement["features"], self._target)
        mappings = {it["name"]: mapping_of(it["name"], self._options, Form.of(it)) for it in columns}
        notes = {it["name"]: self._notes_on(it) for it in self._agreement["features"]}
        return {
            "steps": _STEPS + [_OF_A_REGRESSION] * self._options.is_regression + [_OF_COX] * self._is_cox,
            "inputs": inputs,
            "map": {name: it for name, it in mappings.items() if it},
            "columns": {name: it for name, it in notes.items() if it},
        }

    def _notes_on(self, feature: Json) -> Json:
        codes = [it.value for it in self._options.declared.of(feature["name"]).missing_values or ()]
        notes = {key: feature[key] for key in ("unit", "real", "digits", "cased") if key in feature}
        return notes | ({"missingValues": codes} if codes else {})

    def sheet(self, path: Path, keep_empty_rows: bool = False) -> Sheet:
        """A file without a header may have all of the training's columns, or lack the target."""
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give one table")
        anchor, target = self._agreement["features"][0]["name"], self._target["name"]
        try:
            return read_sheet(path, self._options, anchor, keep_empty_rows)
        except InputError as error:
            others = [it for it in self._options.columns if plain(it) != target]
            if others == self._options.columns:
                raise
            try:
                options = self._options.model_copy(update={"columns": others})
                sheet = read_sheet(path, options, anchor, keep_empty_rows)
            except InputError:
                raise error from None
        sheet.warnings.append(f"{path}: has one column fewer than the training's tables, which is taken to be {target}")
        return sheet

    def _features(self, sheet: Sheet, warn: Warn) -> Tensor:
        for name in (it["name"] for it in self._agreement["features"]):
            if name not in sheet.columns:
                hint = suggestion(name, sheet.columns)
                cure = f"is it misspelt as {hint.removeprefix('did you mean ')}" if hint.endswith("?") else "add it"
                missing = f"{sheet.path}: has no column {name}, which the model reads; {cure}"
                raise InputError("\n".join([missing, *sheet.warnings]))  # A wrong code page may be the cause.
        for warning in sheet.warnings:
            warn(warning)
        check_new_rows(sheet, self._agreement, self._options, warn)
        return torch.from_numpy(encode_features(sheet, self._agreement, self._options))


def _options_of(config: Json) -> TableOptions:
    """Unlike a training's, the names under `columns` need not include the target and all that other options name."""
    names = validated(_Columns, {"columns": config.get("columns", [])}, ("--set",)).columns
    if twice := [name for name, count in Counter(map(plain, names)).items() if count > 1]:
        raise InputError(f"--set: columns: {twice[0]} is listed twice")
    return validated(TableOptions, config | {"columns": []}, ("--set",)).model_copy(update={"columns": names})
