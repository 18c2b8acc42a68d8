"""A reduction combines what clients contribute. What becomes of the result is not its concern."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError, InputError, MissingObjectError
from apodotiko.reductions.encodings import Encoding
from apodotiko.reductions.marks import Marks
from apodotiko.transport.tensors import Header, Readable, Slot

_Result = TypeVar("_Result")


class UnavailableError(ApodotikoError):
    """The reduction cannot be made for a while. Nobody is to blame, and trying again is harmless."""


class SpoiledError(Exception):
    """A contribution in this pass was rejected. The pass has looked for all other bad ones, and is thrown away."""


class OutgrownError(Exception):
    """A contribution brings a tensor that the header lacks. The pass is thrown away, and done again with it."""


class Stream(Readable, Protocol):
    size: int

    def header(self) -> Header: ...

    @property
    def is_damaged(self) -> bool: ...


class FirstValues(Protocol):
    """The values that a tensor had while it was frozen. They stand in for it in any model or update that lacks it."""

    @property
    def slots(self) -> dict[str, Slot]:
        """The tensors that may join the round's model."""

    def expect(self, names: Collection[str]) -> None:
        """So that one pass over the file finds all that will be read."""

    def read(self, name: str, start: int, count: int) -> NDArray[Any]:
        """As the round's model would hold them. Floats are float32 or float64."""

    def is_finite(self, name: str) -> bool: ...


@dataclass(frozen=True)
class Part:
    """One contribution."""

    id: int
    url: str
    weight: float = 1.0
    client: str = ""
    base: int | None = None
    """Which of a plan's `base_urls` to add its change to, for a strategy that averages whole models."""


@dataclass(frozen=True)
class GroupFigures:
    """What the sum of a masked group has told of its members."""

    ids: list[int]
    samples: int
    """Of all together."""
    loss: float | None
    """The mean of their fits' losses."""


@dataclass
class Contributions:
    """What is to be combined. The reduction notes here, by their ids, what became of the parts."""

    parts: list[Part]
    open: Callable[[str], AbstractContextManager[Stream]]
    header: Header = field(default_factory=lambda: Header([], {}))
    """The tensors that each must have, before the encoding, if all must have the same."""
    encoding: Encoding = "weights"
    is_remote: bool = False
    first_values: FirstValues | None = None
    """Of the frozen tensors, if contributions may bring them."""
    held: ExitStack = field(default_factory=ExitStack)
    """What must stay open while the result is read. The caller closes it."""
    rejected: dict[int, str] = field(default_factory=dict)
    deferred: set[int] = field(default_factory=set)
    """Nothing is wrong with these, but they can count only in a later reduction."""
    cut: list[int] = field(default_factory=list)
    """These were masked in too few bits. Those that are also deferred can never count."""
    unused: dict[int, str] = field(default_factory=dict)
    """Why some of the deferred can never count, though no client is known to be at fault."""
    groups: list[GroupFigures] = field(default_factory=list)
    marks: dict[int, Marks] = field(default_factory=dict)
    """Of each that was opened. What it lacks counts as untrained and unchanged."""
    donors: dict[str, int] = field(default_factory=dict)
    """For a tensor of integers, the part to take it from, if that is not the heaviest."""
    still: set[str] = field(default_factory=set)
    """Buffers that no part has changed, and for which the result has no exact values."""

    @property
    def accepted(self) -> list[Part]:
        return [part for part in self.parts if part.id not in self.rejected and part.id not in self.deferred]

    @contextmanager
    def rejecting(self, part: Part) -> Iterator[None]:
        """Ends the block and rejects the part, if the block finds it missing or bad."""
        try:
            yield
        except MissingObjectError:
            self.rejected[part.id] = "it is not in the store"
        except InputError as error:
            self.rejected[part.id] = str(error)

    def require_all(self) -> None:
        reasons = self.rejected or dict.fromkeys(self.deferred, "too few others were sent with it")
        if part := next((it for it in self.parts if it.id in reasons), None):
            raise ApodotikoError(f"the sum needs every client, and cannot count {part.client}: {reasons[part.id]}")


class Reduction(ABC, Generic[_Result]):
    @abstractmethod
    def reduce(self, contributions: Contributions) -> _Result:
        """Of those that are accepted. After a SpoiledError, also from reading the result, ask again if any are left."""
