"""Noise on a sum over persons, or on a whole client's change, which is clipped first."""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.accountant import Noise
from apodotiko.counts import Counts
from apodotiko.gaussian import with_noise
from apodotiko.resources.learning import ClientNoise

Flat = Mapping[str, NDArray[Any]]
_BLOCK = 2**13
_MOST_NAMES, _NAME_CHARACTERS = 1000, 200


def noised(changes: Flat, privacy: ClientNoise) -> dict[str, NDArray[Any]]:
    """It works in units of the clipping norm, so that no norm, however small or large, makes the noise underflow."""
    # Squares below float64's range count as 0, so a norm can be understated by less than this floor.
    unit = max(_norm(changes), privacy.clip_norm, 1e-100)
    return _with_noise(changes, unit, privacy.noise_multiplier, privacy.clip_norm)


def noised_sum(sums: Flat, multiplier: float) -> dict[str, NDArray[Any]]:
    return _with_noise(sums, 1.0 if math.isfinite(_norm(sums)) else math.inf, multiplier, 1.0)


def noised_counts(exact: Counts, noise: Noise, blank: Counts | None = None) -> Counts:
    """A name leaves only past a threshold that one person's would reach by chance alone. The origin is `blank`'s."""

    def noisy(values: list[float]) -> list[float]:
        return list(map(float, with_noise(np.array(values), noise.multiplier)))

    names: dict[str, dict[str, float]] = {group: {} for group in sorted(exact.names)}
    for group, counts in exact.names.items() if noise.name_risk else ():
        # A person who is changed has one name before and another after.
        threshold = 1 - noise.multiplier * NormalDist().inv_cdf(noise.name_risk / (2 * len(names)))
        pairs = zip(counts, noisy(list(counts.values())), strict=True)
        passed = [(name, count) for name, count in pairs if count > threshold and len(name) <= _NAME_CHARACTERS]
        names[group] = dict(sorted(sorted(passed, key=lambda it: (-it[1], it[0]))[:_MOST_NAMES]))
    totals = {key: noisy(values) for key, values in sorted(exact.totals.items())}
    return Counts(totals=totals, names=names, deviation=noise.multiplier, origin=blank.origin if blank else {})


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
