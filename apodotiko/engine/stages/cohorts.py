"""Under secure aggregation, only fits that began from the same model can be unmasked together. They form a cohort."""

from collections import defaultdict
from dataclasses import dataclass, field

from apodotiko.engine import budget, stopping
from apodotiko.engine.state import Invocation, Model, State, Update


@dataclass
class Cohort:
    waiting: list[Update] = field(default_factory=list)
    """Its updates that have no group yet, one for each client, in the order of their arrival."""
    running: list[Invocation] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.waiting) + len(self.running)


def cohorts(state: State) -> dict[Model | None, Cohort]:
    found: dict[Model | None, Cohort] = defaultdict(Cohort)
    for update in {(it.invocation.model, it.client): it for it in state.training.updates if it.group is None}.values():
        found[update.invocation.model].waiting.append(update)
    for fit in state.fits.values():
        found[fit.model].running.append(fit)
    return found


def in_line(state: State) -> list[Update]:
    """The updates that count towards the next fold's quorum. Only the newest model's cohort can still get members.

    The last round waits for that one, since a client that must count may have its only update there.
    """
    updates, least = state.training.updates, state.spec.least_clients
    if not state.spec.secure_aggregation:
        return updates
    has_group = any(it.group is not None for it in updates) or any(
        len(it.waiting) >= least for it in cohorts(state).values()
    )
    if has_group and (budget.counts_fits(state) or not stopping.is_last_round(state)):
        return updates
    return [it for it in updates if it.invocation.model == state.model]


def incomplete(state: State) -> set[int]:
    """The updates of earlier models that are too few for a group as yet."""
    if not state.spec.secure_aggregation:
        return set()
    earlier = (it for model, it in cohorts(state).items() if model != state.model)
    return {update.id for it in earlier if len(it.waiting) < state.spec.least_clients for update in it.waiting}


def stranded(state: State) -> list[Update]:
    """The updates of earlier models that can never have a group."""
    if not state.spec.secure_aggregation:
        return []
    earlier = (it for model, it in cohorts(state).items() if model != state.model)
    return [update for it in earlier if it.size < state.spec.least_clients for update in it.waiting]
