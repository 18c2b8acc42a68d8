"""What is remembered of a client's losses. No decision depends on it."""

from dataclasses import dataclass

from apodotiko.actions.opening import Opening

_REMEMBERED = 5


@dataclass(frozen=True, slots=True)
class FitLoss:
    round: int
    """The one whose model the fit began with."""
    mean: float
    opening: Opening | None = None


Losses = tuple[FitLoss, ...]
"""Of the most recent fits that were folded, newest first."""


def with_fit(losses: Losses, round: int, mean: float | None, opening: Opening | None) -> Losses:
    return losses if mean is None else (FitLoss(round, mean, opening), *losses)[:_REMEMBERED]
