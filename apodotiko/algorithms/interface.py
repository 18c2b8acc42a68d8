"""Both sides of an algorithm. The aggregator runs the server's, so it needs neither torch nor pydantic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import IO, TYPE_CHECKING, NamedTuple

from apodotiko.algorithms.plan import FoldPlan, Guard
from apodotiko.progress import Progress
from apodotiko.reductions.interface import Contributions, Reduction
from apodotiko.reductions.stretches import Combined
from apodotiko.transport.tensors import Header

if TYPE_CHECKING:
    from apodotiko.actions.action import Product, Workplace
    from apodotiko.actions.fit import FitResult


class Advanced(NamedTuple):
    """The first two each write a whole file, and they are called in this order."""

    model: Callable[[IO[bytes]], object]
    moments: Callable[[IO[bytes]], object] | None = None
    """What the next fold finds at its plan's `moments_url`."""
    progress: Progress | None = None


class Algorithm(ABC):
    waits_for_all = False
    """It needs every client in every round."""

    @abstractmethod
    def compute(self, workplace: "Workplace") -> "Product[FitResult]":
        """A client's side. The contribution is among the arrays as `update`, with no noise and no mask."""

    @abstractmethod
    def reduction(self, guard: Guard | None) -> Reduction[Combined]:
        """A new one for each fold. `guard` is the spec's robustness or privacy; a fold refuses a `Sum` under one."""

    @abstractmethod
    def contribution(self, model: Header) -> Header:
        """The tensors that a client sends for this model."""

    def grown(self, plan: FoldPlan, model: Header, contributions: Contributions) -> Header:
        """The model with the tensors that the contributions bring. Those that may bring none are rejected."""
        for id in (id for id, marks in contributions.marks.items() if marks.new):
            contributions.rejected[id] = "it brings tensors that the model lacks"
        return model

    @abstractmethod
    def advance(self, plan: FoldPlan, model: Header, combined: Combined, contributions: Contributions) -> Advanced:
        """The next model, which has the header `model`. `contributions.open` also opens the plan's other URLs."""
