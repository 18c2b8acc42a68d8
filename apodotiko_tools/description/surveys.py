"""Gets a training's surveys: from its store, or by beginning it on this machine and stopping before the first fit.

So `describe` asks nothing of a client that a training does not ask, and a site's policy and log cover both alike. A
survey comes from a party that is not trusted, and is checked before it is used.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, TypeAdapter, model_validator

from apodotiko import limits
from apodotiko.driver.formats import SEGMENTS, Checkpoint, Entry, decode, read_checkpoint
from apodotiko.engine.records import InvocationRecord, WarningRecord
from apodotiko.errors import ApodotikoError, InputError, MissingObjectError
from apodotiko.resources.loader import Plan
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.store.interface import Store
from apodotiko.tasks.folders import plain
from apodotiko.tasks.options import options as task_options
from apodotiko.tasks.table.options import TableOptions
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.runner import run_locally
from apodotiko_tools.local.surveying import SurveyIsOver

_PHOTOS_COLUMN = "class"
Count = Annotated[int, Field(ge=0, le=limits.SAMPLES)]
Number = Annotated[float, Field(gt=-1e150, lt=1e150)]


class Histogram(BaseModel):
    edges: list[Number] = Field(max_length=1000)
    counts: list[Annotated[Count, Field(gt=0)]]

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if len(self.counts) != len(self.edges) + 1 or any(low >= high for low, high in pairwise(self.edges)):
            raise ValueError("its bins are out of order")
        return self


class Column(BaseModel):
    """All that a client withholds is absent."""

    kind: str = Field(max_length=20)
    missing: Count = 0
    count: Count = 0
    mean: Number = 0
    variance: float = Field(0, ge=0, lt=1e300)
    values: dict[str, Count] = {}
    histogram: Histogram | None = None


class _TableSurvey(BaseModel):
    columns: dict[str, Column]


class _PhotoSurvey(BaseModel):
    labels: list[str]
    counts: dict[str, Count] = {}


@dataclass
class Surveys:
    training: str
    target: str
    answered: dict[str, dict[str, Column]] = field(default_factory=dict)
    """Each client's columns."""
    silent: dict[str, str] = field(default_factory=dict)
    """Why the others have none."""
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    """Why the training could not begin."""


async def survey_now(plan: Plan, options: RunOptions) -> Surveys:
    _require_surveying_task(plan.training.spec.task.name)
    trial = plan.changed(store=None, suspend=False, initialModel=None, mlflow=None, continueFrom=None)
    with tempfile.TemporaryDirectory() as folder:
        with suppress(SurveyIsOver):
            await run_locally(trial, replace(options, out=Path(folder)), only_survey=True)
        return stored_surveys(FolderStore(Path(folder, "store")))


def stored_surveys(store: Store) -> Surveys:
    stored = read_checkpoint(store)
    if stored is None:
        raise ApodotikoError("the training has not begun, so its clients are not surveyed yet")
    checkpoint, task = stored[0], stored[0].state.spec.task
    _require_surveying_task(task.name)
    target = plain(str(task.config.get("target", ""))) if task.name == "table" else _PHOTOS_COLUMN
    surveys, state = Surveys(checkpoint.name, target), checkpoint.state
    latest: dict[str, InvocationRecord] = {}
    for entry in _first_entries(store, checkpoint):
        if isinstance(entry, InvocationRecord) and entry.action == "survey" and entry.client:
            latest[entry.client] = entry
        elif isinstance(entry, WarningRecord) and entry.reason == "Data":
            surveys.warnings.append(entry.message)
    for client in sorted({*state.clients, *latest}):
        record = latest.get(client)
        if record is None or record.outcome != "answered":
            absent = "it was not surveyed" if state.model else "it has not answered"
            surveys.silent[client] = (record and record.message) or absent
            continue
        try:
            surveys.answered[client] = columns_of(_content(store, layout.survey(record.id)), task.name)
        except MissingObjectError:
            surveys.silent[client] = "the release that began this training did not keep its survey"
        except InputError as error:
            surveys.silent[client] = str(error)
    if task.name == "table" and task.config.get("map") and surveys.answered:
        _apply_mapping(surveys, task.config)
    if state.phase == "Failed" and not state.model:
        surveys.failure = state.message
    return surveys


def _apply_mapping(surveys: Surveys, config: Mapping[str, Any]) -> None:
    """So that labels and categories are those that the model learns."""
    from apodotiko.tasks.table.categories import mapping_of  # It needs Arrow, which nothing else here does.

    given = task_options(TableOptions, config)
    for name in given.named_columns["map"]:
        mapping = mapping_of(name, given)
        for column in (columns[name] for columns in surveys.answered.values() if name in columns):
            merged = Counter[str]()
            for value, count in column.values.items():
                merged[mapping.get(value, value)] += count
            column.missing += merged.pop("", 0)
            column.values = dict(merged)


def _require_surveying_task(name: str) -> None:
    if name not in ("table", "images"):
        raise InputError(f"spec.task.name: only the data of table and images can be described, and this is {name}")


def _first_entries(store: Store, checkpoint: Checkpoint) -> Iterator[Entry]:
    """Up to the first fit, so that a long training costs no more than a short one."""
    keys = map(layout.records, range(checkpoint.segment))
    sealed = (decode(SEGMENTS, store.read(key)[0], store.location(key)).entries for key in keys)
    for entries in (sealed, [checkpoint.entries]):
        for entry in (entry for segment in entries for entry in segment):
            if isinstance(entry, InvocationRecord) and entry.action == "fit":
                return
            yield entry


def _content(store: Store, key: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:  # Through the disk, since its size is the client's choice.
        store.download(key, path := Path(folder, "survey"))
        if path.stat().st_size > limits.SURVEY_BYTES:
            raise InputError(f"its survey is larger than {limits.SURVEY_BYTES} bytes")
        return path.read_bytes()


def columns_of(content: bytes, task: str) -> dict[str, Column]:
    if task == "table":
        return decode(TypeAdapter(_TableSurvey), content, "its survey").columns
    photos = decode(TypeAdapter(_PhotoSurvey), content, "its survey")
    if not photos.counts:
        raise InputError(f"it gives no counts, and names the classes {', '.join(photos.labels) or 'of no photo'}")
    return {_PHOTOS_COLUMN: Column(kind="text", values=photos.counts)}
