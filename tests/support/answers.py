"""The events by which a driver says that an invocation has answered."""

from apodotiko.actions.action import ACTIONS
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.fit import FitResult
from apodotiko.engine.events import Answered


def fitted(id, samples, trained_samples, seconds, loss=None, **fields):
    result = FitResult(samples=samples, trained_samples=trained_samples, duration_seconds=seconds, loss=loss)
    return Answered(id, result, **fields)


def measured(id, **fields):
    return Answered(id, EvaluateResult(**fields))


def result_of(action, **fields):
    """It takes those of the fields that this action's result has."""
    return ACTIONS[action].result_type(**fields)


def answered(invocation, **fields):
    return Answered(invocation.id, result_of(invocation.action, **fields))
