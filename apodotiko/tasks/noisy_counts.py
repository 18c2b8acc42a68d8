"""The clients' noisy answers to one survey, added up, and what stands out from their noise."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from apodotiko.counts import Counts
from apodotiko.errors import InputError
from apodotiko.tasks.folders import MOST_LISTED

SURE = 4.0
"""Deviations of the noise, which it exceeds once in 30,000 times."""
_LIKELY, _LIKELY_TOTAL = 2.0, 3.0


@dataclass(frozen=True)
class Sums:
    """In persons."""

    values: NDArray[np.float64]
    deviation: float
    names: Counter[str]

    @classmethod
    def of(cls, answers: dict[str, Counts], key: str, length: int, weight: Callable[[Counts], float]) -> Self:
        """`weight` is what a person adds to this key in a client's answer."""
        values, variance, names = np.zeros(length), 0.0, Counter[str]()
        for client, answer in answers.items():
            if len(answer.totals.get(key, ())) != length:
                raise InputError(f"{client} has answered another survey than it was asked; give it the same version")
            each = weight(answer)
            values += np.array(answer.totals[key]) / each
            variance += (answer.deviation / each) ** 2
            for name, count in answer.names.get(key, {}).items():
                names[name] += round(count / each)
        # Where there is next to no noise, half a person still counts for nothing.
        return cls(values, max(math.sqrt(variance), 0.125), names)

    def is_sure(self, count: float) -> bool:
        return bool(count > SURE * self.deviation)


def check_persons(by_client: dict[str, Sums], samples: str) -> list[str]:
    """Stops if no client seems to have data, and else warns of those that seem to have none. Place 0 counts persons."""
    total, deviation = (
        sum(it.values[0] for it in by_client.values()),
        math.hypot(*(it.deviation for it in by_client.values())),
    )
    cause = "a site that cannot read its data answers with noise alone, and errors.log in its folder has the cause"
    if total <= _LIKELY_TOTAL * deviation:
        least = f"it takes about {math.ceil(_LIKELY_TOTAL * deviation)} persons to stand out from the noise"
        raise InputError(f"no client seems to have {samples}: {cause}. Otherwise, {least}; raise spec.privacy.epsilon")
    if not (empty := sorted(name for name, it in by_client.items() if it.values[0] <= _LIKELY * it.deviation)):
        return []
    who = ", ".join(empty[:MOST_LISTED]) + f" and {len(empty) - MOST_LISTED} more" * (len(empty) > MOST_LISTED)
    return [
        f"{who} {'seem' if empty[1:] else 'seems'} to have no {samples}, or too few to tell from the noise; {cause}"
    ]
