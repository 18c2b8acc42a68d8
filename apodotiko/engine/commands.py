"""What the engine asks of a driver. Each can be carried out twice without harm."""

from dataclasses import dataclass

from apodotiko.engine.records import Record
from apodotiko.engine.state import Fold, Invocation


@dataclass(frozen=True, slots=True)
class Invoke:
    invocation: Invocation


@dataclass(frozen=True, slots=True)
class Cancel:
    invocation: Invocation


@dataclass(frozen=True, slots=True)
class StartFold:
    fold: Fold


@dataclass(frozen=True, slots=True)
class CancelFold:
    fold: Fold


@dataclass(frozen=True, slots=True)
class SetTimer:
    """Replaces the one timer."""

    at: float | None


Command = Invoke | Cancel | StartFold | CancelFold | SetTimer | Record
