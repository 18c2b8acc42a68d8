"""What MLflow is told of a training, as pure functions of its checkpoint and records.

Many people can read a tracking server, so it gets no client's name or figure, and no text that could quote a cell.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from apodotiko.driver.formats import Entry
from apodotiko.engine.budget import spent_epsilon
from apodotiko.engine.figures import chosen_on, published_figures
from apodotiko.engine.records import EvaluationRecord, RoundRecord
from apodotiko.engine.state import State
from apodotiko.errors import redact
from apodotiko.tasks.outlines import outlines

# These say where a training runs, and not how it learns. A pod's template can also hold secrets in its variables.
_NOT_PARAMETERS: dict[str, Any] = dict.fromkeys(
    (
        "client_pools",
        "client_selector",
        "aggregator",
        "store",
        "mlflow",
        "suspend",
        "deletion_policy",
        "continue_from",
        "ttl_seconds_after_finished",
    ),
    True,
) | {"evaluation": {"template"}}
_KEY_CHARACTERS = 230
_VALUE_CHARACTERS = 500


@dataclass(frozen=True)
class MetricPoint:
    key: str
    value: float
    step: int
    seconds: float
    """On the training's clock, so that a point which is sent twice is the same point."""


def parameters(state: State) -> dict[str, str]:
    spec = state.spec.model_dump(mode="json", exclude_none=True, exclude=_NOT_PARAMETERS)
    if outline := outlines().get(state.spec.task.name):
        for option in outline.quoting_options:
            spec["task"].get("config", {}).pop(option, None)
    return {_key(name): redact(value)[:_VALUE_CHARACTERS] for name, value in _flat(spec)}


def curve_figures(record: EvaluationRecord) -> dict[str, float]:
    """A plain name is that of a figure on the test set."""
    prefix = f"{record.split}/" * (record.split != "test")
    return {prefix + name: value for name, value in record.metrics.items()}


def points(entry: Entry) -> list[MetricPoint]:
    match entry:
        case EvaluationRecord():
            figures = curve_figures(entry) | {"training/seconds": entry.seconds, "training/cost_usd": entry.cost_usd}
            return _points(figures, entry.round, entry.seconds)
        case RoundRecord() if entry.updates:
            figures = {
                "round/updates": len(entry.updates),
                "round/mean_staleness": fmean(update.staleness for update in entry.updates),
                "round/seconds": entry.folded_at - entry.opened_at,
            }
            return _points(figures, entry.round, entry.folded_at)
    return []


def published_points(state: State) -> list[MetricPoint]:
    """The published model is the best one, so its figures need not be the last of their curves."""
    if state.phase != "Succeeded" or (published := published_figures(state)) is None:
        return []
    figures = published.metrics | {"round": published.model.round}
    if (epsilon := spent_epsilon(state)) is not None:
        figures["epsilon"] = epsilon
    return _points({f"published/{name}": value for name, value in figures.items()}, state.rounds, state.seconds)


def tags(state: State) -> dict[str, str]:
    said = {"clients": str(len(state.clients)), "stopReason": state.reason, "chosenOn": chosen_on(state) or ""}
    return {f"apodotiko.{name}": value for name, value in said.items()}


def _points(figures: Mapping[str, float], step: int, seconds: float) -> list[MetricPoint]:
    return [MetricPoint(_key(name), value, step, seconds) for name, value in figures.items() if math.isfinite(value)]


def _flat(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value if isinstance(value, str) else json.dumps(value)


def _key(name: str) -> str:
    """MLflow refuses a whole batch for one name with another character, or one that is not a plain path."""
    parts = re.sub(r"[^-\w./ ]", "_", name[:_KEY_CHARACTERS], flags=re.ASCII).split("/")
    return "/".join(re.sub(r"^\.|^$", "_", part) for part in parts)
