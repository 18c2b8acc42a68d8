"""A client or the evaluator measures a model on held-out samples."""

from typing import Annotated, Any, Literal

from pydantic import Field

from apodotiko import limits
from apodotiko.actions.action import (
    Action,
    MetricName,
    MetricValues,
    Product,
    Request,
    Result,
    Whole,
    Workplace,
    registered,
)
from apodotiko.actions.curves import Curves
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.site_rules import SiteRules
from apodotiko.counts import Counts
from apodotiko.store import layout
from apodotiko.transport.tensors import MEANS_PREFIX, Arrays, Header

CountsPerSample = Annotated[dict[MetricName, Annotated[float, Field(gt=0)]], Field(max_length=limits.METRICS)]
"""For a metric that is a mean over other things than samples, such as tokens: how many a sample has."""
HeldOut = Literal["validation", "test", "training"]
"""A regression holds nothing out unless it is told to, and is then measured on its training rows."""
MOST_LOSS = 4.0
"""Under a budget, a person's loss counts up to this."""


class EvaluateResult(Result):
    action: str = "evaluate"
    samples: Whole = 0
    metrics: MetricValues = {}
    not_finite: list[MetricName] = Field([], max_length=limits.METRICS)
    """The metrics that `metrics` lacks because they are NaN or infinite."""
    no_means: list[MetricName] = Field([], max_length=limits.METRICS)
    """The metrics whose value on several clients' samples is not the weighted mean of the clients' values."""
    counts_per_sample: CountsPerSample = {}
    has_tallies: bool = False
    tallied: list[MetricName] = Field([], max_length=limits.METRICS)
    """The metrics that the tallies stand for. `metrics` has this client's own values of them."""
    counts: Counts | None = None
    """Under a budget, in place of all else."""
    is_masked: bool = False
    """Its tallies hold everything, under a mask."""
    curves: Curves | None = None
    """Of a central test set."""

    def figures(self) -> dict[str, Any]:
        return {"samples": self.samples, "loss": self.metrics.get("loss")}


@registered
class Evaluate(Action):
    name: str = "evaluate"
    split: HeldOut = "test"
    shares_tallies: bool = False
    """It may write the states of its metric objects, for the evaluator to merge."""

    result_type = EvaluateResult
    performer = "either"

    @property
    def samples(self) -> Literal["train", "validation", "test"]:
        return "train" if self.split == "training" else self.split

    def objects(self, assignment: Assignment) -> Objects:
        writes = {"tallies": (layout.tallies(assignment.id), 0)} if self.shares_tallies else {}
        return Objects(assignment.model_keys(), writes)

    def perform(self, workplace: Workplace) -> Product[EvaluateResult]:
        if workplace.task.is_private:
            return Product(EvaluateResult(), counts=workplace.held_out_counts())
        return workplace.measures(self.shares_tallies)

    def of_noisy(self, counts: Counts | None) -> Product[EvaluateResult]:
        return Product(EvaluateResult(counts=counts))

    def masked_object(self, request: Request) -> str | None:
        """Under a budget, its counts have noise already."""
        return "tallies" if request.masking and request.client and not request.is_private else None

    def exposure(self, request: Request) -> str | None:
        if self.masked_object(request) and not self.shares_tallies:
            return "spec.secureAggregation: a client's evaluation leaves only under a mask, as its tallies"
        return None

    def without_approval(self, request: Request) -> Product[EvaluateResult] | None:
        """With noise for whole clients, the fits need no approval, so the training can do without one."""
        return (
            _no_test_set("awaits approval: this site evaluates only an approved study")
            if request.client_noise
            else None
        )

    def release(self, exact: Product[EvaluateResult], request: Request, site: SiteRules) -> Product[EvaluateResult]:
        told = exact.result
        assert told
        if self.masked_object(request):
            return _to_mask(told, exact.arrays, site)
        if told.samples < site.least_samples:
            return _no_test_set(f"policy.leastCount: {site.too_few}")
        named = {*told.metrics, *told.not_finite, *told.no_means}
        allowed = {it for it in named if site.has_enough_behind(told.samples, told.counts_per_sample.get(it, 1))}
        metrics = {name: value for name, value in told.metrics.items() if name in allowed}
        result = EvaluateResult(
            samples=told.samples,
            metrics=metrics,
            not_finite=[name for name in told.not_finite if name in allowed],
            no_means=[name for name in told.no_means if name in allowed],
            counts_per_sample={name: count for name, count in told.counts_per_sample.items() if name in metrics},
        )
        if not told.has_tallies:
            return Product(result)
        tallies = exact.arrays["tallies"]
        withheld = {MEANS_PREFIX + name for name in named - allowed}
        header = Header([slot for slot in tallies.header.slots if slot.name not in withheld], {})
        result = result.model_copy(update={"has_tallies": True, "tallied": told.tallied})
        return Product(result, {"tallies": Arrays(header, tallies.values)})


def _to_mask(told: EvaluateResult, arrays: dict[str, Arrays], site: SiteRules) -> Product[EvaluateResult]:
    """A metric with too few samples behind it goes as one that is not finite, which spoils the group's sum of it."""
    site.require_enough(told.samples)
    few = [it for it in told.metrics if not site.has_enough_behind(told.samples, told.counts_per_sample.get(it, 1))]
    metrics = {name: value for name, value in told.metrics.items() if name not in few}
    return Product(told.model_copy(update={"metrics": metrics, "not_finite": [*told.not_finite, *few]}), arrays)


def _no_test_set(why: str) -> Product[EvaluateResult]:
    """A refusal would make a training wait for its evaluation."""
    return Product(EvaluateResult(), message=why)
