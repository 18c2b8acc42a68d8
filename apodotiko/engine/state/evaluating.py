"""The state of the evaluations: the one under way, and the models that have been measured."""

from dataclasses import dataclass, field
from typing import Literal

from apodotiko.engine.state.shared import Model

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
    """`RoundsState.state_changes` when the measuring began."""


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
class EvaluatingState:
    current: Evaluation | None = None
    """At most one is under way."""
    unmeasured_start: Model | None = None
    """The starting model, until it has been evaluated."""
    latest: Evaluated | None = None
    """The newest model whose evaluation has ended."""
    best: Evaluated | None = None
    """The model that is published if the training ends now."""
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
