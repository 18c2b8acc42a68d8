"""The algorithms, by the name that a plan gives."""

from apodotiko.algorithms.gradient_descent.algorithm import GradientDescent
from apodotiko.algorithms.interface import Algorithm
from apodotiko.algorithms.plan import DEFAULT_ALGORITHM
from apodotiko.errors import InputError, suggestion

ALGORITHMS: dict[str, Algorithm] = {
    DEFAULT_ALGORITHM: GradientDescent(),
}


def algorithm_named(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise InputError(f"there is no algorithm named {name!r}; {suggestion(name, ALGORITHMS)}")
    return ALGORITHMS[name]
