"""Every hospital counts, or the training fails.

Among a few distinct sites, a model that lacks one is not the model that was asked for. So a round waits where it would
otherwise shut such a client out. A large fleet is sampled by design, and there no round waits.
"""

from apodotiko.engine import budget, declines, outage, stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.stages import cohorts
from apodotiko.engine.stages.quorum import HOPELESS_FAILURES, named
from apodotiko.engine.state import ClientState, Obstacle, State, Update
from apodotiko.engine.strategy import LARGE_FLEET

AWAITED = "ClientAwaited"
_MOST_DISTINCT_SITES = 100
# Data may depend on the round, so a client that has none yet gets more tries.
_HOPELESS_EMPTY_ROUNDS = 10
_WAY_ON = "or set spec.requireEveryClient: false to go on without"


def requires_everyone(state: State) -> bool:
    spec, fleet = state.spec, len(state.clients)
    if spec.require_every_client is not None:
        return spec.require_every_client
    are_distinct = all(pool.count <= 1 for pool in spec.client_pools)
    return fleet < LARGE_FLEET or (fleet <= _MOST_DISTINCT_SITES and are_distinct)


def uncounted(state: State) -> list[ClientState]:
    """The clients that must count, and have not."""
    return [it for it in state.clients.values() if not it.was_folded] if requires_everyone(state) else []


def awaited(bookkeeper: Bookkeeper, max_staleness: int) -> list[ClientState]:
    """Those without whom the open round must not close. Fails the training if one of them will never deliver."""
    state = bookkeeper.state
    if not requires_everyone(state):
        return []
    is_last = stopping.is_last_round(state)
    too_few = cohorts.incomplete(state) if is_last else set()
    present = {update.client for update in state.training.updates if update.id not in too_few}
    missing = [client for client in uncounted(state) if client.name not in present]
    if hopeless := [client for client in missing if _is_hopeless(state, client, is_last)]:
        _fail(bookkeeper, hopeless, "mend that")
        return []
    # One more round would make these fits too stale.
    oldest = state.rounds + 1 - max_staleness
    last_chance = {fit.client for fit in state.fits.values() if fit.round <= oldest and not fit.obstacle}
    late = [it for it in state.clients.values() if it.name in last_chance and _is_falling_behind(it)]
    if missing and (is_last or _would_end(state)):
        late += [it for it in missing if is_last or not it.empty_in_a_row]
    return late


def needs_every_approval(state: State) -> bool:
    return requires_everyone(state) or state.preparing.traits.waits_for_all


def held_for_approval(state: State, closes: bool) -> Obstacle | None:
    """A site approves a study with the others in it, so a round does not go on while one has yet to approve."""
    fits = state.fits.values()
    if not needs_every_approval(state) or not (closes or all(fit.obstacle for fit in fits)):
        return None
    waiting = [(fit.client, fit.obstacle) for fit in fits if fit.client and declines.awaits_approval(fit.obstacle)]
    if not waiting or not (obstacle := waiting[0][1]):
        return None
    outage.note(state, obstacle, waiting[0][0])
    return wait_for([state.clients[name] for name, _ in waiting])


def wait_for(clients: list[ClientState]) -> Obstacle:
    cause = next((f"; {it.name}: {why}" for it in clients if (why := it.waits_for or it.last_error)), "")
    return Obstacle(AWAITED, f"the round waits for {named(it.name for it in clients)}, so that all count{cause}")


def with_first_updates(state: State, chosen: list[Update]) -> list[Update]:
    """A strategy may keep an update for a later fold, but after the last round there is none."""
    if not stopping.is_last_round(state):
        return chosen
    names = {client.name for client in uncounted(state)} - {update.client for update in chosen}
    return chosen + [update for update in state.training.updates if update.client in names]


def conclude(bookkeeper: Bookkeeper) -> None:
    """As the training ends. Some limits, such as time and money, leave no room to wait."""
    state = bookkeeper.state
    if missing := uncounted(state):
        _fail(bookkeeper, missing, f"{state.message}, so extend spec.stop")
    elif absent := sum(not client.was_folded for client in state.clients.values()):
        state.message += f"; {absent} of {len(state.clients)} clients never counted"


def _is_falling_behind(client: ClientState) -> bool:
    """A client that is away or keeps failing is no reason to hold up the others before the end."""
    is_shut_out = client.stale_in_a_row > 0 or not client.was_folded
    return is_shut_out and not (client.tries_away or client.failures_in_a_row)


def _would_end(state: State) -> bool:
    """If no client were missing."""
    best, stop = state.best, state.spec.stop
    if best is None or not state.rounds:
        return False
    is_out_of_patience = stop.patience_rounds is not None and state.rounds - best.model.round >= stop.patience_rounds
    return is_out_of_patience or stopping.meets_target(stop, best)


def _is_hopeless(state: State, client: ClientState, is_last_round: bool) -> bool:
    return not client.busy and (
        client.failures_in_a_row >= HOPELESS_FAILURES
        or client.empty_in_a_row >= _HOPELESS_EMPTY_ROUNDS
        or (is_last_round and client.samples == 0 and client.sits_out_through_round > state.rounds)
        or (budget.counts_fits(state) and not budget.may_release(state, client.name))
    )


def _fail(bookkeeper: Bookkeeper, clients: list[ClientState], cure: str) -> None:
    first = clients[0]
    untried = "no update of it came in time" if first.invocations else "it was never selected"
    empty = "it has no training samples, as when the few that it has are all held out"
    cause = empty if first.empty_in_a_row else first.last_error or first.waits_for or untried
    lacking = f"the model has learned nothing from {named(it.name for it in clients)}"
    bookkeeper.fail("ClientNeverCounted", f"{lacking}; {cure}, {_WAY_ON}; {first.name}: {cause}")
