"""What noise costs, for a training's budget and a site's.

Everything is on one scale: the contributions of any two persons are at most 2 apart, and a sampled one is at most 1
long. So epsilon holds whether a person's rows are added, removed or changed.

A budget is kept in Renyi divergence, at the one order that suits its limit. With the order fixed beforehand, the limit
holds even if each release is chosen after seeing the earlier ones (Feldman and Zrnic, 2021).

`dp_accounting` is imported late, since it loads scipy, which takes a second and 70 MiB.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

DISTANCE = 2.0
_ORDERS = (*(it / 2 for it in range(3, 24)), *(float(round(12 * 1.2**it)) for it in range(25)))
# The part of delta that pays for names which pass a threshold by chance.
_NAMES_PART = 0.1
# Keeps a whole budget's releases within it, whatever the rounding of their sum.
_MARGIN = 1 - 1e-6


@dataclass(frozen=True, slots=True)
class Noise:
    """One release of a sum over persons."""

    multiplier: float
    """The Gaussian noise's standard deviation."""
    sampling_rate: float = 1.0
    """The chance of each person to be in the sum."""
    name_risk: float = 0.0
    """The chance that a name leaves which only one person has. With 0, no name leaves."""

    def __post_init__(self) -> None:
        if not (0.01 <= self.multiplier <= 1e9 and 1e-9 <= self.sampling_rate <= 1):
            raise ValueError("the multiplier or the sampling rate is out of bounds")
        if not (self.name_risk == 0 or 1e-30 <= self.name_risk <= 0.1):
            raise ValueError("the risk of a name is out of bounds")


def used_share(releases: Mapping[Noise, int], epsilon: float, delta: float) -> float:
    """The part of a budget that so many of each release use. It adds up over releases."""
    order, most = _budget(epsilon, delta)
    if most <= 0:
        return math.inf if releases else 0.0
    shares = {it: max(_divergence(it, order) / most, it.name_risk / (_NAMES_PART * delta)) for it in releases}
    return math.fsum(count * shares[it] for it, count in releases.items())


def epsilon_spent(releases: Mapping[Noise, int], delta: float) -> float:
    if not any(releases.values()):
        return 0.0
    spent = (math.fsum(count * _divergence(it, order) for it, count in releases.items()) for order in _ORDERS)
    return max(0.0, min(total + _offset(order, delta) for order, total in zip(_ORDERS, spent, strict=True)))


@lru_cache(maxsize=1024)
def noise_for(share: float, epsilon: float, delta: float, sampling_rate: float = 1.0) -> Noise:
    """The least noise with which one release uses no more than this share of a budget."""
    low, high = 0.01, 1e9
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        fits = used_share({Noise(middle, sampling_rate): 1}, epsilon, delta) <= share * _MARGIN
        low, high = (low, middle) if fits else (middle, high)
    return Noise(high, sampling_rate)


def name_risk_for(share: float, delta: float) -> float:
    """Well within the share, so that it still is at a site whose budget is several times the training's."""
    return share * delta * _NAMES_PART / 10


def whole_client_epsilon(noise_multiplier: float, releases: int, delta: float) -> float:
    """Exact, for whether a client's changes were real or zero."""
    import dp_accounting

    # The library's own tolerance is too coarse for a budget to hold a whole number of releases.
    return float(dp_accounting.get_epsilon_gaussian(noise_multiplier / releases**0.5, delta, 1e-15)) if releases else 0


@lru_cache(maxsize=64)
def _budget(epsilon: float, delta: float) -> tuple[float, float]:
    """The order that allows the least Gaussian noise, and the most divergence at it."""
    order = max(_ORDERS, key=lambda it: (epsilon - _offset(it, delta)) / it)
    return order, epsilon - _offset(order, delta)


@lru_cache(maxsize=1024)
def _offset(order: float, delta: float) -> float:
    """Epsilon is the divergence plus this. The library takes short cuts for a small divergence, so it gets a large."""
    from dp_accounting.rdp import compute_epsilon

    return float(compute_epsilon([order], [100.0], delta * (1 - _NAMES_PART))[0]) - 100.0


@lru_cache(maxsize=4096)
def _divergence(noise: Noise, order: float) -> float:
    from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
    from dp_accounting.rdp import RdpAccountant

    unsampled = float(RdpAccountant([order]).compose(GaussianDpEvent(noise.multiplier / DISTANCE)).rdp[0])
    if noise.sampling_rate == 1:
        return unsampled
    # A change is a removal and an addition, which the weak triangle inequality joins (Mironov, 2017, corollary 4).
    event = PoissonSampledDpEvent(noise.sampling_rate, GaussianDpEvent(noise.multiplier))
    removal, addition = RdpAccountant([2 * order, 2 * order - 1]).compose(event).rdp
    return min(unsampled, max(0.0, float((order - 0.5) / (order - 1) * removal + addition)))
