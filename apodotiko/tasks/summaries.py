"""A survey as columns of figures, which is the form that `describe` shows for any task.

A survey comes from a party that is not trusted, and these models check it before it is used.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from apodotiko import limits
from apodotiko.json_type import Json

Count = Annotated[int, Field(ge=0, le=limits.SAMPLES)]
Number = Annotated[float, Field(gt=-1e150, lt=1e150)]


class Histogram(BaseModel):
    edges: list[Number] = Field(max_length=1000)
    counts: list[Annotated[Count, Field(gt=0)]]

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if len(self.counts) != len(self.edges) + 1 or any(low >= high for low, high in pairwise(self.edges)):
            raise ValueError("its bins are out of order")
        return self


class ColumnSummary(BaseModel):
    """All that a client withholds is absent."""

    kind: str = Field(max_length=20)
    missing: Count = 0
    count: Count = 0
    mean: Number = 0
    variance: float = Field(0, ge=0, lt=1e300)
    values: dict[str, Count] = {}
    unnamed: Count = 0
    """At a site, the rows that have other values than those."""
    rounded_to: int = Field(1, ge=1, le=10**9)
    """A site's least count. Its counts are multiples of that, and include smaller groups."""
    histogram: Histogram | None = None
    written: dict[str, tuple[str, Count]] = {}
    """How most cells spell a value, with their number."""
    reading: str = Field("", max_length=300)
    """How the cells were read, where the kind does not say it all."""


@dataclass(frozen=True)
class Review:
    """What a task makes of all surveys together."""

    columns: dict[str, dict[str, ColumnSummary]]
    """Each client's, as the model would get them."""
    readings: dict[str, str] = field(default_factory=dict)
    """How each column is read, in words."""
    questions: str = ""
    """The lines that would settle what keeps the training from beginning."""
    dictionary: str = ""
    """A first one, to edit."""


class SurveySummary(BaseModel):
    """A subclass has the fields that it reads of its task's survey. `config` is the training's `spec.task.config`."""

    @staticmethod
    def target(config: Json) -> str:
        """The name of the column that is predicted."""
        raise NotImplementedError

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        """Raises an InputError that says why, if there is nothing to show."""
        raise NotImplementedError

    @classmethod
    def reviewed(cls, summaries: Mapping[str, "SurveySummary"], config: Json) -> Review:
        return Review({client: it.as_columns(config) for client, it in summaries.items()})


def round_step(most: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is not above `most`."""
    power = math.floor(math.log10(most))
    return max(step for digit in (0.5, 1, 2, 5) if (step := float(f"{digit}e{power}")) <= most)


def grid(step: float, first: int, last: int) -> list[float]:
    """Without the noise of binary fractions, so that a cell of 0.3 lies on the edge 0.3."""
    return [float(f"{number * step:.15g}") for number in range(first, last + 1)]
