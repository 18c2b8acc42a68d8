"""A published model together with what reads its kind of input."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.tasks.prediction import PredictingTask, Reader, Warn
from apodotiko.transport import shards
from apodotiko.transport.tensors import TASK_KEY
from apodotiko_client.evaluation.measuring import evaluate
from apodotiko_client.model.model_files import read_metadata
from apodotiko_tools.inference.published import load
from apodotiko_tools.inference.sheets import Predictions


class Predictor:
    def __init__(self, path: Path, reading: Json | None = None) -> None:
        """`path` is a model or a run's folder. `reading` replaces options that say how a file is read."""
        self.path = path
        if path.is_dir():
            self.path = path / (shards.INDEX if (path / shards.INDEX).exists() else layout.PUBLISHED_MODEL)
        self._task, self.model = load(self.path)
        self.task_name = read_metadata(self.path, str(self.path))[TASK_KEY]
        can_read = isinstance(self._task, PredictingTask)
        known = self._task.reading_options if can_read else ()
        if unknown := [name for name in reading or {} if name not in known]:
            hint = suggestion(unknown[0], known) if known else f"the task {self.task_name} has none"
            raise InputError(f"--set: {unknown[0][:63]} is not an option for reading a file; {hint}")
        self.reader: Reader | None = self._task.reader(reading or {}) if can_read else None

    def predict(self, path: Path, warn: Warn) -> Predictions:
        with self._reading(path) as reader:
            inputs = reader.inputs(path, lambda message: warn(reader.for_a_command(message)))
            predictions, answers = reader.predict(self.model, inputs.batches, path)
        added = {"prediction": predictions}
        for number, label in enumerate(reader.labels):
            added[f"probability of {label}"] = answers[:, number].round(decimals=6).tolist()
        unanswered = inputs.blank | {row for row, it in enumerate(predictions) if it is None}
        for column in added.values():
            for row in unanswered:
                column[row] = None
        titles = [title for title, _ in inputs.columns]
        taken = set(map(str.casefold, titles))
        for title in added:
            while title.casefold() in taken:  # The file may be an earlier result.
                title = f"new {title}"
            titles.append(title)
        return Predictions(titles, [*(cells for _, cells in inputs.columns), *added.values()], inputs.kinds)

    def evaluate(self, path: Path, warn: Warn) -> tuple[int, dict[str, float]]:
        """The number of rows that have a label, and the same metrics as the training reports."""
        with self._reading(path) as reader:
            batches = reader.labelled(path, lambda message: warn(reader.for_a_command(message)))
        measured = evaluate(self._task, self.model, ((batch, len(batch[0])) for batch in batches))
        for warning in measured.warnings:
            warn(warning)
        assert measured.result
        return measured.result.samples, measured.result.metrics

    @contextmanager
    def _reading(self, path: Path) -> Iterator[Reader]:
        if self.reader is None:
            cure = "which has no files that this command can read; in Python, use apodotiko.load"
            raise InputError(f"{self.path} is a model of the task {self.task_name}, {cure}")
        if not path.exists():
            raise InputError(f"{path} does not exist")
        try:
            yield self.reader
        except InputError as error:
            raise InputError(self.reader.for_a_command(str(error))) from None
