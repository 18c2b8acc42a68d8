"""A client works on the round's model, as the training's algorithm says, and uploads its update."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field

from apodotiko.actions.action import Action, Product, Request, Result, Whole, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.opening import Opening
from apodotiko.actions.site_rules import DeclinedError, SiteRules
from apodotiko.actions.study import Study
from apodotiko.counts import Counts
from apodotiko.reductions.encodings import Encoding
from apodotiko.store import layout


def samples_trained(in_all_epochs: int, max_samples: int | None) -> int:
    return min(max_samples or in_all_epochs, in_all_epochs)


class FitResult(Result):
    action: str = "fit"
    samples: Whole = 0
    trained_samples: Whole = 0
    """Over all epochs."""
    duration_seconds: float = 0.0
    loss: float | None = None
    opening: Opening | None = None
    states_no_size: bool = False
    """Under noise or masks, `samples` is a stand-in, which says nothing of the data."""
    model_bytes: Whole = 0
    """Of the round's model with the frozen tensors that fits have changed; 0 if there are none."""

    def figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("samples", "trained_samples", "duration_seconds", "loss")}


@registered
class Fit(Action):
    name: str = "fit"
    max_samples: int | None = Field(None, ge=0)
    proximal_mu: float = 0.0
    encoding: Encoding = "weights"
    control_variates: bool = False
    state_to: Whole | None = None
    """What the state that this fit writes will be called."""
    control_from: int | None = Field(None, exclude=True)

    result_type = FitResult
    trains = True
    contribution = "update"

    def objects(self, assignment: Assignment) -> Objects:
        id, sizes = assignment.id, assignment.sizes
        reads, writes = assignment.model_keys(), {"update": (layout.update(id), sizes.model)}
        if self.state_to:
            writes["state"] = layout.client_state(id, assignment.client), sizes.local_layers
        if self.control_variates:
            writes["control"] = layout.control(id), sizes.model
        if self.control_variates and self.control_from:
            reads["control"] = layout.control(self.control_from)
        return Objects(reads, writes)

    def perform(self, workplace: Workplace) -> Product[FitResult]:
        return workplace.update()

    def of_noisy(self, counts: Counts | None) -> Product[FitResult]:
        return Product(FitResult(samples=1, trained_samples=1, duration_seconds=1.0, states_no_size=True))

    def exposure(self, request: Request) -> str | None:
        if request.charge and (self.encoding == "weights" or self.control_variates):
            return "spec.privacy: noise needs changes to be sent, and no control variates"
        if request.masking and self.control_variates:
            return "spec.secureAggregation: the strategy's control variates would leave without a mask"
        if request.masking and self.encoding != "deltas":
            return "spec.secureAggregation: a mask needs exact changes to be sent"
        return None

    def contribution_encoding(self) -> Encoding:
        return self.encoding

    def next_state(self) -> int | None:
        return self.state_to

    def departures(self, request: Request, study: Study) -> Iterator[str]:
        if self.control_variates and not study.control_variates:
            yield "control variates"
        if request.model_round > study.most_rounds:
            yield "round"
        if not study.varies_fits and self.max_samples:
            yield "limit on samples"
        if not study.varies_fits and self.proximal_mu not in (0, study.proximal_mu):
            yield "proximal term"

    def release(self, exact: Product[FitResult], request: Request, site: SiteRules) -> Product[FitResult]:
        if (told := exact.result) is None:
            return Product(None)
        site.require_enough(told.samples, told.trained_samples)
        if exact.objection:
            cure = "spec.secureAggregation would lift this rule, since only the sum over all sites is then seen"
            cure = "leave spec.task.config.siteEffects out, which shows this site's sums" if request.masking else cure
            raise DeclinedError("leastCount", f"{exact.objection}; {cure}")
        opening = told.opening
        result = FitResult(
            samples=told.samples,
            trained_samples=told.trained_samples,
            duration_seconds=told.duration_seconds,
            loss=told.loss,
            opening=opening if opening and opening.may_leave(told.trained_samples, site.least_samples) else None,
            model_bytes=told.model_bytes,
        )
        names = ["control", "update"] if self.control_variates else ["update"]
        return Product(result, {name: exact.arrays[name] for name in names})
