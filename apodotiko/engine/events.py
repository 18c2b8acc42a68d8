"""What a driver tells the engine. Duplicates and events for unknown ids are harmless."""

from dataclasses import dataclass, field
from typing import Literal

from apodotiko.engine.state import Obstacle, Sizes
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec

# `error`, `timeout` and `fatal`, which will never pass, count against the client. The others do not.
Refusal = Literal["error", "fatal", "timeout", "busy", "empty", "store", "unreachable", "declined"]


@dataclass(frozen=True, slots=True)
class Configured:
    spec: TrainingSpec
    members: list[Member]
    revision: int = 1
    """Of the rules that a new training is to follow. The journal sets it."""
    type: Literal["configured"] = "configured"


@dataclass(frozen=True, slots=True)
class Reopened:
    """A training that had ended goes on: its fault is mended, or its stop conditions have moved."""

    spec: TrainingSpec
    members: list[Member]
    type: Literal["reopened"] = "reopened"


@dataclass(frozen=True, slots=True)
class Resumed:
    """A new driver has taken over, and needs all open commands again."""

    type: Literal["resumed"] = "resumed"


@dataclass(frozen=True, slots=True)
class TimerFired:
    type: Literal["timer"] = "timer"


@dataclass(frozen=True, slots=True)
class Began:
    """The invocation or fold has stopped waiting. Its bill and its timeout start here."""

    id: int
    cold: bool = False
    place: int | None = None
    """Which of its pool's pods has it."""
    type: Literal["began"] = "began"


@dataclass(frozen=True, slots=True)
class Waiting:
    """The invocation or fold cannot run yet, or no longer. Its bill and its timeout stop until it begins again."""

    id: int
    obstacle: Obstacle | None = None
    """None if it only waits for its turn."""
    type: Literal["waiting"] = "waiting"


@dataclass(frozen=True, slots=True)
class Estimate:
    value: float
    low: float | None = None
    high: float | None = None
    """The ends of a 95% interval, if there is one."""


@dataclass(frozen=True, slots=True)
class Compared:
    """One metric on a client's held-out samples, of the federated model and of one that the client trained alone."""

    federated: Estimate
    alone: Estimate
    difference: Estimate
    """Federated minus alone."""


@dataclass(frozen=True, slots=True)
class Answered:
    id: int
    samples: int = 0
    trained_samples: int = 0
    duration_seconds: float = 0.0
    metrics: dict[str, float] = field(default_factory=dict)
    cold: bool = False
    has_frozen: bool = False
    has_central_test: bool = True
    needs_survey: bool = False
    warnings: list[str] = field(default_factory=list)
    device: str = ""
    counts_per_sample: dict[str, float] = field(default_factory=dict)
    parameters: int = 0
    has_tallies: bool = False
    tallied: list[str] = field(default_factory=list)
    keeps_client_state: bool = False
    compares_alone: bool = False
    compared: dict[str, Compared] = field(default_factory=dict)
    alone_rounds: int = 0
    hides_counts: bool = False
    sizes: Sizes | None = None
    needs_parts: bool = False
    random_layers: int = 0
    type: Literal["answered"] = "answered"


@dataclass(frozen=True, slots=True)
class Refused:
    id: int
    kind: Refusal
    message: str = ""
    type: Literal["refused"] = "refused"


@dataclass(frozen=True, slots=True)
class Folded:
    id: int
    rejected: dict[int, str] = field(default_factory=dict)
    losses: dict[int, float] = field(default_factory=dict)
    """By update. The simulator trains one only for its fold, so its answer had none."""
    deferred: list[int] = field(default_factory=list)
    """Masked updates whose group became too small. Their seeds are unspent, so they go back in line."""
    cut: list[int] = field(default_factory=list)
    """Masked updates whose clients had to bound a value."""
    queued: list[int] = field(default_factory=list)
    """The fits that no pod has been given yet. They move on to the new model."""
    type: Literal["folded"] = "folded"


@dataclass(frozen=True, slots=True)
class FoldFailed:
    id: int
    message: str
    is_helper_away: bool = False
    type: Literal["foldFailed"] = "foldFailed"


Event = Configured | Reopened | Resumed | TimerFired | Began | Waiting | Answered | Refused | Folded | FoldFailed
