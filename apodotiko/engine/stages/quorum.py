"""A reduction may need more clients than the strategy waits for: enough for a masked group, or all for an exact sum."""

from collections.abc import Callable, Iterable

from apodotiko.engine import budget
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.stages import cohorts
from apodotiko.engine.state import ClientState, Obstacle, State, Update
from apodotiko.engine.strategy import Round, Strategy

TOO_SMALL, TOO_FEW = "GroupTooSmall", "TooFewClients"
HOPELESS_FAILURES = 5
_NAMED_CLIENTS = 5


class Everyone(Strategy):
    """Takes the place of the training's strategy where a sum needs each client exactly once."""

    sends_deltas = True
    weighs_by_samples = False

    def select(self, round: Round, available: list[ClientState]) -> list[ClientState]:
        present = {update.client for update in round.updates}
        return [client for client in available if client.name not in present]

    def max_staleness(self, round: Round) -> int:
        return 0

    def weight(self, round: Round, update: Update) -> float:
        return 1.0


def least_clients(state: State) -> int:
    if not state.preparing.traits.waits_for_all:
        return state.spec.least_clients
    return max(state.spec.least_clients, sum(client.samples != 0 for client in state.clients.values()))


def missing_clients(state: State) -> int:
    """How many more must answer before the updates in line may be folded."""
    least, clients, needs_all = least_clients(state), set[str](), state.preparing.traits.waits_for_all
    for update in cohorts.in_line(state):
        if len(clients) >= least:
            break
        if not needs_all or update.client in state.clients:  # One that has left cannot stand in for another.
            clients.add(update.client)
    return least - len(clients)


def shortfall(bookkeeper: Bookkeeper, missing: int, invoke: Callable[[list[ClientState]], None]) -> Obstacle | None:
    """Brings in the clients that a round lacks, and says whom it waits for. Fails the training if that is hopeless."""
    state = bookkeeper.state
    present, least = {update.client for update in cohorts.in_line(state)}, least_clients(state)
    others = [client for name, client in state.clients.items() if name not in present]
    if _is_hopeless(state, others, missing):
        cause, _ = max(state.training.causes.items(), key=lambda item: item[1])
        bookkeeper.fail(TOO_FEW, f"fewer than {least} clients deliver an update; {cause}")
        return None
    coming = sum(
        fit.client not in present and fit.model == state.model and not fit.obstacle for fit in state.fits.values()
    )
    if missing > coming and (free := free_of(state, others)):
        # No round passes meanwhile, so a client that sits out may have to come back early.
        queue = sorted(
            Round(state).sample(free, len(free)), key=lambda it: max(it.sits_out_through_round, state.rounds)
        )
        invoke(queue[: missing - coming])
    awaited = [client for client in others if client.busy] or others
    cause = next((f"; {it.name}: {why}" for it in awaited if (why := it.waits_for or it.last_error)), "")
    have = f"a {'step' if state.steps else 'group'} needs updates of {least} clients and has {len(present)}"
    return Obstacle(TOO_SMALL, f"{have}; it waits for {named(it.name for it in awaited)}{cause}")


def free_of(state: State, clients: Iterable[ClientState]) -> list[ClientState]:
    free = [client for client in clients if not client.busy and client.not_before <= state.now]
    return [it for it in free if budget.may_release(state, it.name)] if budget.counts_fits(state) else free


def _is_hopeless(state: State, others: list[ClientState], missing: int) -> bool:
    """A client that is away may come back, so only failures and a lack of samples end the wait."""
    able = sum(it.busy or (it.samples != 0 and it.failures_in_a_row < HOPELESS_FAILURES) for it in others)
    return able < missing and sum(state.training.causes.values()) >= HOPELESS_FAILURES


def named(clients: Iterable[str]) -> str:
    names = list(dict.fromkeys(clients))
    more = len(names) - _NAMED_CLIENTS
    return ", ".join(names[:_NAMED_CLIENTS]) + (f" and {more} more" if more > 0 else "")
