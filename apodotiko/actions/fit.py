"""A client works on the round's model, as the training's algorithm says, and uploads its update."""

import math
from typing import Any

from pydantic import Field

from apodotiko.actions.action import Action, Product, Request, Result, Whole, Workplace, registered
from apodotiko.actions.objects import Assignment, Objects
from apodotiko.actions.opening import Opening
from apodotiko.actions.site_rules import DeclinedError, SiteRules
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
    """`samples` is a site's default stand-in, which says nothing of its data."""
    model_bytes: Whole = 0
    """Of the round's model with the frozen tensors that fits have changed; 0 if there are none."""

    def figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("samples", "trained_samples", "duration_seconds", "loss")}

    def weight(self) -> int:
        return self.samples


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

    def release(self, exact: Product[FitResult], request: Request, site: SiteRules) -> Product[FitResult]:
        if (told := exact.result) is None:
            return Product(None)
        rules, samples = site.release, site.stated(told.samples)
        is_enough = min(told.samples, told.trained_samples) >= rules.least_count
        # Noise without a budget hides nothing, since the caller can make it faint or average it away.
        if not is_enough and not site.has_budget:
            raise DeclinedError("release.leastCount", site.too_few)
        stated = samples_trained(request.local.epochs * samples, self.max_samples)
        rounded_seconds = 2.0 ** math.ceil(math.log2(max(1.0, told.duration_seconds)))
        opening = told.opening if is_enough else None
        result = FitResult(
            samples=samples,
            trained_samples=told.trained_samples if rules.counts else stated,
            duration_seconds=told.duration_seconds if rules.durations else rounded_seconds,
            loss=told.loss if rules.metrics and is_enough else None,
            opening=opening if opening and opening.may_leave(told.trained_samples, rules) else None,
            states_no_size=site.states_no_size,
            model_bytes=told.model_bytes,
        )
        names = ["control", "update"] if self.control_variates else ["update"]
        return Product(result, {name: exact.arrays[name] for name in names})
