"""A stored run, and the paper's measures of it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from apodotiko.driver.formats import Checkpoint, Entry, Observed, read_checkpoint, read_entries
from apodotiko.engine.events import Began
from apodotiko.engine.records import EvaluationRecord, InvocationRecord
from apodotiko.engine.stopping import watched_metric
from apodotiko.errors import InputError
from apodotiko.resources.training import Metric
from apodotiko_tools.local.workspace import IDENTITY, store_in

T = TypeVar("T")


@dataclass(frozen=True)
class Measures:
    """Up to the target if it was reached, and else of the whole run."""

    reached: bool
    seconds: float
    cost_usd: float
    rounds: int
    best: float | None
    cold_start_ratio: float
    selection_bias: int


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    checkpoint: Checkpoint
    entries: list[Entry]

    @property
    def is_simulated(self) -> bool:
        return self.checkpoint.simulation is not None

    @property
    def metric(self) -> Metric:
        state = self.checkpoint.state
        return watched_metric(state.spec.stop, state.best.metrics if state.best else {})

    def records(self, kind: type[T]) -> list[T]:
        return [entry for entry in self.entries if isinstance(entry, kind)]

    def fits(self) -> list[InvocationRecord]:
        return [it for it in self.records(InvocationRecord) if it.action == "fit" and it.outcome != "busy"]

    def curve(self) -> list[EvaluationRecord]:
        name = self.metric.name
        return [it for it in self.records(EvaluationRecord) if name in it.metrics]

    def measures(self) -> Measures:
        state, metric, curve = self.checkpoint.state, self.metric, self.curve()
        target, sign = metric.target, 1 if metric.goal == "maximize" else -1
        whole = [it for it in curve if it.is_confirmed and (it.round or not state.rounds)]
        hit = next((it for it in whole if target is not None and sign * it.metrics[metric.name] >= sign * target), None)
        before = self.entries[: self.entries.index(hit)] if hit else self.entries
        begun = {it.event.id for it in before if isinstance(it, Observed) and isinstance(it.event, Began)}
        fits = [fit for fit in self.fits() if fit.id in begun]
        by_client = Counter(fit.client for fit in fits)
        counts = [by_client[name] for name in state.clients] or [0]
        values = [it.metrics[metric.name] for it in ([hit] if hit else curve)]
        return Measures(
            reached=hit is not None,
            seconds=hit.seconds if hit else state.seconds,
            cost_usd=hit.cost_usd if hit else state.totals.cost_usd,
            rounds=hit.round if hit else state.rounds,
            best=max(values, key=lambda value: sign * value, default=None),
            cold_start_ratio=sum(fit.cold for fit in fits) / max(1, len(fits)),
            selection_bias=max(counts) - min(counts),
        )


def load_run(folder: Path) -> StoredRun:
    store = store_in(folder)
    stored = read_checkpoint(store)
    if stored is None:
        raise InputError(f"{folder}: has no checkpoint yet")
    return StoredRun(folder, stored[0], read_entries(store, stored[0]))


def load_runs(folders: list[Path]) -> list[StoredRun]:
    """Each folder is a run, or holds runs."""
    found: dict[Path, Path] = {}
    for folder in folders:
        inside = [] if (folder / IDENTITY).exists() else sorted(it.parent for it in folder.glob(f"*/{IDENTITY}"))
        inside.sort(key=lambda run: not run.name.startswith("fedavg"))  # Speed-ups are against the first.
        found |= {run.resolve(): run for run in inside or [folder]}
    return [load_run(folder) for folder in found.values()]
