"""The Gaussian mechanism, for clients and the aggregator alike.

The noise comes straight from the operating system's cryptographic generator, so no seed and no earlier release helps to
predict it. The sum is made in float64, and then rounded to a far coarser grid, because the gaps between the values that
a floating-point sampler can give would otherwise tell what it was added to.
"""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STEPS_PER_DEVIATION = 2**16


def with_noise(values: NDArray[Any], deviation: float) -> NDArray[np.float64]:
    """Takes a flat array. It needs some times that much memory, so a large one goes in blocks."""
    steps = (values.astype(np.float64) / deviation + _standard_normal(values.size)) * _STEPS_PER_DEVIATION
    # Adding 0 makes -0 into 0, whose sign would tell which side the sum was rounded from.
    noisy: NDArray[np.float64] = (np.rint(steps) + 0.0) * (deviation / _STEPS_PER_DEVIATION)
    return noisy


def uniform(count: int) -> NDArray[np.float64]:
    """In (0, 1]."""
    return ((np.frombuffer(os.urandom(8 * count), np.uint64) >> np.uint64(11)) + 1.0) * 2.0**-53


def _standard_normal(count: int) -> NDArray[np.float64]:
    """By Box and Muller's transform."""
    first, second = uniform(2 * math.ceil(count / 2)).reshape(2, -1)
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * math.pi * second
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]
