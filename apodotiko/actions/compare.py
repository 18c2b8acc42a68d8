"""A client measures the federated model against one that it trains alone. Neither model is sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field

from apodotiko import limits
from apodotiko.actions.action import Action, MetricName, Product, Request, Result, Whole, Workplace, registered
from apodotiko.actions.evaluate import CountsPerSample
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.site_rules import DeclinedError, SiteRules
from apodotiko.actions.study import Study
from apodotiko.resources.training import Metric
from apodotiko.store import layout

NOT_MASKABLE = "spec.secureAggregation: a comparison is one client's own figures, which no mask can hide"


@dataclass(frozen=True, slots=True)
class Estimate:
    value: float
    low: float | None = None
    high: float | None = None
    """The ends of a 95% interval, if there is one."""


@dataclass(frozen=True, slots=True)
class Compared:
    """One metric on a client's held-out samples, of the federated model and of one that the client trained alone."""

    federated: Estimate
    alone: Estimate
    difference: Estimate
    """Federated minus alone."""


class CompareResult(Result):
    action: str = "compare"
    compared: dict[MetricName, Compared] = Field({}, max_length=limits.METRICS)
    samples: Whole = 0
    """The held-out ones."""
    trained_samples: Whole = 0
    """Those of one epoch."""
    counts_per_sample: CountsPerSample = {}
    alone_rounds: Whole = 0
    duration_seconds: float = 0.0

    def figures(self) -> dict[str, Any]:
        return self.model_dump(include={"samples", "trained_samples", "duration_seconds"})


@registered
class Compare(Action):
    name: str = "compare"
    rounds: int = Field(ge=1, le=10_000_000)
    metric: Metric
    """Picks the best of the rounds."""
    chooses_on: Literal["validation", "test"] = "test"
    first_model: int | None = Field(None, exclude=True)
    """The training's, from which the client trains alone."""

    result_type = CompareResult
    trains = True

    def objects(self, assignment: Assignment) -> Objects:
        first = {"first": layout.model(self.first_model)} if self.first_model else {}
        return Objects(assignment.model_keys() | first)

    def perform(self, workplace: Workplace) -> Product[CompareResult]:
        return workplace.comparison(self.rounds, self.metric)

    def bounded(self, request: Request, site: SiteRules) -> Self:
        return self.model_copy(update={"rounds": min(self.rounds, site.most_epochs // request.local.epochs)})

    def objections(self, request: Request) -> Iterator[DeclinedError]:
        if request.privacy:
            yield DeclinedError("privacy", "figures of a model that was trained alone would carry no noise")

    def exposure(self, request: Request) -> str | None:
        return NOT_MASKABLE if request.masking else None

    def departures(self, request: Request, study: Study) -> Iterator[str]:
        if not study.may_compare:
            yield "comparison with training alone"

    def release(self, exact: Product[CompareResult], request: Request, site: SiteRules) -> Product[CompareResult]:
        told = exact.result
        assert told
        site.require_enough(told.samples, told.trained_samples)
        compared = {
            name: it
            for name, it in told.compared.items()
            if site.has_enough_behind(told.samples, told.counts_per_sample.get(name, 1))
        }
        result = CompareResult(
            compared=compared,
            samples=told.samples,
            trained_samples=told.trained_samples,
            alone_rounds=told.alone_rounds,
        )
        return Product(result)
