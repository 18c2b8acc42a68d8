"""The evaluator reduces the clients' tallies, and computes the federation's metrics from them. It reads no test set."""

from typing import Any

from pydantic import Field

from apodotiko.actions.action import EvaluatorsAction, MetricValues, Product, Result, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.store import layout

TALLIES_PREFIX = "tallies/"


class MergeResult(Result):
    action: str = "merge"
    metrics: MetricValues = {}
    is_whole: bool = True
    """False if some client's tallies could not be used."""

    def figures(self) -> dict[str, Any]:
        return {"loss": self.metrics.get("loss")}


@registered
class Merge(EvaluatorsAction):
    name: str = "merge"
    tallies: dict[str, int] = Field({}, exclude=True)

    result_type = MergeResult

    def objects(self, assignment: Assignment) -> Objects:
        """What it writes is a tally too, for a merge in steps."""
        reads = {TALLIES_PREFIX + who: layout.tallies(id) for who, id in self.tallies.items()}
        return Objects(assignment.model_keys() | reads, {"tallies": (layout.tallies(assignment.id), 0)})

    def perform(self, workplace: Workplace) -> Product[MergeResult]:
        return workplace.merged_tallies()
