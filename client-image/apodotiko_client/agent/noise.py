"""The Gaussian mechanism, for noise that a client adds itself.

The noise comes straight from the operating system's cryptographic generator, so no seed and no earlier update helps to
predict it. The sum is made in float64 and in units of the clipping norm, so that no norm, however small or large, makes
the noise underflow. It is then rounded to a grid far coarser than float64, because the gaps between the values that a
floating-point sampler can give would otherwise tell what it was added to.
"""

import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.resources.learning import Privacy

_BLOCK = 2**13
_STEPS_PER_DEVIATION = 2**16


def noised(changes: Mapping[str, NDArray[Any]], privacy: Privacy) -> dict[str, NDArray[Any]]:
    """Takes flat arrays. A change that is not finite becomes none, since even a refusal would tell of the data."""
    with np.errstate(all="ignore"):
        squares = (np.square(it[block], dtype=np.float64).sum() for it in changes.values() for block in _blocks(it))
        norm = math.sqrt(sum(squares))
        # Squares below float64's range count as 0, so a norm can be understated by less than this floor.
        unit = max(norm, privacy.clip_norm, 1e-100)
        step = privacy.noise_multiplier / _STEPS_PER_DEVIATION
        result = {name: np.empty_like(change) for name, change in changes.items()}
        for name, change in changes.items():
            for block in _blocks(change):
                total = privacy.noise_multiplier * _standard_normal(change[block].size)
                if math.isfinite(norm):
                    total += change[block].astype(np.float64) / unit
                # Adding 0 makes -0 into 0, whose sign would tell which side the sum was rounded from.
                result[name][block] = (np.rint(total / step) + 0.0) * step * privacy.clip_norm
    return result


def _blocks(values: NDArray[Any]) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, values.size, _BLOCK))


def _standard_normal(count: int) -> NDArray[np.float64]:
    """Box and Muller's transform of uniform numbers in (0, 1]."""
    bits = np.frombuffer(os.urandom(16 * math.ceil(count / 2)), np.uint64).reshape(2, -1)
    first, second = ((bits >> np.uint64(11)) + 1.0) * 2.0**-53
    radius, angle = np.sqrt(-2 * np.log(first)), 2 * math.pi * second
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]
