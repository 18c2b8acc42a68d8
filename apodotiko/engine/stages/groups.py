"""Secure aggregation: which updates are unmasked together, and what they weigh. Without it, nothing here has an effect.

The helper answers for a seed in one group only. So an update keeps its group from the first try at a fold on, and
leaves it only when the aggregator says that the helper was not asked, or did not answer for it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from apodotiko import limits
from apodotiko.engine.stages.quorum import TOO_FEW
from apodotiko.engine.state import Obstacle, State, Update
from apodotiko.engine.strategy import Strategy
from apodotiko.resources.training import TrainingSpec
from apodotiko.secure.masked import weight_of

UNAVAILABLE = "HelperUnavailable"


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


def with_groups(state: State, chosen: Sequence[Update]) -> list[Update]:
    """What to fold. The strategy's choice can neither break up a group nor be too small for one."""
    if not state.spec.secure_aggregation:
        return list(chosen)
    ids, least, waiting = {update.id for update in chosen}, state.spec.least_clients, state.training.updates
    wanted = [update for update in waiting if update.id in ids or update.group is not None]
    return _grouped(wanted, least) or _grouped(waiting, least)


def _grouped(updates: list[Update], least: int) -> list[Update]:
    """Each with its group. An update is left out if every group has its client already.

    The updates from one round stay among themselves if they are enough, so that their discount is exact. The others
    share a group, or if they are too few even for that, join the oldest.
    """
    by_round: dict[int, list[Update]] = defaultdict(list)
    for update in updates:
        if update.group is None:
            by_round[update.round].append(update)
    groups: list[dict[str, Update]] = []
    rest = [it for round in sorted(by_round) for it in _take_groups(by_round[round], least, groups)]
    for update in _take_groups(rest, least, groups):
        if home := next((group for group in groups if update.client not in group), None):
            home[update.client] = update
    members = [update for update in updates if update.group is not None]
    for whole in (list(group.values()) for group in groups):
        count = math.ceil(len(whole) / limits.largest_group(least))
        members += [replace(update, group=whole[at % count].id) for at, update in enumerate(whole)]
    return members


def _take_groups(updates: list[Update], least: int, groups: list[dict[str, Update]]) -> list[Update]:
    """Gives the updates that are left."""
    while len(group := {it.client: it for it in reversed(updates)}) >= least:
        groups.append(dict(reversed(group.items())))
        updates = [it for it in updates if group[it.client] is not it]
    return updates


def shared_weights(spec: TrainingSpec, strategy: Strategy, updates: list[Update], weights: list[float]) -> list[float]:
    """From the strategy's weights. A group has one discount: the mean of its members'."""
    if not spec.secure_aggregation:
        return weights
    most, discounts = max_weight(spec, strategy), defaultdict(list)
    by_samples = strategy.weighs_by_samples and not spec.privacy
    for update, weight in zip(updates, weights, strict=True):
        discounts[update.group].append(weight / update.samples if by_samples else weight)
    means = {group: math.fsum(each) / len(each) for group, each in discounts.items()}
    return [means[update.group] * weight_of(update.samples, most) for update in updates]
