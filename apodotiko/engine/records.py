"""The history that a training leaves in its store."""

from dataclasses import dataclass, field
from typing import Literal

from apodotiko.actions.action import Refusal
from apodotiko.actions.compare import Compared
from apodotiko.actions.evaluate import HeldOut
from apodotiko.engine.state.evaluating import ClientFigures, Spread

Outcome = Literal["answered", "cancelled"] | Refusal
DropReason = Literal["stale", "rejected", "unused"]


@dataclass(frozen=True, slots=True)
class InvocationRecord:
    id: int
    action: str
    client: str | None
    hardware: str | None
    round: int
    began_at: float
    ended_at: float
    outcome: Outcome
    cold: bool
    cost_usd: float
    samples: int = 0
    trained_samples: int = 0
    duration_seconds: float = 0.0
    loss: float | None = None
    message: str = ""
    waited_seconds: float = 0.0
    """The part of the time from `began_at` to `ended_at` in which it could not run."""
    type: Literal["invocation"] = "invocation"


@dataclass(frozen=True, slots=True)
class FoldedUpdate:
    id: int
    client: str
    samples: int
    staleness: int
    weight: float
    states_no_size: bool = False
    """Under noise or masks a fit tells no count, so `samples` is a stand-in."""


@dataclass(frozen=True, slots=True)
class RoundRecord:
    round: int
    opened_at: float
    closed_at: float
    folded_at: float
    still_training: int
    updates: list[FoldedUpdate]
    type: Literal["round"] = "round"


@dataclass(frozen=True, slots=True)
class DropRecord:
    id: int
    client: str
    reason: DropReason
    message: str = ""
    type: Literal["drop"] = "drop"


@dataclass(frozen=True, slots=True)
class EvaluationRecord:
    round: int
    seconds: float
    cost_usd: float
    metrics: dict[str, float]
    is_confirmed: bool = True
    """False if it comes from some of the clients only, so that it cannot meet a target."""
    split: HeldOut = "test"
    unpooled: dict[str, Spread] = field(default_factory=dict)
    margins: dict[str, float] = field(default_factory=dict)
    """Under a budget, how far the noise may have moved each metric. A target within that is not confirmed either."""
    type: Literal["evaluation"] = "evaluation"


@dataclass(frozen=True, slots=True)
class FiguresRecord:
    """The published model on the test set."""

    model_round: int
    metrics: dict[str, float]
    unpooled: dict[str, Spread]
    by_client: dict[str, ClientFigures]
    type: Literal["figures"] = "figures"


@dataclass(frozen=True, slots=True)
class ComparisonRecord:
    client: str
    model_round: int
    metrics: dict[str, Compared]
    """Empty if the client gave none. `message` then says why."""
    train_samples: int
    samples: int
    alone_rounds: int
    message: str
    hides_counts: bool = False
    """Only in records of release 0.1, whose sites could give stand-ins for the counts."""
    type: Literal["comparison"] = "comparison"


@dataclass(frozen=True, slots=True)
class WarningRecord:
    reason: str
    message: str
    type: Literal["warning"] = "warning"


Record = (
    InvocationRecord | RoundRecord | DropRecord | EvaluationRecord | FiguresRecord | ComparisonRecord | WarningRecord
)
