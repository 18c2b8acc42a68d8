"""Runs that differ only by seed, as one row each, with speed-ups."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from statistics import median

from apodotiko_tools.report.run import StoredRun

_HEADINGS = ("Run", "Reached", "Time", "USD", "Speed-up", "Rounds", "Best", "Cold starts", "Call gap")


@dataclass(frozen=True)
class Row:
    """Medians over the seeds. Time and cost are None where the median run missed its target."""

    label: str
    runs: int
    reached: int | None
    seconds: float | None
    seconds_range: tuple[float, float] | None
    cost_usd: float | None
    cost_range: tuple[float, float] | None
    rounds: float
    best: float | None
    cold_start_ratio: float
    selection_bias: float
    speed_up: float | None = None
    unfinished: int = 0
    """How many of the runs were stopped or have failed. They count as not having reached the end."""


def grouped(runs: list[StoredRun]) -> dict[str, list[StoredRun]]:
    groups: dict[str, list[StoredRun]] = {}
    for run in runs:
        checkpoint = run.checkpoint
        # A simulation starts no pod, so the aggregator's do not matter to it, and their defaults differ by release.
        ignored = ("seed", "aggregator") if run.is_simulated else ("seed",)
        fields = {name: it for name, it in checkpoint.state.spec.manifest().items() if name not in ignored}
        setting = checkpoint.name, fields, (checkpoint.simulation or {}).get("profile")
        groups.setdefault(repr(setting), []).append(run)
    several = len({run.checkpoint.name for run in runs}) > 1
    mixed = len({run.is_simulated for run in runs}) > 1
    specs = [run.checkpoint.state.spec for run in runs]
    without_step = {spec.strategy.name for spec in specs if not spec.server_step}

    def label(run: StoredRun) -> str:
        spec = run.checkpoint.state.spec
        name = spec.strategy.name + "+step" * bool(spec.server_step and spec.strategy.name in without_step)
        kind = " (simulated)" if run.is_simulated else " (real)"
        return f"{run.checkpoint.name}: " * several + name + kind * mixed

    counts = Counter(label(group[0]) for group in groups.values())
    return {
        label(first) + f" [{first.folder}]" * (counts[label(first)] > 1): [first, *rest]
        for first, *rest in groups.values()
    }


def compare_runs(groups: dict[str, list[StoredRun]]) -> list[Row]:
    """A speed-up is against the first row with the same task, target and kind of clock."""
    rows, baselines = [], dict[str, Row]()
    for label, group in groups.items():
        row, first = _row(label, group), group[0]
        baseline = baselines.setdefault(repr((first.checkpoint.state.spec.task, first.metric, first.is_simulated)), row)
        comparable = row.reached is not None and row.seconds and baseline.seconds
        rows.append(replace(row, speed_up=(baseline.seconds or 0) / (row.seconds or 1)) if comparable else row)
    return rows


def _row(label: str, runs: list[StoredRun]) -> Row:
    measures, has_target = [run.measures() for run in runs], runs[0].metric.target is not None
    counted = [it for it, run in zip(measures, runs, strict=True) if (it.reached if has_target else run.is_finished)]
    missed = [math.inf] * (len(measures) - len(counted))
    times, bests = [it.seconds for it in counted], [it.best for it in measures if it.best is not None]
    costs = [it.cost_usd for it in counted]
    seconds, cost = median(times + missed), median(costs + missed)
    return Row(
        label=label,
        runs=len(runs),
        reached=len(counted) if has_target else None,
        seconds=seconds if seconds < math.inf else None,
        seconds_range=(min(times), max(times)) if len(times) > 1 else None,
        cost_usd=cost if cost < math.inf else None,
        cost_range=(min(costs), max(costs)) if len(costs) > 1 else None,
        rounds=median(it.rounds for it in measures),
        best=median(bests) if bests else None,
        cold_start_ratio=median(it.cold_start_ratio for it in measures),
        selection_bias=median(it.selection_bias for it in measures),
        unfinished=sum(not run.is_finished for run in runs),
    )


def as_table(rows: list[Row]) -> list[list[str]]:
    return [list(_HEADINGS), *map(_cells, rows)]


def _cells(row: Row) -> list[str]:
    unit, size = ("min", 60) if (row.seconds or 0) >= 120 else ("s", 1)
    spread = " ({:,.1f} to {:,.1f})".format(*(it / size for it in row.seconds_range)) if row.seconds_range else ""
    unfinished = " (unfinished)" if row.unfinished == row.runs else f" ({row.unfinished} of {row.runs} unfinished)"
    missed = "-" if row.unfinished else "not reached"
    return [
        row.label + unfinished * bool(row.unfinished),
        "no target" if row.reached is None else f"{row.reached} of {row.runs}",
        missed if row.seconds is None else f"{row.seconds / size:,.1f} {unit}{spread}",
        "-" if row.cost_usd is None else f"{row.cost_usd:,.{2 if row.cost_usd >= 1 else 4}f}",
        "-" if row.speed_up is None else f"{row.speed_up:.2f}x",
        f"{row.rounds:g}",
        "-" if row.best is None else f"{row.best:.4g}",
        f"{row.cold_start_ratio:.0%}",
        f"{row.selection_bias:g}",
    ]
