"""How the mean change moves the model: FedAvgM (Hsu et al., 2019) and FedOpt (Reddi et al., 2021)."""

import numpy as np
from numpy.typing import NDArray

from apodotiko.wire.plan import Step

Values = NDArray[np.float64]
MOMENT_COUNTS = {"average": 0, "momentum": 1, "adam": 2, "yogi": 2, "adagrad": 2}


def first_moments(step: Step, size: int) -> Values:
    moments = np.zeros((size, MOMENT_COUNTS[step.name]))
    moments[:, 1:] = step.epsilon**2
    return moments


def movement(step: Step, change: Values, moments: Values) -> Values:
    """What to add to the parameters. Updates `moments`, one column each, in place."""
    if step.name == "average":
        return step.learning_rate * change
    first = moments[:, 0]
    if step.name == "momentum":
        first[:] = step.momentum * first + change
        return step.learning_rate * first
    second, square = moments[:, 1], change**2
    first[:] = step.momentum * first + (1 - step.momentum) * change
    if step.name == "adagrad":
        second += square
    elif step.name == "yogi":
        second -= (1 - step.beta2) * square * np.sign(second - square)
    else:
        second[:] = step.beta2 * second + (1 - step.beta2) * square
    result: Values = step.learning_rate * first / (np.sqrt(np.maximum(second, 0)) + step.epsilon)
    return result
