"""The 95% interval of a share, which also holds for few samples and near 0 or 1."""

import math

_Z = 1.96


def wilson_interval(share: float, samples: float) -> tuple[float, float]:
    pseudo = _Z**2 / samples
    middle = (share + pseudo / 2) / (1 + pseudo)
    half = math.sqrt(pseudo * share * (1 - share) + pseudo**2 / 4) / (1 + pseudo)
    return max(0.0, middle - half), min(1.0, middle + half)
