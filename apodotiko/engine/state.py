"""The engine's whole memory. A checkpoint is this, as JSON.

The fields' names are therefore a stored format: a new field needs a default, and a renamed one a migration in
`driver/formats.py`. Times are seconds on the training's own clock, which stands still while no driver runs.
"""

import random
from dataclasses import dataclass, field
from typing import Any, Literal

from apodotiko.resources.fleet import Member
from apodotiko.resources.learning import ServerStep
from apodotiko.resources.training import TrainingSpec

Action = Literal["survey", "describe", "initialize", "fit", "evaluate", "compare", "publish"]
Phase = Literal["Running", "Succeeded", "Failed"]

REVISION = 2
"""Of the engine's rules. A training keeps those that it began with, so that its records replay.

Revision 1 does not evaluate the starting model, draws the evaluating clients anew each time and confirms nothing,
closes a round at 0.3 by default in any fleet, and is silent about clients whose updates are stale.
"""


@dataclass(frozen=True, slots=True)
class Fit:
    """One finished fit: how long it took, over how many samples in all epochs, and how long we waited."""

    duration_seconds: float
    trained_samples: int
    elapsed_seconds: float


@dataclass(frozen=True, slots=True)
class Obstacle:
    """What keeps work from running until someone removes it."""

    reason: str
    """One word, for status."""
    message: str
    patience_seconds: float | None = None
    """How long the client is waited for, counted from the start of its wait. None leaves that to the engine."""


@dataclass(slots=True)
class Outage:
    obstacle: Obstacle
    """The newest one."""
    seconds: float = 0.0
    """How long the training has been held up since anything last answered."""
    client: str | None = None
    """Whose obstacle it is."""


@dataclass(slots=True)
class ClientState:
    member: Member
    index: int
    """Unique in the fleet, and the same for as long as the client stays. It picks the client's share of a data set."""
    samples: int | None = None
    """From its newest fit. None before the first, and 0 if it said that it has none."""
    fits: list[Fit] = field(default_factory=list)
    """The five most recent, newest first."""
    booster: float = 1.0
    """The paper's booster when it last began or stopped growing. `strategies.apodotiko.booster` gives today's."""
    invocations: int = 0
    """Fits that it has begun, less those that it declined or was too busy for."""
    failures: int = 0
    """Fits that failed by its own fault: an error, a timeout or a rejected update."""
    cold_starts: int = 0
    failures_in_a_row: int = 0
    """Since one of its updates was last folded. It sets the length of the pause."""
    last_error: str = ""
    busy: bool = False
    """True exactly while `State.fits` holds a fit of this client."""
    sits_out_through_round: int = 0
    """It is not selected up to this round, unless nobody else is left."""
    not_before: float = 0.0
    """It is not selected before this time."""
    control: int | None = None
    """The invocation that wrote this client's control variate."""
    state_from: int | None = None
    """Its newest fit that answered, if clients keep a state of their own."""
    notes: dict[str, Any] = field(default_factory=dict)
    """The strategy's own, as JSON values."""
    device: str = ""
    """What its newest fit ran on."""
    tries_away: int = 0
    """Fits in a row that did not reach it, or that it declined."""
    waits_for: str = ""
    """Why its open fit does not run, or while it is away, why its last one did not."""
    stale_in_a_row: int = 0
    """Its updates that were too old to count, since one last did."""
    was_folded: bool = False
    """Whether any of its updates has ever counted."""

    @property
    def name(self) -> str:
        return self.member.name


@dataclass(frozen=True, slots=True)
class Work:
    """How one fit differs from plain local training."""

    max_samples: int | None = None
    """Stop after this many samples, if the epochs hold more."""
    proximal_mu: float = 0.0
    epochs: int | None = None
    """In place of spec.localTraining.epochs."""

    def samples_of(self, in_all_epochs: int) -> int:
        return min(self.max_samples or in_all_epochs, in_all_epochs)


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    round: int


@dataclass(frozen=True, slots=True)
class Sizes:
    """The bytes of the training's objects, without their headers. All 0 where they are not known."""

    model: int = 0
    frozen: int = 0
    local_layers: int = 0
    published: tuple[int, ...] = (0,)
    """One for each shard. With only one, the model is a plain file."""


@dataclass(slots=True)
class Invocation:
    id: int
    """From `State.take_id`. It also names the objects that this invocation writes."""
    action: Action
    round: int
    """The round that was open when it got its model. Its staleness counts from here."""
    model: Model | None
    """What it trains, evaluates or publishes. None before there is a first model."""
    member: Member | None = None
    """None for the training's own function, the evaluator."""
    partition: tuple[int, int] = (0, 1)
    """Its client's index, and how many shares the data set has."""
    work: Work = Work()
    control: int | None = None
    state_from: int | None = None
    """The fit whose state its client goes on from."""
    earlier_fits: int | None = None
    """How many fits its client had begun before. Unlike the id, that does not depend on who else was quick."""
    began_at: float | None = None
    """None until it first runs. It never changes after that."""
    deadline: float | None = None
    """Set exactly while it runs and is billed."""
    cold: bool = False
    waiting_since: float | None = None
    """Set while it waits for the cluster or for its client. It then has no deadline."""
    waited_seconds: float = 0.0
    """Waits that have ended, since `began_at`."""
    obstacle: Obstacle | None = None
    give_up_at: float | None = None
    """Set while a client's invocation has an obstacle."""
    is_adopted: bool = False
    """An earlier driver opened it, and may have sent it without a record of that."""
    tallies: dict[str, int] = field(default_factory=dict)
    """For the evaluator: the tallies that it is to merge."""
    place: int | None = None
    """Which of its pool's pods had it last, so that the next driver can re-attach."""

    @property
    def client(self) -> str | None:
        return self.member.name if self.member else None

    def running_seconds(self, now: float) -> float:
        if self.began_at is None:
            return 0.0
        return (now if self.waiting_since is None else self.waiting_since) - self.began_at - self.waited_seconds


@dataclass(frozen=True, slots=True)
class Update:
    invocation: Invocation
    samples: int
    trained_samples: int
    loss: float | None = None
    """The mean over its fit, if its client told it."""
    group: int | None = None
    """Under secure aggregation: the same for all updates that the helper may have unmasked together."""

    @property
    def id(self) -> int:
        return self.invocation.id

    @property
    def round(self) -> int:
        return self.invocation.round

    @property
    def client(self) -> str:
        return self.invocation.client or ""


@dataclass(slots=True)
class Fold:
    id: int
    """Also the id of the model that it writes. A new try gets a new one."""
    round: int
    model: Model
    """The model that it starts from."""
    moments: int | None
    """The fold that wrote the server step's moments."""
    updates: list[Update]
    weights: list[float]
    """One for each update. They are positive, and sum to 1."""
    scale: float
    server_step: ServerStep
    fleet_size: int
    began_at: float
    still_training: int
    """How many fits were open when the round closed."""
    is_waiting: bool = False
    obstacle: Obstacle | None = None
    waited_until: float = 0.0
    """When it last stopped waiting for the cluster. Its timeout counts from here."""

    def deadline(self, timeout_seconds: float) -> float | None:
        return None if self.is_waiting else max(self.began_at, self.waited_until) + timeout_seconds


OwnValues = dict[str, dict[str, tuple[float, float]]]
"""For each client that has measured a model: its value of the watched metric, if it has one, and that value's count."""


@dataclass(frozen=True, slots=True)
class Evaluated:
    model: Model
    metrics: dict[str, float]
    clients: OwnValues = field(default_factory=dict)
    asked_all: bool = True
    """False if it was measured on a panel that is smaller than the fleet."""
    is_confirmed: bool = True
    """All clients were asked and hardly any was away, or the test set is central."""
    state_changes: int = 0
    """`State.state_changes` when the measuring began."""


@dataclass(slots=True)
class Evaluation:
    """An evaluation under way: its answers so far."""

    model: Model
    sums: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each metric, the sum of its values times their counts, and the sum of the counts."""
    tallies: dict[str, int] = field(default_factory=dict)
    """The invocations whose tallies are yet to be merged, by who wrote them."""
    tallied_samples: int = 0
    """The test samples of all clients that sent tallies: the weight of the merged metrics."""
    error: str = ""
    met_outage: bool = False
    """Someone could not be asked. If nobody answered either, it is postponed and does not count as failed."""
    purpose: Literal["new", "confirm", "again"] = "new"
    """A model's first measure, its confirmation by all clients, or the best model's on other clients than before."""
    asks_all: bool = False
    """False if it is measured on a panel that is smaller than the fleet."""
    unasked: list[str] = field(default_factory=list)
    """The next to be asked is the last."""
    absent: list[str] = field(default_factory=list)
    """Those that were away, busy or too slow."""
    clients: OwnValues = field(default_factory=dict)
    state_changes: int = 0


@dataclass(slots=True)
class Comparison:
    """The clients' comparison of the best model with training alone, while it is under way."""

    deadline: float
    pending: list[str]
    """The clients that have neither answered nor been given up."""


@dataclass(slots=True)
class Retry:
    """Failures in a row of something that the training cannot do without."""

    count: int = 0
    not_before: float = 0.0
    tries_away: int = 0
    """Tries that met an outage. They are not in `count`."""


@dataclass(slots=True)
class Totals:
    cost_usd: float = 0.0
    invocations: int = 0
    cold_starts: int = 0
    failures: int = 0
    suspended_seconds: float = 0.0
    held_up_seconds: float = 0.0
    """While an outage let nothing run. Like `suspended_seconds`, it does not count towards `State.seconds`."""


@dataclass(slots=True)
class State:
    spec: TrainingSpec
    clients: dict[str, ClientState] = field(default_factory=dict)
    """By name. Their order is part of the state, since random draws follow it."""
    partitions: int = 0
    """The most clients that the fleet has ever had. It never falls, so shares stay the same when one leaves."""
    now: float = 0.0
    """The time of the newest event. It never falls."""
    next_id: int = 1
    """Above every id that was ever given to an invocation or a fold."""
    draws: int = 0
    """How many random generators were taken."""
    revision: int = 1
    """The `REVISION` of the rules that it runs by. It is fixed once there is a first model."""

    model: Model | None = None
    """The newest model. None until the first is stored."""
    moments: int | None = None
    """The fold that wrote the server step's moments, if the step has any."""
    frozen: int | None = None
    """The invocation that wrote the tensors that never change."""
    parameters: int = 0
    """How many numbers the model trains; 0 if it is not known."""
    random_layers: int = 0
    """The first model's weight matrices, if all were drawn at random and the strategy asked."""
    sizes: Sizes = Sizes()
    """As the evaluator told them. The driver offers uploads in parts by them."""
    first_model: Model | None = None
    """Kept if the clients are to train alone from it."""
    has_central_test: bool = True
    keeps_client_state: bool = False
    """The task has local layers or a client_state, so every fit writes a state."""
    state_changes: int = 0
    """How many fits have replaced their client's state."""
    surveys: dict[str, int] = field(default_factory=dict)
    """Until there is a first model: the invocation that wrote each client's survey."""
    releases: dict[str, int] = field(default_factory=dict)
    """Where clients add the noise: the fits asked of each, kept even after it leaves."""

    round_opened_at: float | None = None
    """None from the end of a fold until the next selection."""
    fits: dict[int, Invocation] = field(default_factory=dict)
    """The open fits by id, at most one for each client."""
    other_invocations: dict[int, Invocation] = field(default_factory=dict)
    """The open invocations that are not fits, such as evaluations."""
    updates: list[Update] = field(default_factory=list)
    """Those that wait for a fold. An accepted update is here, in `fold`, or in one record: folded or dropped."""
    fold: Fold | None = None
    """At most one runs at a time."""
    fold_waits_for: Obstacle | None = None
    """Under secure aggregation: why no fold can begin, or why the last try failed."""
    notes: dict[str, Any] = field(default_factory=dict)
    """The strategy's own, as JSON values."""

    evaluation: Evaluation | None = None
    """At most one is under way."""
    latest: Evaluated | None = None
    """The newest model whose evaluation has ended."""
    best: Evaluated | None = None
    """The model that is published if the training ends now."""
    unmeasured_start: Model | None = None
    """The starting model, until it has been evaluated."""
    panel: list[str] = field(default_factory=list)
    """The clients on which each new model is measured."""
    challenger: Evaluated | None = None
    """The latest, while it and the best were measured on clients too different to compare them."""
    to_confirm: Model | None = None
    """It has met the target on the panel."""
    confirmations: int = 0
    """How many models all clients were asked to confirm. Each one lengthens the next pause."""
    confirmation_pause: int = 0
    """So many more models are measured before one is confirmed again."""

    usd_per_second: float = 0.0
    """The sum of the prices of the invocations that have a deadline."""
    earliest_deadline: float | None = None
    """No open invocation is due before this time. It may be earlier than the true first."""
    timer: float | None = None
    """When the driver is to send `TimerFired`. Always after `now`."""
    retries: dict[str, Retry] = field(default_factory=dict)
    """By what failed: Initialization, Evaluation, Fold or Publishing. Its success removes the entry."""
    causes: dict[str, int] = field(default_factory=dict)
    """Why fits failed since the last fold."""
    failed_selections: int = 0
    """Selections since the last fold that brought no update. One with a client's fault counts four times."""
    selection_failures: int = 0
    """Fits that failed since the last fold, or since clients were last selected anew for this round."""
    selection_has_fault: bool = False
    """Whether one of those was a client's own fault, and not just a lack of samples."""
    last_failure: str = ""
    """The newest, for status. A later success does not clear it."""
    warned: list[str] = field(default_factory=list)
    """The warnings that are given only once."""
    outage: Outage | None = None
    """Set from an obstacle until the next answer or fold."""
    totals: Totals = field(default_factory=Totals)

    phase: Phase = "Running"
    """Once it is not Running, no invocation or fold is open, and only `Reopened` changes the state."""
    reason: str = ""
    """Set once the training is ending."""
    message: str = ""
    publishing: bool = False
    """No more rounds are run; what is left is the comparison and the published model."""
    comparison: Comparison | None = None
    """It comes first in publishing."""

    @property
    def rounds(self) -> int:
        """Rounds folded so far. The open round is the next one."""
        return self.model.round if self.model else 0

    @property
    def seconds(self) -> float:
        return self.now - self.totals.suspended_seconds - self.totals.held_up_seconds

    @property
    def selection_bias(self) -> int:
        counts = [client.invocations for client in self.clients.values()]
        return max(counts, default=0) - min(counts, default=0)

    def take_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def take_random(self) -> random.Random:
        """A fresh generator for each decision, so that the random state is one counter."""
        self.draws += 1
        return random.Random(f"{self.spec.seed}/{self.draws}")
