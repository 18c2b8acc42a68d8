"""The privacy that a training has spent.

Selection by score is not random sampling, so no amplification is claimed: with noise at the server every fold
counts against every client, and with noise at the clients every fit counts against its own.
"""

import math
from functools import lru_cache

from apodotiko.engine.state import State
from apodotiko.resources.learning import Privacy


@lru_cache(maxsize=4096)
def epsilon(privacy: Privacy, releases: int) -> float:
    """Exact: k Gaussian mechanisms compose into one whose noise is smaller by the root of k."""
    import dp_accounting  # It is an extra, and slow to import.

    if releases <= 0:
        return 0.0
    return float(dp_accounting.get_epsilon_gaussian(privacy.noise_multiplier / math.sqrt(releases), privacy.delta))


def counts_fits(state: State) -> bool:
    return state.spec.privacy is not None and state.spec.privacy.noise == "client"


def count_fit(state: State, client: str, change: int) -> None:
    if counts_fits(state):
        state.releases[client] = state.releases.get(client, 0) + change


def spent_epsilon(state: State) -> float | None:
    releases = max(state.releases.values(), default=0) if counts_fits(state) else state.rounds
    return epsilon(state.spec.privacy, releases) if state.spec.privacy else None


def may_release(state: State, client: str) -> bool:
    return _is_allowed(state, state.releases.get(client, 0) + 1)


def is_spent(state: State) -> bool:
    if not counts_fits(state):
        return not _is_allowed(state, state.rounds + 1)
    is_idle = state.clients and not (state.fits or state.updates or state.fold)
    return bool(is_idle) and not any(may_release(state, name) for name, it in state.clients.items() if it.samples != 0)


def _is_allowed(state: State, releases: int) -> bool:
    privacy = state.spec.privacy
    return privacy is None or privacy.max_epsilon is None or epsilon(privacy, releases) <= privacy.max_epsilon
