"""What releases use of a site's budget.

The accountant runs in a process of its own, since its scipy would double the memory of an idle agent.
"""

import json
import math
import subprocess
import sys
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import astuple
from functools import lru_cache
from typing import Any

from apodotiko.accountant import Noise, name_risk_for, used_share
from apodotiko.engine.allowance import MOST_FOR_SURVEYS

_LEAST_HUNDREDTHS = 5
# Each budget has its own Renyi order, so the rate between two depends a little on whether the steps take a sample.
_STEPS = (Noise(100), Noise(100, 0.1))
_MOST_REMEMBERED = 4096


class Budget:
    def __init__(self, epsilon: float, delta: float) -> None:
        self.epsilon, self.delta = epsilon, delta
        self._shares: dict[Noise, float] = {}

    def share_of(self, releases: Mapping[Noise, int]) -> float:
        """Above 1, they do not fit. A noise that is new takes a second."""
        shares = self._shares
        if new := [it for it in releases if it not in shares]:
            if len(shares) > len(releases) + _MOST_REMEMBERED:
                shares = {it: shares[it] for it in releases if it in shares}
            found = _accounted(_shares, tuple(map(astuple, new)), self.epsilon, self.delta)
            shares = self._shares = shares | dict(zip(new, found, strict=True))
        return math.fsum(count * shares[it] for it, count in releases.items())

    def largest_training(self, spent: Mapping[Noise, int], epsilon: float, delta: float) -> float:
        """The largest epsilon, up to this one, of a training that still fits whole. 0 if there is none."""
        left = 1 - self.share_of(spent)
        return float(_accounted(_largest_training, left, epsilon, delta, self.epsilon, self.delta))


def _shares(noises: list[tuple[float, float, float]], epsilon: float, delta: float) -> list[float]:
    return [used_share({Noise(*it): 1}, epsilon, delta) for it in noises]


def _largest_training(left: float, epsilon: float, delta: float, site_epsilon: float, site_delta: float) -> float:
    def fits(tried: float) -> bool:
        return all(_share(it, (tried, delta), (site_epsilon, site_delta)) <= left for it in _STEPS)

    if fits(epsilon):
        return epsilon
    hundredths = range(_LEAST_HUNDREDTHS, math.ceil(100 * epsilon))
    fitting = bisect_left(hundredths, True, key=lambda it: not fits(it / 100))
    return hundredths[fitting - 1] / 100 if fitting else 0.0


def _share(step: Noise, training: tuple[float, float], site: tuple[float, float]) -> float:
    """The most of a site's budget that a training uses, if it spends its own in such steps."""
    sums = used_share({step: 1}, *site) / used_share({step: 1}, *training)
    names = used_share({Noise(1e9, name_risk=name_risk_for(1, training[1])): 1}, *site)
    return sums + MOST_FOR_SURVEYS * max(0.0, names - sums)


@lru_cache(maxsize=64)
def _accounted(function: Callable[..., Any], *arguments: object) -> Any:
    if "scipy" in sys.modules:
        return function(*arguments)
    command = [sys.executable, "-P", "-m", __name__, function.__name__]
    return json.loads(subprocess.check_output(command, input=json.dumps(arguments).encode()))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.load(sys.stdin))))
