"""The privacy that a training has spent. How a budget for each person is divided is in `allowance`.

Selection by score is not random sampling, so no amplification is claimed: with noise at the server every fold
counts against every client, and with noise at the clients every fit counts against its own.
"""

import math
from bisect import bisect_left
from functools import lru_cache

from apodotiko.accountant import whole_client_epsilon
from apodotiko.engine import allowance
from apodotiko.engine.state import Invocation, State
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.errors import counted
from apodotiko.resources.learning import Privacy

DROWNED = "NoiseDrownsSignal"


@lru_cache(maxsize=4096)
def epsilon(privacy: Privacy, releases: int) -> float:
    assert privacy.noise_multiplier
    return whole_client_epsilon(privacy.noise_multiplier, releases, privacy.delta)


def counts_fits(state: State) -> bool:
    return state.spec.privacy is not None and not state.spec.privacy.of_whole_clients("server")


def charge(state: State, invocation: Invocation, change: int) -> None:
    """1 as it is opened, and -1 if its data was certainly not read."""
    if not invocation.is_fit:
        allowance.count(state, invocation.client, invocation.action, change)
    elif counts_fits(state) and invocation.client:
        state.releases[invocation.client] = state.releases.get(invocation.client, 0) + change


def spent_epsilon(state: State) -> float | None:
    if state.spec.epsilon:
        return allowance.spent_epsilon(state)
    releases = max(state.releases.values(), default=0) if counts_fits(state) else state.rounds
    return epsilon(state.spec.privacy, releases) if state.spec.privacy else None


def may_release(state: State, client: str) -> bool:
    if state.spec.epsilon:
        return allowance.can_afford(state, client, "fit")
    return _is_allowed(state, state.releases.get(client, 0) + 1)


def allows_round(state: State, round: int) -> bool:
    """With noise at the clients, each has a budget of its own, and no round is known to be the last."""
    return counts_fits(state) or _is_allowed(state, round)


def is_spent(state: State) -> bool:
    if not counts_fits(state):
        return not _is_allowed(state, state.rounds + 1)
    if state.spec.least_clients:
        spent = {name for name in state.clients if not may_release(state, name)}
        able = {name for name, it in state.clients.items() if it.samples != 0} - spent
        able.update(update.client for update in state.training.updates)
        return bool(spent) and not (state.fits or state.fold) and len(able) < state.spec.least_clients
    if state.spec.epsilon and _only_the_absent_can_pay(state):
        return True
    is_idle = state.clients and not (state.fits or state.training.updates or state.fold)
    return bool(is_idle) and not any(may_release(state, name) for name, it in state.clients.items() if it.samples != 0)


def _only_the_absent_can_pay(state: State) -> bool:
    """To wait for them would put at risk a model that is all but done."""
    if state.fold or state.training.updates or not all(fit.obstacle for fit in state.fits.values()):
        return False
    able = [it for name, it in state.clients.items() if it.busy or may_release(state, name)]
    return len(able) < len(state.clients) and all(it.was_folded and it.tries_away for it in able)


def drowned_signal(state: State, strategy: Strategy) -> str | None:
    """A warning, if the noise of the whole training outweighs the most that its updates could add up to.

    A fold's mean change is at most clipNorm long, and those of T folds at most T times that. The noise is drawn anew
    for every parameter and every fold, so its length grows with the root of both.
    """
    privacy, round, parameters = state.spec.privacy, Round(state), state.preparing.traits.parameters
    if not (privacy and privacy.clip_norm and privacy.noise_multiplier) or parameters <= 0 or not round.size:
        return None
    updates, rounds = strategy.expected_updates(round), state.spec.stop.max_rounds
    releases = bisect_left(range(1, rounds + 1), True, key=lambda count: not _is_allowed(state, count))
    rounds = max(1, min(rounds, releases * len(state.clients) // round.size if counts_fits(state) else releases))
    deviation = privacy.noise_multiplier * privacy.clip_norm / (math.sqrt(updates) if counts_fits(state) else updates)
    ratio = deviation * math.sqrt(parameters) / privacy.clip_norm
    excess = ratio / math.sqrt(rounds)
    if excess <= 1:
        return None
    needed = math.ceil(updates * excess ** (2 if counts_fits(state) else 1))
    return (
        f"spec.privacy: the noise is likely to drown the signal. With {counted(updates, 'update')} in a fold, each of "
        f"{parameters:,} parameters gets noise of {deviation:.3g}. That is {ratio:,.1f} times as long as the "
        f"longest mean update, and still {excess:,.1f} times over {rounds:,} rounds. To draw level takes about "
        f"{needed:,} updates in a fold, a noiseMultiplier of {privacy.noise_multiplier / excess:.2g}, or fewer "
        "trainable parameters"
    )


def _is_allowed(state: State, releases: int) -> bool:
    privacy = state.spec.privacy
    return privacy is None or privacy.max_epsilon is None or epsilon(privacy, releases) <= privacy.max_epsilon
