"""The choices that the engine leaves to a strategy."""

import math
import random
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from apodotiko.engine.state import ClientState, Evaluated, Invocation, State, Update, Work
from apodotiko.resources.learning import ServerStep
from apodotiko.resources.training import TrainingSpec

_PAPERS_RATIO = 0.3
_SMALL_FLEET, LARGE_FLEET = 10, 20


def _threshold(state: State, size: int) -> int:
    """How many updates close a round.

    A share of a few sites is one or two, and the model would swing to whoever answered last. So unless the training
    sets the ratio, a small fleet waits for all that are not known to be away.
    """
    ratio, fleet = state.spec.concurrency_ratio, len(state.clients)
    if ratio is None and fleet < LARGE_FLEET:
        ratio = 1 - (1 - _PAPERS_RATIO) * max(0, fleet - _SMALL_FLEET) / (LARGE_FLEET - _SMALL_FLEET)
        blocked = (state.clients.get(fit.client or "") for fit in state.fits.values() if fit.obstacle)
        if away := sum(bool(client and client.tries_away) for client in blocked):
            size = min(size, len(state.training.updates) + len(state.fits) - away)
    # Rounded first, because 0.07 * 100 is a little above 7 in floating point.
    return max(1, math.ceil(round((ratio or _PAPERS_RATIO) * size, 9)))


class Round:
    """What a strategy sees of the open round. The engine passes one to each of the strategy's methods."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.spec: TrainingSpec = state.spec
        self.number: int = state.rounds + 1
        self.now: float = state.now
        self.opened_at: float = state.now if state.training.opened_at is None else state.training.opened_at
        self.size: int = min(state.spec.clients_per_round, len(state.clients))
        self.threshold: int = max(_threshold(state, self.size), state.spec.least_clients)
        self.clients: Mapping[str, ClientState] = state.clients
        self.running: Collection[Invocation] = state.fits.values()
        self.updates: Sequence[Update] = state.training.updates
        self.folding: Sequence[Update] = state.fold.updates if state.fold else ()
        self.latest: Evaluated | None = state.evaluating.latest
        self.random_layers: int = state.preparing.traits.random_layers
        self.notes: dict[str, Any] = state.training.notes

    def random(self) -> random.Random:
        """Returns a generator whose draws are the same after a restart and in a replay."""
        return self._state.take_random()

    def sample(self, clients: Sequence[ClientState], count: int) -> list[ClientState]:
        """Returns up to `count` of the clients, drawn evenly and without replacement."""
        # Only `random()` is promised to give the same stream in every Python release.
        draw = self.random().random
        return sorted(clients, key=lambda _: draw())[: max(0, count)]


class Strategy:
    """Decides which clients train, when a round closes, what each update weighs and how the model then moves.

    The defaults are FedAvg's. Register a subclass in the entry point group `apodotiko.strategies`.

    A strategy keeps no state of its own. Whatever it must remember goes into `round.notes` and `client.notes`.
    """

    sends_deltas = False
    """If true, clients send the change that they made instead of the whole model."""
    uses_control_variates = False
    """If true, clients correct their gradients as SCAFFOLD does."""
    refills = False
    """If true, `select` is called after every result, and not only when a round opens."""
    weighs_by_samples = True
    """Says whether `weight` is proportional to the sample count.

    Under secure aggregation, each client applies that part of its weight itself.
    """
    counts_random_layers = False
    """If true, the first model is built twice, to tell whether the training starts from scratch.

    `round.random_layers` is then the number of its weight matrices if all of them are random, and otherwise 0.
    """

    def select(self, round: Round, available: list[ClientState]) -> list[ClientState]:
        """Returns those of the available clients that are to train. The default draws `round.size` at random."""
        return round.sample(available, round.size)

    def work(self, round: Round, client: ClientState) -> Work:
        """Returns how this client's fit differs from plain local training, such as by a limit on its samples."""
        return Work()

    def closes(self, round: Round) -> bool:
        """Returns whether to fold now. A round also closes at its deadline, and once nothing is running."""
        return False

    def to_fold(self, round: Round) -> list[Update]:
        """Returns the updates that a closing round folds, which must be at least one.

        The others wait for a later fold, and `round.updates` then holds only the chosen ones.
        """
        return list(round.updates)

    def expected_updates(self, round: Round) -> int:
        """Returns how many updates a fold usually has. The warning about privacy's noise uses this number."""
        return round.size

    def deadline(self, round: Round) -> float | None:
        """Returns the time at which the round closes, on the clock of `round.now`, or None for no deadline."""
        return None

    def max_staleness(self, round: Round) -> int:
        """Returns how many rounds late an update may be before it is dropped."""
        return round.spec.max_staleness

    def weight(self, round: Round, update: Update) -> float:
        """Returns an update's weight. Any positive number will do, since the engine normalises a fold's weights."""
        return update.samples

    def scale(self, round: Round) -> float:
        """Returns a factor for the weighted mean change, for a strategy whose weights do not sum to 1."""
        return 1.0

    def server_step(self, round: Round) -> ServerStep:
        """Returns the server step, which is used unless the training names its own."""
        return ServerStep()

    def answered(self, round: Round, client: ClientState, update: Update) -> None:
        """Is called when a fit has finished, whether in time or late."""

    def folded(self, round: Round, updates: Sequence[Update]) -> None:
        """Is called when the round's fold is done. Only here does every driver know the updates' losses."""

    def missed(self, round: Round, client: ClientState, invocation: Invocation) -> None:
        """Is called for a fit that was still running when its round closed."""

    def failed(self, round: Round, client: ClientState, invocation: Invocation) -> None:
        """Is called for a fit that failed, timed out or was rejected."""
