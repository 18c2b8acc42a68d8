"""What a task provides so that its published model can be used on files: by `predict`, `evaluate` and `export`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.actions.curves import Curves
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.task import AgreeingTask

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Inputs:
    columns: list[tuple[str, list[Any]]]
    """What the result repeats of each row, under its title."""
    batches: Iterable[Tensor]
    kinds: dict[int, str] = field(default_factory=dict)
    """`number` or `date`, by the place of each column that the model reads as one."""
    blank: set[int] = field(default_factory=set)
    """The rows that hold nothing, and so get no prediction."""


class Drawable(nn.Module):
    """A metric object from whose tallies a report can draw."""

    def curves(self) -> Curves | None:
        raise NotImplementedError


class Reader:
    """Turns files into a model's input, and its scores into answers."""

    labels: list[str]
    """Empty if the model predicts a number."""
    shape: tuple[int, ...]
    """That of one sample."""
    positive: str | None = None
    """The label that recall and precision are for, if they are for one."""

    def inputs(self, path: Path, warn: Warn) -> Inputs:
        raise NotImplementedError

    def labelled(self, path: Path, warn: Warn) -> Iterable[tuple[Tensor, Tensor]]:
        raise NotImplementedError

    def preparation(self) -> Json:
        """How to make the model's input without Apodotiko: sentences under `steps`, and the figures that they name."""
        raise NotImplementedError

    def answers(self, scores: Tensor) -> Tensor:
        """A row of probabilities for each sample, or its one value in the target's units."""
        return scores.softmax(dim=1)

    def for_a_command(self, message: str) -> str:
        """An error or a warning, with cures that need no training's file."""
        return message

    def predict(self, model: nn.Module, batches: Iterable[Tensor], source: Path) -> tuple[list[Any], Tensor]:
        """Each sample's label or value, and the `answers` behind them."""
        with torch.no_grad():
            scores = torch.cat([model(batch) for batch in batches])
        if odd := int((~scores.isfinite().all(dim=1)).sum()):
            raise InputError(f"{source}: the model has no finite answer for {odd} rows; look for very large numbers")
        answers = self.answers(scores.double())
        if self.labels:
            return [self.labels[number] for number in scores.argmax(dim=1).tolist()], answers
        return answers.tolist(), answers


class PredictingTask(AgreeingTask):
    reading_options: tuple[str, ...] = ()
    """Those of its options that say how a file is read, and that may therefore differ from the training's."""

    def reader(self, reading: Json) -> Reader:
        """`reading` replaces some of `reading_options`."""
        raise NotImplementedError
