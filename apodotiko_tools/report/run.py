"""A stored run, and the paper's measures of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from apodotiko.driver.by_client import by_client, current_figures
from apodotiko.driver.formats import Checkpoint, Entry, Observed, read_checkpoint, read_entries
from apodotiko.engine.events import Began
from apodotiko.engine.figures import choosing_metric
from apodotiko.engine.records import EvaluationRecord, InvocationRecord, WarningRecord
from apodotiko.engine.state import Evaluated, Model
from apodotiko.engine.stopping import meets_target
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.resources.training import Metric
from apodotiko.store.interface import Store
from apodotiko_tools.local.workspace import IDENTITY, store_in
from apodotiko_tools.report.findings import findings_in

T = TypeVar("T")


@dataclass(frozen=True)
class Measures:
    """Up to the target if it was reached, and else of the whole run."""

    reached: bool
    seconds: float
    cost_usd: float
    rounds: int
    best: float | None
    """The published model's figure, if there is one."""
    cold_start_ratio: float
    selection_bias: int


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    checkpoint: Checkpoint
    entries: list[Entry]
    findings: Json | None = None
    """Of a finished exact model."""
    task_warnings: Sequence[str] = ()
    """On a cluster, in their own words."""

    @property
    def is_simulated(self) -> bool:
        return self.checkpoint.simulation is not None

    @property
    def metric(self) -> Metric:
        return choosing_metric(self.checkpoint.state)

    @property
    def is_finished(self) -> bool:
        return self.checkpoint.state.phase == "Succeeded"

    @property
    def figures(self) -> Evaluated | None:
        return current_figures(self.checkpoint.state)

    @cached_property
    def by_client(self) -> Json:
        return by_client(self.checkpoint.state, lists_all=True).as_json()

    def records(self, kind: type[T]) -> list[T]:
        return [entry for entry in self.entries if isinstance(entry, kind)]

    def fits(self) -> list[InvocationRecord]:
        return [it for it in self.records(InvocationRecord) if it.action == "fit" and it.outcome != "busy"]

    def current(self, kind: type[T]) -> list[T]:
        """Those since the data or the task last changed, or since an exact model was last begun."""

        def is_a_change(entry: Entry) -> bool:
            if self.checkpoint.state.steps:
                return isinstance(entry, InvocationRecord) and entry.action == "initialize"
            return isinstance(entry, WarningRecord) and entry.reason == "InputsChanged"

        changes = (number for number, it in enumerate(self.entries) if is_a_change(it))
        return [entry for entry in self.entries[max(changes, default=0) :] if isinstance(entry, kind)]

    @property
    def has_curve(self) -> bool:
        return any(self.metric.name in (*it.metrics, *it.unpooled) for it in self.current(EvaluationRecord))

    def curve(self) -> list[EvaluationRecord]:
        name = self.metric.name
        return [it for it in self.current(EvaluationRecord) if name in it.metrics]

    def measures(self) -> Measures:
        state, metric = self.checkpoint.state, self.metric
        whole = [it for it in self.current(EvaluationRecord) if it.is_confirmed and (it.round or not state.rounds)]
        hit = next((it for it in whole if meets_target(state.spec.stop, _as_evaluated(it))), None)
        before = self.entries[: self.entries.index(hit)] if hit else self.entries
        begun = {it.event.id for it in before if isinstance(it, Observed) and isinstance(it.event, Began)}
        fits = [fit for fit in self.fits() if fit.id in begun]
        by_client = Counter(fit.client for fit in fits)
        counts = [by_client[name] for name in state.clients] or [0]
        result = self.figures if self.is_finished else None
        return Measures(
            reached=hit is not None,
            seconds=hit.seconds if hit else state.seconds,
            cost_usd=hit.cost_usd if hit else state.totals.cost_usd,
            rounds=hit.round if hit else state.rounds,
            best=result.metrics.get(metric.name) if result else None,
            cold_start_ratio=sum(fit.cold for fit in fits) / max(1, len(fits)),
            selection_bias=max(counts) - min(counts),
        )


def _as_evaluated(record: EvaluationRecord) -> Evaluated:
    return Evaluated(Model(0, record.round), record.metrics, split=record.split, unpooled=record.unpooled)


def load_run(folder: Path, store: Store | None = None) -> StoredRun:
    """With a `store`, the folder is only the run's name."""
    store = store or store_in(folder)
    stored = read_checkpoint(store)
    if stored is None:
        raise InputError(f"{folder}: has no checkpoint yet")
    state = stored[0].state
    findings = findings_in(store) if state.phase == "Succeeded" and state.documents else None
    return StoredRun(folder, stored[0], read_entries(store, stored[0]), findings)


def load_runs(folders: list[Path]) -> list[StoredRun]:
    """Each folder is a run, or holds runs."""
    found: dict[Path, Path] = {}
    for folder in folders:
        inside = [] if (folder / IDENTITY).exists() else sorted(it.parent for it in folder.glob(f"*/{IDENTITY}"))
        inside.sort(key=lambda run: not run.name.startswith("fedavg"))  # Speed-ups are against the first.
        found |= {run.resolve(): run for run in inside or [folder]}
    return [load_run(folder) for folder in found.values()]
