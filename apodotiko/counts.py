"""What a survey or an evaluation gives under a privacy budget: sums over persons, which leave with noise."""

import json
from dataclasses import dataclass
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from apodotiko import limits
from apodotiko.json_type import Json


class Counts(BaseModel):
    """Whoever counts must keep to this, since the noise is made for it.

    Take all that one person adds, to `totals` and `names` together, as a vector. It is at most 2 long, and at most 2
    away from any other person's, as holds if none of it is negative and its squares add up to at most 2. It depends on
    no other person. A person adds to at most one name in each group, and at most 1.
    """

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    totals: dict[str, list[float]] = {}
    """The keys and the lengths do not depend on the data."""
    names: dict[str, dict[str, float]] = {}
    """By group, such as a column. The groups do not depend on the data, and the names in them do."""
    deviation: Annotated[float, Field(ge=0)] = 0.0
    """Of the noise on each number."""
    origin: Json = {}
    """Where a client that is no site has found its data. It gets no noise, and so must not depend on any person."""

    @property
    def shape(self) -> tuple[dict[str, int], set[str]]:
        return {key: len(values) for key, values in self.totals.items()}, set(self.names)


@dataclass(frozen=True, slots=True)
class Inquiry:
    """One survey of all clients, which a task asks for."""

    question: Json
    """Every client gets it, and so does the task with the answers."""
    share: float
    """Of the training's budget. All surveys together get at most half."""

    def __post_init__(self) -> None:
        if not 0.001 <= self.share <= 0.5 or len(json.dumps(self.question, allow_nan=False)) > limits.TASK_CONFIG_BYTES:
            raise ValueError("a survey takes from 0.001 to 0.5 of the budget, and its question at most 256 KiB")


@dataclass(frozen=True, slots=True)
class PrivateTraining:
    """How a task's model is trained under `spec.privacy.epsilon`, where each round is one step of Adam."""

    clip_norm: float = 1.0
    """A person's gradient is cut to this length."""
    learning_rate: float | None = None
    """Of the first step. It falls evenly to 0. Default: 0.007 for a model that starts at random, else 0.002."""
    passes: float = 20.0
    """How often each person is in a step's sample, on average. With as many as there are rounds, all always are."""

    def __post_init__(self) -> None:
        if not (0 < self.clip_norm < 1e12 and 0 < (self.learning_rate or 1) <= 1000 and 0 < self.passes <= 1e9):
            raise ValueError("clip_norm, learning_rate and passes must be positive and finite")
