"""Which figures a training shows as its result, and what chose its model."""

from apodotiko.actions.evaluate import HeldOut
from apodotiko.engine import stopping
from apodotiko.engine.state import Evaluated, State
from apodotiko.resources.training import Metric


def published_figures(state: State) -> Evaluated | None:
    """The best model on the test set. Where a validation set chooses, they come only once the rounds have ended."""
    return state.evaluating.published if state.preparing.traits.chooses_on_validation else state.best


def choosing_metric(state: State) -> Metric:
    return Metric(name="loss", goal="minimize") if state.steps else stopping.watched_in(state.spec.stop, state.best)


def chosen_on(state: State) -> HeldOut | None:
    """`test` means that the published figures are the best of many, and so flatter. None if nothing was compared."""
    name = choosing_metric(state).name
    if state.spec.epsilon or state.steps:
        return None
    if state.best is None or not state.best.values or (state.best.split == "test" and name not in state.best.values):
        return None
    return "validation" if name == stopping.VALIDATION_LOSS else state.best.split
