"""What is remembered of a client's losses. No decision depends on it."""

from dataclasses import dataclass

from apodotiko.actions.opening import Opening

_REMEMBERED = 4
_EARLY_ROUNDS = 3


@dataclass(frozen=True, slots=True)
class FitLoss:
    round: int
    """The one whose model the fit began with."""
    mean: float
    opening: Opening | None = None


Losses = tuple[FitLoss, ...]
"""Of the most recent fits that were folded, newest first, and then of its first if that was early."""


def with_fit(losses: Losses, round: int, mean: float | None, opening: Opening | None) -> Losses:
    if mean is None:
        return losses
    kept = (FitLoss(round, mean, opening), *losses[: _REMEMBERED - 1])
    return (*kept, first) if len(losses) >= _REMEMBERED and (first := first_of(losses)) else kept


def first_of(losses: Losses) -> FitLoss | None:
    """The fit of a model that had hardly been trained."""
    return losses[-1] if losses and losses[-1].round <= _EARLY_ROUNDS else None
