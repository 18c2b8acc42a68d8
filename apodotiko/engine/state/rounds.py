"""The state of the rounds: the updates in line, the fold under way, and the newest model."""

from dataclasses import dataclass, field
from typing import Any

from apodotiko.actions.initialize import Steps
from apodotiko.actions.opening import Opening
from apodotiko.engine.state.shared import Invocation, Model, Obstacle
from apodotiko.resources.learning import ServerStep


@dataclass(frozen=True, slots=True)
class Update:
    invocation: Invocation
    samples: int
    trained_samples: int
    loss: float | None = None
    """The mean over its fit, if its client told it."""
    group: int | None = None
    """The same for all updates that must be reduced together, if the reduction has groups."""
    opening: Opening | None = None
    states_no_size: bool = False
    """Under noise or masks a fit tells no count, so `samples` is a stand-in."""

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

    def has_moments(self, steps: Steps | None) -> bool:
        """An exact model keeps there what only the server needs."""
        return steps is not None or self.server_step.name != "average"

    def deadline(self, timeout_seconds: float) -> float | None:
        return None if self.is_waiting else max(self.began_at, self.waited_until) + timeout_seconds


@dataclass(slots=True)
class RoundsState:
    model: Model | None = None
    """The newest model. None until the first is stored."""
    moments: int | None = None
    """The fold that wrote the server step's moments, if the step has any."""
    opened_at: float | None = None
    """None from the end of a fold until the next selection."""
    updates: list[Update] = field(default_factory=list)
    """Those that wait for a fold. An accepted update is here, in `fold`, or in one record: folded or dropped."""
    fold: Fold | None = None
    """At most one runs at a time."""
    fold_waits_for: Obstacle | None = None
    """Why no fold can begin, or why the last try could not be made."""
    notes: dict[str, Any] = field(default_factory=dict)
    """The strategy's own, as JSON values."""
    state_changes: int = 0
    """How many fits have replaced their client's state."""
    causes: dict[str, int] = field(default_factory=dict)
    """Why fits failed since the last fold."""
    failed_selections: int = 0
    """Selections since the last fold that brought no update. One with a client's fault counts four times."""
    selection_failures: int = 0
    """Fits that failed since the last fold, or since clients were last selected anew for this round."""
    selection_has_fault: bool = False
    """Whether one of those was a client's own fault, and not just a lack of samples."""
    first_whole_round: int = 0
    """Earlier models lack a client that must count, or data or code that came later. They cannot end the training."""
    first_round_of_all: int = 0
    """Earlier models lack a client that must count. A later one takes their place, whatever their figures."""
    result: str = ""
    """Set once the newest model is a finished exact one."""
