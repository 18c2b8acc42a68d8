"""Lower bounds on epsilon, from how well one number tells two data sets apart. It is the larger on the second."""

import numpy as np
from dp_accounting import get_epsilon_gaussian
from scipy import optimize, stats

CONFIDENCE = 0.999
_RISK = (1 - CONFIDENCE) / 3
"""Of each of the intervals: two on rates, and one on a distance."""
_MOST_DEVIATIONS = 20.0


def least_epsilon(one, other, delta):
    return max(by_counting(one, other, delta), by_gaussian_noise(one, other, delta))


def by_counting(one, other, delta):
    """It assumes nothing of the noise, and cannot pass the logarithm of the runs (Jagielski and others, 2020).

    A fifth of the runs choose a threshold and its side, and the rest are counted.
    """
    first = len(one) // 5
    thresholds = np.concatenate([one[:first], other[:first]])
    sides = [(one, other, thresholds), (-other, -one, -thresholds)]
    tried = [_counted(low[:first], high[:first], each, delta, 0.2) for low, high, each in sides]
    side = int(np.argmax([it.max() for it in tried]))
    low, high, each = sides[side]
    return float(_counted(low[first:], high[first:], each[[tried[side].argmax()]], delta, _RISK)[0])


def by_gaussian_noise(one, other, delta):
    """From the least distance of the means, in deviations, by the noncentral t distribution (Dong and others, 2022).

    Sampling makes the tail heavier than a Gaussian's, so there this understates epsilon.
    """
    runs, deviation = len(one), np.sqrt((one.var(ddof=1) + other.var(ddof=1)) / 2)
    if (gap := other.mean() - one.mean()) <= 0:
        return 0.0
    seen, scale = gap / max(deviation, gap / _MOST_DEVIATIONS), np.sqrt(runs / 2)

    def excess(distance):
        return stats.nct.sf(seen * scale, 2 * runs - 2, distance * scale) - _RISK

    return 0.0 if excess(0) >= 0 else float(get_epsilon_gaussian(1 / optimize.brentq(excess, 0, seen), delta))


def _counted(low, high, thresholds, delta, risk):
    """For each threshold, by Clopper and Pearson's intervals."""
    false, true = ((it[:, None] > thresholds).sum(0) for it in (low, high))
    most_false = np.nan_to_num(stats.beta.ppf(1 - risk, false + 1, len(low) - false), nan=1.0)
    least_true = np.nan_to_num(stats.beta.ppf(risk, true, len(high) - true + 1))
    return np.log(np.maximum((least_true - delta) / most_false, 1))
