"""The evaluator reduces the clients' tallies, and computes the federation's metrics from them. It reads no test set."""

from typing import Any, Literal

from pydantic import Field

from apodotiko import limits
from apodotiko.actions.action import (
    EvaluatorsAction,
    MetricName,
    MetricValues,
    Product,
    Result,
    Whole,
    Workplace,
    registered,
)
from apodotiko.actions.curves import Curves
from apodotiko.actions.evaluate import HeldOut
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.secure.masked import Masking
from apodotiko.store import layout

TALLIES_PREFIX, MASKED_PREFIX = "tallies/", "masked/"
Absence = Literal["noMean", "noSum", "unusable", "undefined"]


class MergeResult(Result):
    action: str = "merge"
    metrics: MetricValues = {}
    is_whole: bool = True
    """False if some client's tallies could not be used."""
    samples: Whole = 0
    """Of all groups so far. This and the following are given only under masks."""
    absent: dict[MetricName, Absence] = Field({}, max_length=limits.METRICS)
    """The metrics, or metric objects, that have no figure."""
    left_out: dict[int, str] = {}
    """Why members of the group do not count, by their invocations."""
    helper_away: str = ""
    """Why nothing was merged. Asking again is harmless."""
    curves: Curves | None = None

    def figures(self) -> dict[str, Any]:
        return {"loss": self.metrics.get("loss")}


@registered
class Merge(EvaluatorsAction):
    name: str = "merge"
    tallies: dict[str, int] = Field({}, exclude=True)
    masked: list[int] = Field([], exclude=True)
    """The invocations whose masked tallies are one group."""
    group: Masking | None = None
    """That group as its helper is to hear of it."""
    split: HeldOut = "test"

    result_type = MergeResult

    def objects(self, assignment: Assignment) -> Objects:
        """What it writes is a tally too, for a merge in steps."""
        reads = {TALLIES_PREFIX + who: layout.tallies(id) for who, id in self.tallies.items()}
        reads |= {f"{MASKED_PREFIX}{id}": layout.tallies(id) for id in self.masked}
        return Objects(assignment.model_keys() | reads, {"tallies": (layout.tallies(assignment.id), 0)})

    def perform(self, workplace: Workplace) -> Product[MergeResult]:
        return workplace.merged_tallies()
