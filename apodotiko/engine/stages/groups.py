"""Secure aggregation: which updates are unmasked together, and what they weigh. Without it, nothing here has an effect.

The helper answers for a seed in one group only. So an update keeps its group from the first try at a fold on, and
leaves it only when the aggregator says that the helper was not asked, or did not answer for it.

A group comes from one cohort, whose members all get the same work. A straggler therefore needs company: a fold leaves
enough updates in line for it, or if it cannot spare them, waits for it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from apodotiko import limits
from apodotiko.actions.fit import FitResult
from apodotiko.engine import stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.stages.cohorts import Cohort, cohorts
from apodotiko.engine.stages.quorum import TOO_FEW, missing_clients
from apodotiko.engine.state import ClientState, Invocation, Obstacle, State, Update, Work
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.reductions.interface import GroupFigures
from apodotiko.resources.training import TrainingSpec

UNAVAILABLE = "HelperUnavailable"
_UNTOLD_SAMPLES = 1000
_FAILURES_TO_GO_WITHOUT = 2
_SAME_WORK = "spec.strategy: sizes each client's work, but under secureAggregation all of a round get the median"


def max_weight(spec: TrainingSpec, strategy: Strategy) -> int:
    """The sample count that the grid of masked changes is made for, or 1 if sample counts are ignored."""
    assert spec.secure_aggregation
    return spec.secure_aggregation.max_samples if strategy.weighs_by_samples and not spec.privacy else 1


def lacks_clients(state: State) -> Obstacle | None:
    if len(state.clients) >= (least := state.spec.least_clients):
        return None
    return Obstacle(
        TOO_FEW, f"spec.secureAggregation.minClients is {least}, and the fleet has {len(state.clients)} clients"
    )


def eligible(state: State, available: list[ClientState]) -> list[ClientState]:
    """A client has one update of a model in line, since two groups with it could be subtracted."""
    if not state.spec.secure_aggregation:
        return available
    taken = {it.client for it in _of_newest_model(state)}
    return [client for client in available if client.name not in taken]


def lacks_company(state: State, chosen: Sequence[ClientState]) -> bool:
    """Whether these had better wait for clients that are busy with an earlier model, than train in vain."""
    if not state.spec.secure_aggregation or cohorts(state)[state.model].size + len(chosen) >= state.spec.least_clients:
        return False
    return bool(state.fold) or any(fit.model != state.model and not fit.obstacle for fit in state.fits.values())


def lacks_fits(state: State) -> bool:
    return bool(state.spec.secure_aggregation) and not _of_newest_model(state)


def shared_work(bookkeeper: Bookkeeper, works: list[Work]) -> list[Work]:
    """Work is part of the setup that a group's members must share."""
    if not bookkeeper.state.spec.secure_aggregation or not works:
        return works
    middle = sorted(works, key=lambda it: (it.max_samples or math.inf, it.epochs or 0))[len(works) // 2]
    shared = next((it.work for it in _of_newest_model(bookkeeper.state)), middle)
    if any(it != shared for it in works):
        bookkeeper.warn_once("SameWork", _SAME_WORK)
    return [shared] * len(works)


def _of_newest_model(state: State) -> list[Invocation]:
    updates = (*state.training.updates, *(state.fold.updates if state.fold else ()))
    return [it for it in (*state.fits.values(), *(it.invocation for it in updates)) if it.model == state.model]


def as_seen(state: State, fit: Invocation, result: FitResult) -> FitResult:
    """A masked fit tells no figure. A strategy gets the mean size of the client's last group, and our own wait."""
    if not state.spec.secure_aggregation:
        return result
    client = state.clients.get(fit.client or "")
    samples = (client and client.samples) or _UNTOLD_SAMPLES
    return FitResult(
        samples=samples,
        trained_samples=fit.work.samples_of(samples * (fit.work.epochs or state.spec.local_training.epochs)),
        duration_seconds=min(max(fit.running_seconds(state.now), 0.001), limits.LONGEST_FIT_SECONDS),
        states_no_size=True,
    )


def waits_for_company(state: State, strategy: Strategy) -> bool:
    """Whether a round that would close has nothing to fold, and soon will."""
    if not state.spec.secure_aggregation or (_ready(state, strategy) and not missing_clients(state)):
        return False
    least = state.spec.least_clients
    for model, cohort in cohorts(state).items():
        coming = _coming(state, cohort)
        if coming and len(cohort.waiting) + (coming if model == state.model else 0) >= least:
            return True
    return False


def with_groups(state: State, strategy: Strategy, chosen: Sequence[Update]) -> list[Update]:
    """What to fold. The strategy's choice can neither break up a group nor be too small for one."""
    if not state.spec.secure_aggregation:
        return list(chosen)
    ready, ids = _ready(state, strategy), {update.id for update in chosen}
    ids |= {update.id for update in state.training.updates if update.group is not None}
    wanted = {update.group for update in ready if update.id in ids}
    return [it for it in ready if it.group in wanted or not wanted or stopping.is_last_round(state)]


def _ready(state: State, strategy: Strategy) -> list[Update]:
    """Each with its group."""
    round, least = Round(state), state.spec.least_clients
    deadline, oldest = strategy.deadline(round), round.number + 1 - strategy.max_staleness(round)
    may_wait = not stopping.is_last_round(state) and (deadline is None or round.now < deadline)
    ready = [update for update in state.training.updates if update.group is not None]
    for cohort in cohorts(state).values():
        members, coming = cohort.waiting, _coming(state, cohort)
        if may_wait and 0 < coming < least and cohort.running[0].round >= oldest:
            members = members[: coming - least]
        if len(members) >= least:
            count = math.ceil(len(members) / limits.largest_group(least))
            ready += [replace(update, group=members[at % count].id) for at, update in enumerate(members)]
    return ready


def _coming(state: State, cohort: Cohort) -> int:
    """Nobody waits for a client that is away, or keeps failing."""
    clients = (state.clients[fit.client or ""] for fit in cohort.running if not fit.obstacle)
    return sum(client.failures_in_a_row < _FAILURES_TO_GO_WITHOUT for client in clients)


def shared_weights(spec: TrainingSpec, updates: list[Update], weights: list[float]) -> list[float]:
    """From the strategy's weights for one sample. A group has one: the mean of its members'."""
    if not spec.secure_aggregation:
        return weights
    by_group = defaultdict(list)
    for update, weight in zip(updates, weights, strict=True):
        by_group[update.group].append(weight)
    means = {group: math.fsum(each) / len(each) for group, each in by_group.items()}
    return [means[update.group] for update in updates]


def as_summed(
    state: State, strategy: Strategy, kept: list[tuple[Update, float]], groups: list[GroupFigures]
) -> list[tuple[Update, float]]:
    """Gives each member, and its client, an equal share of what its group's sum has told."""
    group_of, summed = {id: group for group in groups for id in group.ids}, []
    for update, weight in kept:
        if group := group_of.get(update.id):
            mean = group.samples / len(group.ids)
            update = replace(update, samples=round(mean), loss=group.loss)
            weight *= mean if max_weight(state.spec, strategy) > 1 else 1
            if (client := state.clients.get(update.client)) and client.samples:
                client.samples = update.samples
        summed.append((update, weight))
    return summed
