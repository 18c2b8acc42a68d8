"""How the mean change moves the model: FedAvgM (Hsu et al.), FedOpt (Reddi et al.) and Muon (Jordan et al.).

`relative` is for a model that starts from scratch. It sizes its step by each layer's weights, as LARS (You et al.)
does, and shapes it so that it can be as large as they are.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.plan import Step

Values = NDArray[np.float64]
_EVENING = ("orthogonal", "relative")
MOMENT_COUNTS = {"average": 0, "adam": 2, "yogi": 2, "adagrad": 2, "amsgrad": 3}
MOMENT_COUNTS |= dict.fromkeys(("momentum", *_EVENING), 1)
_STRETCH = 2**16
_ORTHOGONAL_ROWS, _ORTHOGONAL_VALUES = 128, 2**21
# Directions weaker than this, as a share of the mean square, are mostly noise and are not raised in full.
_DAMPING, _RELATIVE_DAMPING = 1e-3, 1e-2
# Directions stronger than this are those of the steepest curvature, along which a large step overshoots.
_STEEP = 2.0
# A row that hardly moves, as a share of the mean row, is not raised in full either.
_ROW_DAMPING = 0.1
# Biases and gains often start all alike. They move as if they had the spread that many models give their weights.
_LEAST_SPREAD = 0.02


def stretch(step: Step, shape: tuple[int, ...]) -> tuple[int, int]:
    """How many values of a tensor to move at once, and how many of them make a row."""
    width = math.prod(shape[1:])
    if step.name not in _EVENING or width < 2:
        return _STRETCH, 1
    return width * max(1, min(_ORTHOGONAL_ROWS, _ORTHOGONAL_VALUES // width)), width


def first_moments(step: Step, size: int) -> Values:
    moments = np.zeros((size, MOMENT_COUNTS[step.name]))
    if step.name != "amsgrad":
        moments[:, 1:] = step.epsilon**2
    return moments


def movement(step: Step, old: Values, change: Values, moments: Values, width: int) -> Values:
    """What to add to the parameters. Updates `moments`, one column each, in place."""
    if step.name == "average":
        return step.learning_rate * change
    first = moments[:, 0]
    if step.name in ("momentum", *_EVENING):
        first[:] = step.momentum * first + change
        if step.name == "momentum":
            return step.learning_rate * first
        ahead = (change + step.momentum * first).reshape(-1, width)
        if step.name == "orthogonal":
            return step.learning_rate * _reweighted(ahead, _evening).ravel()
        return _relative(ahead, step.learning_rate * max(_LEAST_SPREAD, old.std())).ravel()
    second, square = moments[:, 1], change**2
    first[:] = step.momentum * first + (1 - step.momentum) * change
    if step.name == "adagrad":
        second += square
    elif step.name == "yogi":
        second -= (1 - step.beta2) * square * np.sign(second - square)
    else:
        second[:] = step.beta2 * second + (1 - step.beta2) * square
    if step.name == "amsgrad":
        second = moments[:, 2] = np.maximum(moments[:, 2], second)
    result: Values = step.learning_rate * first / (np.sqrt(np.maximum(second, 0)) + step.epsilon)
    return result


def _relative(ahead: Values, stride: float) -> Values:
    """The values move by `stride`, but no less than the clients ask: a bias may have no spread, and far to go."""
    largest = np.abs(ahead).max()
    if not 0 < largest < math.inf:
        return ahead
    unit = ahead / largest
    direction = _reweighted(unit, _sparing_the_steepest)
    if direction.shape[1] > 1:  # So that a rare class or token learns about as fast as a common one.
        lengths = np.linalg.norm(direction, axis=1, keepdims=True)
        direction = direction / (lengths + _ROW_DAMPING * lengths.mean())
    # Only the values that move are counted, or a few used rows of an embedding would take the step of all.
    length = max(stride * math.sqrt(np.count_nonzero(ahead)), largest * np.linalg.norm(unit))
    result: Values = direction * (length / np.linalg.norm(direction))
    return result


def _evening(squares: Values) -> Values:
    return 1 / np.sqrt(squares + _DAMPING)


def _sparing_the_steepest(squares: Values) -> Values:
    return 1 / np.sqrt((squares + _RELATIVE_DAMPING) * (squares + _STEEP))


def _reweighted(matrix: Values, factors: Callable[[Values], Values]) -> Values:
    """The same singular vectors and the same norm. `factors` gets the squared singular values over their mean."""
    largest = np.abs(matrix).max()
    if min(matrix.shape) < 2 or not 0 < largest < math.inf:
        return matrix
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = (matrix.T if is_tall else matrix) / largest
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    result: Values = (vectors * factors(np.maximum(squares, 0) / squares.mean())) @ vectors.T @ wide
    result *= largest * np.linalg.norm(wide) / np.linalg.norm(result)
    return result.T if is_tall else result
