"""An exact model is a procedure: the server asks for sums, the clients add up their rows, and the server asks again.

A procedure has no I/O, and knows nothing of masks or of other clients. `algorithm.py` carries it out.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError
from apodotiko.json_type import Json

Tensors = dict[str, NDArray[Any]]
Floats = NDArray[np.float64]


class NoResultError(ApodotikoError):
    """The rows do not allow the model. Its text reaches status, so it names columns and no cells."""


class Ask(NamedTuple):
    """The form of one sum. Whole numbers add up to the same however the rows are dealt."""

    kind: Literal["whole", "real"]
    shape: tuple[int, ...]


def whole(*shape: int) -> Ask:
    return Ask("whole", shape)


def real(*shape: int) -> Ask:
    return Ask("real", shape)


@dataclass(frozen=True)
class Step:
    """Where a procedure stands, and what it asks for next."""

    notes: Json
    asks: dict[str, Ask]
    tensors: Tensors = field(default_factory=dict)
    memory: Tensors = field(default_factory=dict)
    """Only the server gets this back."""
    loss: tuple[Literal["training", "validation"], float] | None = None
    """Of the model so far, if the last sums have told it."""


@dataclass(frozen=True)
class Conclusion:
    tensors: Tensors
    """The state of the task's model."""
    findings: Json
    message: str
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sums:
    """Over all clients. A real one is NaN if it has overflowed."""

    values: dict[str, Floats]
    noise: float = 0.0
    """Under a budget, the standard deviation of the noise on each value."""
    are_last: bool = False
    """The budget pays for no more."""

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]


@dataclass(frozen=True)
class Rows:
    """One client's."""

    columns: list[NDArray[Any]]
    """As the settings list them. A number is a float, and NaN if it is missing.

    A category is its place. One past the last place stands for any other category, and two past for a missing one.
    """
    target: Floats
    """A number or a label's place, and NaN if it is missing."""
    persons: NDArray[np.int64]
    """Each row's, as a number from 0."""
    time: Floats | None = None
    is_validation: NDArray[np.bool_] | None = None

    def __len__(self) -> int:
        return len(self.target)

    def only(self, kept: NDArray[Any]) -> "Rows":
        time, is_validation = (None if it is None else it[kept] for it in (self.time, self.is_validation))
        return Rows([it[kept] for it in self.columns], self.target[kept], self.persons[kept], time, is_validation)

    def are_few(self, chosen: NDArray[Any], least: int) -> bool:
        """Whether these rows are some, and of fewer than `least` persons."""
        return 0 < count_of(self.persons[chosen]) < least


class Summer(ABC):
    """A client's side. It stays while its function is warm, and gives the same sums whichever steps it has seen."""

    rows: Rows
    """Those that count."""

    @abstractmethod
    def sums(self, step: Step) -> Tensors: ...

    def objection(self) -> str:
        """Why its sums would show a few persons. It leaves the site, so it names no value."""
        return ""


class Procedure(ABC):
    is_noisy = False
    """Its sums are for a privacy budget: all that one person adds to them is at most 1 long."""

    @abstractmethod
    def most_steps(self, options: Json) -> int: ...

    def most_values(self, settings: Json) -> int:
        """In any one step's sums."""
        return 0

    def shows_each_site(self, settings: Json) -> bool:
        """Whether the total holds some of each client's own sums, which no mask then hides."""
        return any(it.get("is_site") for it in settings["columns"])

    @abstractmethod
    def begin(self, settings: Json) -> Step: ...

    @abstractmethod
    def advance(self, settings: Json, step: Step, sums: Sums) -> Step | Conclusion:
        """Raises NoResultError."""

    @abstractmethod
    def summer(self, settings: Json, rows: Rows, least: int) -> Summer:
        """`least` is the fewest persons behind a figure: a site's least count, or 1 without a site or under a mask."""


def count_of(persons: NDArray[np.int64]) -> int:
    """How many different ones they are."""
    return int(np.count_nonzero(np.bincount(persons)))


def is_missing(column: Json, values: NDArray[Any]) -> NDArray[np.bool_]:
    return values > len(column["categories"]) if "categories" in column else np.isnan(values)


def classes_of(column: Json, values: NDArray[Any]) -> list[NDArray[np.bool_]]:
    """The rows that a sum can single out: those of each category, or those without a number's commonest value."""
    if "categories" in column:
        return [values == place for place in range(len(column["categories"]) + 1)]
    known = ~np.isnan(values)
    kinds, counts = np.unique(values[known], return_counts=True)
    return [values == it for it in kinds] if len(kinds) <= 2 else [known & (values != kinds[counts.argmax()])]
