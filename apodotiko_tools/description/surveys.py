"""Gets a training's surveys: from its store, or by beginning it on this machine and stopping before the first fit.

So `describe` asks nothing of a client that a training does not ask, and a site's policy and log cover both alike. For
groups or survival curves it runs a whole training, whose model is a description.
"""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile
from pathlib import Path

from pydantic import TypeAdapter

from apodotiko import limits
from apodotiko.driver.formats import SEGMENTS, Checkpoint, Entry, decode, read_checkpoint
from apodotiko.engine.records import InvocationRecord, WarningRecord
from apodotiko.errors import ApodotikoError, InputError, MissingObjectError
from apodotiko.json_type import Json
from apodotiko.resources.loader import Plan
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.store.interface import Store
from apodotiko.tasks.outlines import outlines
from apodotiko.tasks.summaries import ColumnSummary, SurveySummary
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.runner import SurveyIsOver, run_locally
from apodotiko_tools.report.findings import findings_in


@dataclass
class Surveys:
    training: str
    target: str
    answered: dict[str, dict[str, ColumnSummary]] = field(default_factory=dict)
    """Each client's columns."""
    silent: dict[str, str] = field(default_factory=dict)
    """Why the others have none."""
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    """Why the training could not begin."""
    readings: dict[str, str] = field(default_factory=dict)
    questions: str = ""
    dictionary: str = ""
    is_beyond_budget: bool = False
    """The training has a privacy budget, and these are exact all the same."""
    groups: Json | None = None
    """The findings of a description."""


async def survey_now(plan: Plan, options: RunOptions, by: str | None = None, time: str | None = None) -> Surveys:
    task = plan.training.spec.task
    _summary_of(task.name)
    trial = plan.changed(store=None, suspend=False, initialModel=None, mlflow=None, continueFrom=None)
    as_description = outlines()[task.name].as_description
    if (by or time) and not as_description:
        raise InputError(f"--by and --time: are for tables, and the task is {task.name}")
    if config := as_description and as_description(task.config, by, time):
        unused = dict.fromkeys(("stop", "localTraining", "serverStep", "evaluation", "robustness"))
        trial = trial.changed(task={"name": task.name, "config": config}, **unused)
    has_budget = bool(plan.training.spec.epsilon)
    if has_budget and any(it.site or it.url for it in plan.clients.values()):
        cure = "to ask the sites for them, describe a copy without spec.privacy, which each site must approve"
        raise InputError(f"spec.privacy.epsilon: does not cover the exact figures that describe shows; {cure}")
    if has_budget or config:
        trial = trial.changed(privacy=None)
    with tempfile.TemporaryDirectory() as folder:
        with suppress(SurveyIsOver):
            await run_locally(trial, replace(options, out=Path(folder)), only_survey=not config)
        return replace(stored_surveys(FolderStore(Path(folder, "store"))), is_beyond_budget=has_budget)


def stored_surveys(store: Store) -> Surveys:
    stored = read_checkpoint(store)
    if stored is None:
        raise ApodotikoError("the training has not begun, so its clients are not surveyed yet")
    checkpoint, task = stored[0], stored[0].state.spec.task
    summary, state = _summary_of(task.name), checkpoint.state
    if state.spec.epsilon:
        cure = "to see exact figures of data on this machine, give the training's file"
        raise InputError(f"{checkpoint.name} has spec.privacy.epsilon, so its clients sent only noisy counts; {cure}")
    surveys = Surveys(checkpoint.name, summary.target(task.config))
    latest: dict[str, InvocationRecord] = {}
    for entry in _first_entries(store, checkpoint):
        if isinstance(entry, InvocationRecord) and entry.action == "survey" and entry.client:
            latest[entry.client] = entry
        elif isinstance(entry, WarningRecord) and entry.reason == "Data":
            surveys.warnings.append(entry.message)
    summaries: dict[str, SurveySummary] = {}
    for client in sorted({*state.clients, *latest}):
        record = latest.get(client)
        if record is None or record.outcome != "answered":
            absent = "it was not surveyed" if state.model else "it has not answered"
            waits_for = "" if state.model or client not in state.clients else state.clients[client].waits_for
            surveys.silent[client] = waits_for or (record and record.message) or absent
            continue
        try:
            summaries[client] = summary_in(_content(store, layout.survey(record.id)), summary, task.config)
        except MissingObjectError:
            surveys.silent[client] = "the release that began this training did not keep its survey"
        except InputError as error:
            surveys.silent[client] = str(error)
    review = summary.reviewed(summaries, task.config)
    surveys.answered, surveys.readings, surveys.dictionary = review.columns, review.readings, review.dictionary
    if not state.model:
        surveys.failure, surveys.questions = state.message if state.phase == "Failed" else None, review.questions
    if state.steps and state.steps.measured_on is None and state.model:
        surveys.groups = findings_in(store) if state.phase == "Succeeded" else None
        surveys.failure = state.message if state.phase == "Failed" else None
    return surveys


def questions_in(store: Store) -> str:
    """The lines that would settle what a failed training asks about its data, if it asks anything."""
    with suppress(ApodotikoError):
        return stored_surveys(store).questions
    return ""


def _summary_of(task: str) -> type[SurveySummary]:
    known = {name: it.summary for name, it in outlines().items() if it.summary}
    if task not in known:
        raise InputError(f"spec.task.name: only the data of {' and '.join(known)} can be described, and this is {task}")
    return known[task]


def _first_entries(store: Store, checkpoint: Checkpoint) -> Iterator[Entry]:
    """Up to the first fit, so that a long training costs no more than a short one."""
    keys = map(layout.records, range(checkpoint.segment))
    sealed = (it for key in keys for it in decode(SEGMENTS, store.read(key)[0], store.location(key)).entries)
    entries = chain(sealed, checkpoint.entries)
    return takewhile(lambda it: not (isinstance(it, InvocationRecord) and it.action == "fit"), entries)


def _content(store: Store, key: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:  # Through the disk, since its size is the client's choice.
        store.download(key, path := Path(folder, "survey"))
        if path.stat().st_size > limits.SURVEY_BYTES:
            raise InputError(f"its survey is larger than {limits.SURVEY_BYTES} bytes")
        return path.read_bytes()


def summary_in(content: bytes, summary: type[SurveySummary], config: Json) -> SurveySummary:
    found = decode(TypeAdapter(summary), content, "its survey")
    found.as_columns(config)  # It says why, if there is nothing to show.
    return found
