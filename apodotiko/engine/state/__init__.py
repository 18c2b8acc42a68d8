"""The engine's whole memory. A checkpoint is this, as JSON.

The fields' names are therefore a stored format: a new field needs a default, and a renamed one a migration in
`driver/migrations.py`. Times are seconds on the training's own clock, which stands still while no driver runs.
"""

import random
from dataclasses import dataclass, field
from typing import Literal

from apodotiko.actions.initialize import Steps
from apodotiko.engine.state.ending import ComparingState, PublishingState
from apodotiko.engine.state.evaluating import Evaluated, EvaluatingState
from apodotiko.engine.state.preparing import PreparingState
from apodotiko.engine.state.rounds import Fold, RoundsState, Update
from apodotiko.engine.state.shared import ClientState, Invocation, Model, Obstacle, Outage, Retry, Totals, Work
from apodotiko.resources.training import TrainingSpec
from apodotiko.store import layout

__all__ = ["ClientState", "Evaluated", "Fold", "Invocation", "Model", "Obstacle", "State", "Update", "Work"]


@dataclass(slots=True)
class State:
    spec: TrainingSpec
    clients: dict[str, ClientState] = field(default_factory=dict)
    """By name. Their order is part of the state, since random draws follow it."""
    partitions: int = 0
    """The most clients that the fleet has ever had. It never falls, so shares stay the same when one leaves."""
    releases: dict[str, int] = field(default_factory=dict)
    """Where clients add the noise: the fits asked of each, kept even after it leaves."""
    counted: dict[str, float] = field(default_factory=dict)
    """The share of spec.privacy.epsilon that each client's surveys and evaluations took. The evaluator has no name."""
    now: float = 0.0
    """The time of the newest event. It never falls."""
    timer: float | None = None
    """When the driver is to send `TimerFired`. Always after `now`."""
    next_id: int = 1
    """Above every id that was ever given to an invocation or a fold."""
    draws: int = 0
    """How many random generators were taken."""

    # Any stage may read these, and only its own changes one.
    preparing: PreparingState = field(default_factory=PreparingState)
    training: RoundsState = field(default_factory=RoundsState)
    evaluating: EvaluatingState = field(default_factory=EvaluatingState)
    comparing: ComparingState = field(default_factory=ComparingState)
    publishing: PublishingState = field(default_factory=PublishingState)

    # The bookkeeper keeps these.
    fits: dict[int, Invocation] = field(default_factory=dict)
    """The open fits by id, at most one for each client."""
    other_invocations: dict[int, Invocation] = field(default_factory=dict)
    """The open invocations that are not fits, such as evaluations."""
    usd_per_second: float = 0.0
    """The sum of the prices of the invocations that have a deadline."""
    earliest_deadline: float | None = None
    """No open invocation is due before this time. It may be earlier than the true first."""
    retries: dict[str, Retry] = field(default_factory=dict)
    """By what failed: Initialization, Evaluation, Fold or Publishing. Its success removes the entry."""
    last_failure: str = ""
    """The newest, for status. A later success does not clear it."""
    warned: list[str] = field(default_factory=list)
    """The warnings that are given only once."""
    outage: Outage | None = None
    """Set from an obstacle until the next answer or fold."""
    totals: Totals = field(default_factory=Totals)

    phase: Literal["Running", "Succeeded", "Failed"] = "Running"
    """Once it is not Running, no invocation or fold is open, and only `Reopened` changes the state."""
    reason: str = ""
    """Set once the training is ending."""
    message: str = ""

    @property
    def model(self) -> Model | None:
        return self.training.model

    @property
    def best(self) -> Evaluated | None:
        return self.evaluating.best

    @property
    def fold(self) -> Fold | None:
        return self.training.fold

    @property
    def rounds(self) -> int:
        """Rounds folded so far. The open round is the next one."""
        return self.training.model.round if self.training.model else 0

    @property
    def published_keys(self) -> list[str]:
        return layout.published_keys(len(self.preparing.sizes.published))

    @property
    def steps(self) -> Steps | None:
        return self.preparing.traits.steps

    @property
    def documents(self) -> list[layout.Document]:
        return self.steps.documents if self.steps else []

    @property
    def result_keys(self) -> list[str]:
        """All that is published. The last is the model that a user opens."""
        return [*self.documents, *self.published_keys]

    @property
    def most_rounds(self) -> int:
        if self.steps is None:
            return self.spec.stop.max_rounds
        return self.steps.most + self.steps.leaves_sites_out * len(self.clients) * (self.steps.most + 1)

    @property
    def is_writing_published_model(self) -> bool:
        return self.publishing.has_begun and any(it.client is None for it in self.other_invocations.values())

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
