"""What all stages share: the fleet, and the invocations with their bills and waits."""

from dataclasses import dataclass, field
from typing import Any

from apodotiko.accountant import Noise
from apodotiko.actions.fit import samples_trained
from apodotiko.engine.state.losses import Losses
from apodotiko.resources.fleet import Member


@dataclass(frozen=True, slots=True)
class Timing:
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
    states_no_size: bool = False
    """Under noise or masks a fit tells no count, so `samples` is a stand-in."""
    fits: list[Timing] = field(default_factory=list)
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
    """Why its open fit or survey does not run, or while it is away, why its last one did not."""
    stale_in_a_row: int = 0
    """Its updates that were too old to count, since one last did."""
    was_folded: bool = False
    """Whether any of its updates has ever counted."""
    empty_in_a_row: int = 0
    """The rounds in which it found no samples, since it last found some."""
    losses: Losses = ()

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
        return samples_trained(in_all_epochs, self.max_samples)


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    round: int


@dataclass(slots=True)
class Invocation:
    id: int
    """From `State.take_id`. It also names the objects that this invocation writes."""
    action: str
    round: int
    """The round that was open when it got its model. Its staleness counts from here."""
    model: Model | None
    """What it trains, evaluates or publishes. None before there is a first model."""
    member: Member | None = None
    """None for the training's own function, the evaluator."""
    partition: tuple[int, int] = (0, 1)
    """Its client's index, and how many shares the data set has."""
    work: Work = Work()
    noise: Noise | None = None
    """Under spec.privacy.epsilon, if it reads data. Its client has been charged for it."""
    control: int | None = None
    state_from: int | None = None
    """The fit whose state its client goes on from."""
    earlier_fits: int = 0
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
    place: int | None = None
    """Which of its pool's pods had it last, so that the next driver can re-attach."""

    @property
    def client(self) -> str | None:
        return self.member.name if self.member else None

    @property
    def is_fit(self) -> bool:
        return self.action == "fit"

    def running_seconds(self, now: float) -> float:
        if self.began_at is None:
            return 0.0
        return (now if self.waiting_since is None else self.waiting_since) - self.began_at - self.waited_seconds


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
