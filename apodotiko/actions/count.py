"""A client counts its training samples, from which the simulator works out how long its fits take."""

from collections.abc import Iterator

from apodotiko.actions.action import Action, Product, Request, Result, Whole, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.site_rules import DeclinedError, SiteRules


class CountResult(Result):
    action: str = "count"
    samples: Whole = 0


@registered
class Count(Action):
    name: str = "count"

    result_type = CountResult

    def objects(self, assignment: Assignment) -> Objects:
        return Objects(assignment.model_keys())

    def perform(self, workplace: Workplace) -> Product[CountResult]:
        return Product(CountResult(samples=workplace.training_samples()))

    def objections(self, request: Request) -> Iterator[DeclinedError]:
        if request.masking:
            yield DeclinedError("privacy", "spec.secureAggregation: the count would leave without a mask")

    def release(self, exact: Product[CountResult], request: Request, site: SiteRules) -> Product[CountResult]:
        assert exact.result
        site.require_enough(exact.result.samples)
        return Product(CountResult(samples=exact.result.samples))
