"""The algorithms, by the name that a plan gives."""

from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.algorithms.exact.description.describing import Description
from apodotiko.algorithms.exact.regression.newton import Regression
from apodotiko.algorithms.exact.regression.noisy import NoisyRegression
from apodotiko.algorithms.exact.trees.boosting import Boosting
from apodotiko.algorithms.gradient_descent.algorithm import GradientDescent
from apodotiko.algorithms.interface import Algorithm
from apodotiko.algorithms.plan import DEFAULT_ALGORITHM
from apodotiko.errors import InputError, suggestion

ALGORITHMS: dict[str, Algorithm] = {
    DEFAULT_ALGORITHM: GradientDescent(),
    "regression": ExactAlgorithm(Regression()),
    "noisy-regression": ExactAlgorithm(NoisyRegression()),
    "boosted-trees": ExactAlgorithm(Boosting()),
    "description": ExactAlgorithm(Description()),
}


def algorithm_named(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise InputError(f"there is no algorithm named {name!r}; {suggestion(name, ALGORITHMS)}")
    return ALGORITHMS[name]
