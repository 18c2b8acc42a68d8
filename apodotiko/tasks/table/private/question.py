"""What a noisy survey asks of each column, and where each cell is counted.

A person has one row in a survey, and each of its cells counts once: in one place, or shared between two knots.
"""

import math
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from apodotiko.json_type import Json
from apodotiko.resources.schema import Schema

PERSONS = "Persons"
"""The key for all persons and for those with a cell in doubt. No plain name of a column has a capital."""
HAS_PERSON = "Has a person column"
"""An empty group of names, which follows from the policy or the titles and so costs nothing."""
MISSING, OTHER, FIRST_KNOWN = range(3)
"""The first places among a column's totals. Its bins or its knots follow the known categories."""
YEARS = (
    1900,
    1920,
    1940,
    1950,
    1960,
    1970,
    1980,
    1990,
    2000,
    2005,
    2010,
    2015,
    2020,
    2025,
    2030,
    2035,
    2040,
    2060,
    2100,
)
_SIZES = np.array([0, *(2.0 ** np.arange(-14, 38))])
OPEN_BINS = {
    "negative": _SIZES,
    "positive": _SIZES,
    "year": np.array(YEARS, float),
    "date": np.array([(date(it, 1, 1) - date(1970, 1, 1)).days for it in YEARS], float),
}
"""The edges of the bins for a column of unknown scale, which follow a place for zero. A bin holds its upper edge."""
_SQUARES = 2 * (1 - 1e-9)
"""Of all that a person adds, as `Counts` allows, less a margin for rounding."""


class Probe(Schema):
    kind: Literal["any", "number", "date", "text"] = "any"
    known: list[str] = Field([], max_length=2000)
    """The categories that have a place of their own."""
    gives_names: bool = False
    """Any other category is counted under its name, and not as one of the others."""
    knots: list[Annotated[float, Field(ge=-1e30, le=1e30)]] = Field([], max_length=100)
    """Without them, numbers and dates fall into the open bins."""

    @property
    def first_bin(self) -> int:
        return FIRST_KNOWN + len(self.known)

    @property
    def length(self) -> int:
        bins = len(self.knots) or 1 + sum(len(it) - 1 for it in OPEN_BINS.values())
        return self.first_bin + bins * (self.kind != "text")

    def block(self, name: str) -> slice:
        """The places of one of the open bins' blocks."""
        start = (
            self.first_bin + 1 + sum(len(OPEN_BINS[it]) - 1 for it in list(OPEN_BINS)[: list(OPEN_BINS).index(name)])
        )
        return slice(start, start + len(OPEN_BINS[name]) - 1)

    @model_validator(mode="after")
    def _check_knots(self) -> Self:
        if self.knots and (len(self.knots) < 2 or self.kind not in ("number", "date")):
            raise ValueError("knots: need a number or a date, and come at least two at a time")
        if any(low >= high for low, high in pairwise(self.knots)):
            raise ValueError("knots: must rise")
        return self


class Question(Schema):
    probes: dict[str, Probe] = {}
    """By column. A client passes over those that it does not offer."""
    is_first: bool = False
    """The first survey also asks about the columns that it does not name."""
    target_share: float = Field(0.2, ge=0, le=0.5)
    """The least that the target gets of what a person may add."""
    settled: Json = {}
    """What the survey before has found. Only the coordinator uses it."""

    def probe(self, name: str) -> Probe | None:
        return self.probes.get(name, Probe() if self.is_first else None)

    def weights(self, keys: list[str], target: str) -> dict[str, float]:
        """What a person adds under each key of an answer."""
        others = [it for it in keys if it not in (target, PERSONS)]
        shares = {PERSONS: max(0.06, 1 / (len(keys) + 2))}
        if target in keys:
            shares[target] = max(self.target_share, 1 / (len(keys) + 2))
        shares |= dict.fromkeys(others, (1 - sum(shares.values())) / max(1, len(others)))
        return {key: min(1.0, math.sqrt(_SQUARES * it / sum(shares.values()))) for key, it in shares.items()}
