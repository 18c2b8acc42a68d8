"""Noise on an update: for a sum over persons, or for a whole client, whose change is clipped first."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.gaussian import with_noise
from apodotiko.resources.learning import ClientNoise

Flat = Mapping[str, NDArray[Any]]
_BLOCK = 2**13


def noised(changes: Flat, privacy: ClientNoise) -> dict[str, NDArray[Any]]:
    """It works in units of the clipping norm, so that no norm, however small or large, makes the noise underflow."""
    # Squares below float64's range count as 0, so a norm can be understated by less than this floor.
    unit = max(_norm(changes), privacy.clip_norm, 1e-100)
    return _with_noise(changes, unit, privacy.noise_multiplier, privacy.clip_norm)


def noised_sum(sums: Flat, multiplier: float) -> dict[str, NDArray[Any]]:
    return _with_noise(sums, 1.0 if math.isfinite(_norm(sums)) else math.inf, multiplier, 1.0)


def _with_noise(values: Flat, unit: float, multiplier: float, scale: float) -> dict[str, NDArray[Any]]:
    """Without a finite unit the values count as 0, since even a refusal would tell of the data."""
    result = {name: np.empty_like(it) for name, it in values.items()}
    with np.errstate(all="ignore"):
        for name, it in values.items():
            for block in _blocks(it):
                exact = it[block].astype(np.float64) / unit if math.isfinite(unit) else np.zeros(it[block].size)
                result[name][block] = with_noise(exact, multiplier) * scale
    return result


def _norm(values: Flat) -> float:
    """Infinite if any value is not finite."""
    with np.errstate(all="ignore"):
        total = sum(np.square(it[block], dtype=np.float64).sum() for it in values.values() for block in _blocks(it))
    return math.sqrt(total) if math.isfinite(total) else math.inf


def _blocks(values: NDArray[Any]) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, values.size, _BLOCK))
