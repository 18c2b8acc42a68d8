"""How much memory a fold takes."""

import math
from typing import NamedTuple

from apodotiko.resources.training import TrainingSpec

_MIB = 2**20
_STREAMED_UPDATES = 32


class FoldMemory(NamedTuple):
    least_bytes: int
    """With less, it may be killed."""
    ample_mib: int
    """What its pod is given, unless the training says otherwise."""


def fold_memory(spec: TrainingSpec, model_bytes: int, updates: int) -> FoldMemory:
    """A plain fold of few updates only streams. Others keep sums, of up to four times the model's size."""
    is_streamed = updates <= _STREAMED_UPDATES and not spec.secure_aggregation
    sums = 4 * model_bytes
    least, ample = (min(sums, 400 * _MIB), min(sums, 760 * _MIB)) if is_streamed else (sums, sums)
    return FoldMemory(100 * _MIB + least, 256 + math.ceil(ample / _MIB + updates / 4))
