"""A published model together with what reads its kind of input."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.transport import shards
from apodotiko.transport.tensors import TASK_KEY
from apodotiko_client.evaluation.measuring import evaluate
from apodotiko_client.model.model_files import read_metadata
from apodotiko_tools.inference.published import load
from apodotiko_tools.local.options import Say


@dataclass(frozen=True)
class Inputs:
    columns: list[tuple[str, list[Any]]]
    """What the result repeats of each row, under its title."""
    batches: Iterable[Tensor]
    kinds: dict[int, str] = field(default_factory=dict)
    """`number` or `date`, by the place of each column that the model reads as one."""
    blank: set[int] = field(default_factory=set)
    """The rows that hold nothing, and so get no prediction."""


class Reader(Protocol):
    labels: list[str]
    """Empty if the model predicts a number."""
    positive: str | None
    """The label that recall and precision are for, if they are for one."""
    shape: tuple[int, ...]
    """That of one sample."""

    def inputs(self, path: Path, warn: Say) -> Inputs: ...

    def labelled(self, path: Path, warn: Say) -> Iterator[tuple[Tensor, Tensor]]: ...

    def answers(self, scores: Tensor) -> Tensor:
        """A row of probabilities for each sample, or its one value in the target's units."""

    def preparation(self) -> Json:
        """How to make the model's input without Apodotiko: sentences under `steps`, and the figures that they name."""


@dataclass(frozen=True)
class Predictions:
    titles: list[str]
    columns: list[list[Any]]
    """Text, numbers, and None where there is no prediction."""
    kinds: dict[int, str]
    """`number` or `date`, by the place of each column whose text stands for one."""

    def rows(self) -> Iterator[tuple[Any, ...]]:
        return zip(*self.columns, strict=True)


class Predictor:
    def __init__(self, path: Path, reading: Json | None = None) -> None:
        """`path` is a model or a run's folder. `reading` replaces options that say how a table's file is read."""
        self.path = path
        if path.is_dir():
            self.path = path / (shards.INDEX if (path / shards.INDEX).exists() else layout.PUBLISHED_MODEL)
        self._task, self.model = load(self.path)
        self.task_name = read_metadata(self.path, str(self.path))[TASK_KEY]
        self.reader = _reader_of(self._task, self.task_name, reading or {})

    def predict(self, path: Path, warn: Say) -> Predictions:
        reader = self._reader_for(path)
        inputs, labels = reader.inputs(path, warn), reader.labels
        with torch.no_grad():
            scores = torch.cat([self.model(batch) for batch in inputs.batches])
            answers = reader.answers(scores.double())
        if odd := int((~scores.isfinite().all(dim=1)).sum()):
            raise InputError(f"{path}: the model has no finite answer for {odd} rows; look for very large numbers")
        added: Json = {"prediction": answers.flatten().tolist()}
        if labels:
            added = {"prediction": [labels[number] for number in scores.argmax(dim=1).tolist()]}
            chances = answers.round(decimals=6).T.tolist()
            added |= {f"probability of {label}": it for label, it in zip(labels, chances, strict=True)}
        for column in added.values():
            for row in inputs.blank:
                column[row] = None
        titles = [title for title, _ in inputs.columns]
        for title in added:
            while title.casefold() in map(str.casefold, titles):  # The file may be an earlier result.
                title = f"new {title}"
            titles.append(title)
        return Predictions(titles, [*(cells for _, cells in inputs.columns), *added.values()], inputs.kinds)

    def evaluate(self, path: Path, warn: Say) -> tuple[int, dict[str, float]]:
        """The number of rows that have a label, and the same metrics as the training reports."""
        batches = ((batch, len(batch[0])) for batch in self._reader_for(path).labelled(path, warn))
        reply = evaluate(self._task, self.model, batches).reply
        for warning in reply.warnings:
            warn(warning)
        return reply.samples, reply.metrics

    def _reader_for(self, path: Path) -> Reader:
        if self.reader is None:
            cure = "only table and images have files that this command can read; in Python, use apodotiko.load"
            raise InputError(f"{self.path} is a model of the task {self.task_name}, and {cure}")
        if not path.exists():
            raise InputError(f"{path} does not exist")
        return self.reader


def _reader_of(task: Any, name: str, reading: Json) -> Reader | None:
    if name == "table":
        from apodotiko_tools.inference.tables import TableReader

        return TableReader(task, reading)
    if reading:
        raise InputError(f"--set: is for tables, and this is a model of the task {name}")
    if name == "images":
        from apodotiko_tools.inference.photos import PhotoReader

        return PhotoReader(task)
    return None
