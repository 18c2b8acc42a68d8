"""Live progress, one line for each thing worth knowing."""

import time
from collections.abc import Container

from apodotiko.driver.journal import Journal
from apodotiko.engine.records import (
    ComparisonRecord,
    DropRecord,
    EvaluationRecord,
    InvocationRecord,
    Record,
    WarningRecord,
)
from apodotiko.engine.state import Obstacle
from apodotiko.errors import StoreError, counted
from apodotiko_tools.local.exports import open_exports
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.wording import figures_text, noise_text, ranges_of

_HEARTBEAT_SECONDS = 15
_STORE_PATIENCE_SECONDS = 300
_WORKER_STORE_PATIENCE_SECONDS = 20
_REPEATED_WARNINGS = 3


def _compared(record: ComparisonRecord) -> str:
    if not record.metrics:
        return f"not compared with training alone: {record.message}"
    names = [name for name in ("accuracy", "auc", "mae") if name in record.metrics] or sorted(record.metrics)[:1]
    pairs = {name: record.metrics[name] for name in names}
    return "; ".join(
        f"{name} {it.federated.value:.4f} federated, {it.alone.value:.4f} alone" for name, it in pairs.items()
    )


class Progress:
    def __init__(self, journal: Journal, options: RunOptions, sites: Container[str] = ()) -> None:
        self._sites = sites
        self._state, self._say, self._exports = journal.state, options.say, open_exports(journal, options)
        self._said_at = time.monotonic()
        self._warnings: dict[str, int] = {}
        self._said_wait: Obstacle | None = None

    def committed(self, records: list[Record]) -> None:
        state = self._state
        for record in records:
            match record:
                case EvaluationRecord():
                    for export in self._exports:
                        export([record])
                    figures = figures_text(record.metrics, ranges_of(record.unpooled), record.split)
                    if record.margins:
                        figures += f"  {noise_text(record.margins)}"
                    elif not record.is_confirmed:
                        figures += "  some clients only"
                    self._line(
                        f"round {record.round:>4}  {figures}  {record.seconds:,.0f} s  "
                        f"${record.cost_usd:.4f}  {counted(state.totals.invocations, 'invocation')}"
                    )
                case InvocationRecord(action="compare"):
                    pass  # Its ComparisonRecord follows.
                case InvocationRecord(outcome="store") if (
                    record.client not in self._sites and self._has_waited_enough()
                ):
                    raise StoreError(f"{record.message}; the same command resumes once that is mended")
                case InvocationRecord(action="fit", outcome="error" | "fatal" | "timeout" | "store"):
                    self._warn(record.message, f"{record.client}: {record.message}")
                case InvocationRecord(outcome="declined" | "unreachable"):
                    self._warn(f"{record.client}: {record.message}", f"{record.client}: {record.message}")
                case ComparisonRecord():
                    self._line(f"{record.client}: {_compared(record)}")
                case DropRecord(reason="rejected"):
                    self._warn(record.message, f"{record.client}: its update was rejected: {record.message}")
                case WarningRecord(reason="SurveyMissed"):
                    self._warn(f"survey of {record.message}", f"no survey from {record.message}")
                case WarningRecord():
                    self._warn(record.message, record.message)
        if state.training.fold_waits_for and state.training.fold_waits_for != self._said_wait:
            self._said_wait = state.training.fold_waits_for
            self._warn(self._said_wait.message, self._said_wait.message)
        if time.monotonic() - self._said_at > _HEARTBEAT_SECONDS and state.fits:
            arrived = counted(len(state.training.updates), "update")
            self._line(f"round {state.rounds + 1:>4}  {arrived} in, {len(state.fits)} to come")

    def store_trouble(self, error: StoreError | None, seconds: float) -> None:
        """A disk does not empty itself, but a server may come back."""
        if error and (error.reason == "DiskFault" or seconds > _STORE_PATIENCE_SECONDS):
            raise StoreError(f"{error}; the same command resumes once that is mended")
        if error:
            self._warn(str(error), f"{error}; trying again")

    def _has_waited_enough(self) -> bool:
        """For a worker that cannot use the store. The engine would wait for a day, with the user at the terminal."""
        outage = self._state.outage
        return outage is not None and outage.seconds > _WORKER_STORE_PATIENCE_SECONDS

    def _warn(self, cause: str, line: str) -> None:
        if len(self._warnings) > 1000:
            self._warnings.clear()
        self._warnings[cause] = self._warnings.get(cause, 0) + 1
        if self._warnings[cause] <= _REPEATED_WARNINGS:
            self._line(f"warning: {line}")

    def _line(self, line: str) -> None:
        self._said_at = time.monotonic()
        self._say(line)
