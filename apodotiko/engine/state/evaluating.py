"""The state of the evaluations: the one under way, and the models that have been measured."""

from dataclasses import dataclass, field
from typing import Literal

from apodotiko.actions.curves import Curves
from apodotiko.actions.evaluate import HeldOut
from apodotiko.engine.state.shared import Model

OwnValues = dict[str, dict[str, tuple[float, float]]]
"""For each client that has measured a model: its value of the watched metric, if it has one, and that value's count."""


@dataclass(frozen=True, slots=True)
class ClientFigures:
    """A model on one client's own held-out samples."""

    samples: int | None = None
    """None if the client gave no figures."""
    metrics: dict[str, float] = field(default_factory=dict)
    not_finite: list[str] = field(default_factory=list)
    """The metrics that are NaN or infinite there."""
    failure: str = ""
    """Why it gave no figures."""


@dataclass(frozen=True, slots=True)
class Spread:
    """The clients' own values of a metric that has no pooled one."""

    lowest: float
    highest: float
    mean: float
    """It orders models, and is no figure to show."""


@dataclass(frozen=True, slots=True)
class Evaluated:
    model: Model
    metrics: dict[str, float]
    """Each is the value on the samples of all who measured, taken together."""
    clients: OwnValues = field(default_factory=dict)
    asked_all: bool = True
    """False if it was measured on a panel that is smaller than the fleet."""
    is_confirmed: bool = True
    """All clients were asked and hardly any was away or failed, or the test set is central."""
    state_changes: int = 0
    """`RoundsState.state_changes` when the measuring began."""
    split: HeldOut = "test"
    unpooled: dict[str, Spread] = field(default_factory=dict)
    by_client: dict[str, ClientFigures] = field(default_factory=dict)
    """Of a large fleet, the first to answer and those that did worst."""
    samples: int = 0
    left_out: int = 0
    """How many of the clients that were asked gave no figures."""
    margins: dict[str, float] = field(default_factory=dict)
    """Under a budget: how far the noise may have moved each metric, 19 times in 20."""
    curves: Curves | None = None

    @property
    def values(self) -> dict[str, float]:
        """What models are compared by."""
        return {name: it.mean for name, it in self.unpooled.items()} | self.metrics


@dataclass(slots=True)
class Evaluation:
    """An evaluation under way: its answers so far."""

    model: Model
    sums: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each metric, the sum of its values times their counts, and the sum of the counts."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest of the clients' values."""
    unpooled: dict[str, str] = field(default_factory=dict)
    """The metrics that can have no pooled value, and why."""
    tallies: dict[str, int] = field(default_factory=dict)
    """The invocations whose tallies are yet to be merged, by who wrote them."""
    is_masked: bool = False
    """Clients' answers show nothing, and only the merge of a group of them does."""
    masked: dict[str, int] = field(default_factory=dict)
    """The invocations whose masked tallies wait for a merge, by who wrote them."""
    lacks_group: str = ""
    """Under masks, why some answers gave no figures."""
    tallied: list[str] = field(default_factory=list)
    """The metrics whose pooled value only the merge can give."""
    merged: dict[str, float] = field(default_factory=dict)
    noisy: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Under a budget, for each metric: how much of its most the persons got, and how much they lacked."""
    noise_variance: float = 0.0
    samples: int = 0
    error: str = ""
    met_outage: bool = False
    """Someone could not be asked. If nobody answered either, it is postponed and does not count as failed."""
    purpose: Literal["new", "confirm", "again", "last", "publish"] = "new"
    """A model's first measure, its confirmation by all clients, the best model's on other clients than before, the
    last model's on all clients, or the published model's on the test set."""
    split: HeldOut = "test"
    asks_all: bool = False
    """False if it is measured on a panel that is smaller than the fleet."""
    unasked: list[str] = field(default_factory=list)
    """The next to be asked is the last."""
    absent: list[str] = field(default_factory=list)
    """Those that were away, busy or too slow, or failed."""
    failures: int = 0
    """How many of those failed."""
    clients: OwnValues = field(default_factory=dict)
    by_client: dict[str, ClientFigures] = field(default_factory=dict)
    state_changes: int = 0
    curves: Curves | None = None


@dataclass(slots=True)
class EvaluatingState:
    current: Evaluation | None = None
    """At most one is under way."""
    unmeasured_start: Model | None = None
    """The starting model, until it has been evaluated."""
    latest: Evaluated | None = None
    """The newest model whose evaluation has ended."""
    best: Evaluated | None = None
    """The model that is published if the training ends now, with the figures that chose it."""
    published: Evaluated | None = None
    """The best on the test set, once the rounds have ended."""
    best_on_all: Evaluated | None = None
    """The best of those that all clients have measured, while a panel measures the others."""
    panel: list[str] = field(default_factory=list)
    """The clients on which each new model is measured."""
    panel_size: int = 0
    """How many clients it takes to hold spec.evaluation.samples, once fewer were found to hold too few."""
    panel_gap: float = 0.0
    """The watched metric on all clients less that on the panel, at the newest confirmation."""
    challenger: Evaluated | None = None
    """The latest, while it and the best were measured on clients too different to compare them."""
    to_confirm: Model | None = None
    """It has been measured on the panel, and all clients are next."""
    confirmations: int = 0
    """How many models all clients were asked to confirm. Each one lengthens the next pause."""
    confirmation_pause: int = 0
    """So many more models are measured before one is confirmed again."""
    unconfirmed_models: int = 0
    """How many only the panel has measured since the newest confirmation."""
    validates_at_clients: bool = False
    """The evaluator has answered that it has no validation set."""
    no_means: list[str] = field(default_factory=list)
    """The metrics that a client has found to be no mean. On other outputs, such a one may look like a mean."""
