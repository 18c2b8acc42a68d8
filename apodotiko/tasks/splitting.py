"""Which samples are trained on, which choose the best model, and which score it.

A sample's side follows from its own key, so no sample changes sides when others are added, removed or reordered. The
price is that the fractions hold only on average.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

TRAIN, VALIDATION, TEST = range(3)
Keys = NDArray[np.uint64]
Sides = NDArray[np.int8]


def keys_of(names: Iterable[str | bytes]) -> Keys:
    """One key for each name, such as a person's, or for each file's contents."""
    digests = (hashlib.sha256(it.encode() if isinstance(it, str) else it).digest()[:8] for it in names)
    return np.frombuffer(b"".join(digests), "<u8")


def mixed(keys: Keys) -> Keys:
    """SplitMix64's step. Stored models were trained on the split that it gives, so it cannot change."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))


def sides(keys: Keys, seed: int, test_fraction: float, validation_fraction: float) -> Sides:
    """The two held-out parts lie at opposite ends, so changing one fraction leaves the other part as it is."""
    draws = (mixed(keys ^ keys_of([str(seed)])) >> np.uint64(11)) / 2.0**53
    found = np.full(len(keys), TRAIN, np.int8)
    found[draws >= 1 - validation_fraction] = VALIDATION
    found[draws < test_fraction] = TEST
    return found
