"""What a driver tells the engine. Duplicates and events for unknown ids are harmless."""

from dataclasses import dataclass, field
from typing import Literal

from apodotiko.actions.action import AnyResult, Refusal
from apodotiko.actions.opening import Opening
from apodotiko.engine.state import Obstacle
from apodotiko.progress import Progress
from apodotiko.reductions.interface import GroupFigures
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec


@dataclass(frozen=True, slots=True)
class Configured:
    spec: TrainingSpec
    members: list[Member]
    has_new_inputs: bool = False
    """The data, the task's code or the set of clients is known to differ from what the rounds so far had."""
    type: Literal["configured"] = "configured"


@dataclass(frozen=True, slots=True)
class Reopened:
    """A training that had ended goes on: its fault is mended, or its stop conditions have moved."""

    spec: TrainingSpec
    members: list[Member]
    has_new_inputs: bool = False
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
class Answered:
    id: int
    result: AnyResult
    cold: bool = False
    device: str = ""
    warnings: list[str] = field(default_factory=list)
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
    openings: dict[int, Opening] = field(default_factory=dict)
    """Likewise."""
    deferred: list[int] = field(default_factory=list)
    """Updates that the reduction could not take this time. They go back in line."""
    cut: list[int] = field(default_factory=list)
    """Masked updates that 32 bits did not suit."""
    unused: dict[int, str] = field(default_factory=dict)
    """Why some of the deferred can never count."""
    groups: list[GroupFigures] = field(default_factory=list)
    queued: list[int] = field(default_factory=list)
    """The fits that no pod has been given yet. They move on to the new model."""
    progress: Progress | None = None
    type: Literal["folded"] = "folded"


@dataclass(frozen=True, slots=True)
class FoldFailed:
    id: int
    message: str
    is_unavailable: bool = False
    """The reduction cannot be made for a while, which is an outage and nobody's fault."""
    type: Literal["foldFailed"] = "foldFailed"


Event = Configured | Reopened | Resumed | TimerFired | Began | Waiting | Answered | Refused | Folded | FoldFailed
