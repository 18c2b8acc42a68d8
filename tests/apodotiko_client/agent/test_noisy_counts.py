"""The noise on counts, and the threshold for a name."""

import numpy as np
import pytest

from apodotiko.accountant import Noise
from apodotiko.counts import Counts
from apodotiko_client.agent.noise import noised_counts


def test_every_total_gets_its_own_noise():
    noisy = noised_counts(Counts(totals={"a": [5.0] * 20_000}), Noise(3))
    assert (np.mean(noisy.totals["a"]), np.std(noisy.totals["a"]), noisy.deviation) == pytest.approx((5, 3, 3), abs=0.2)


def test_a_lone_persons_name_leaves_no_more_often_than_the_risk_and_tells_no_order():
    lone = Counts(names={"g": {"z": 100.0} | {f"name {it}": 1.0 for it in range(10_000)} | {"a": 90.0}})
    names = list(noised_counts(lone, Noise(2, name_risk=0.1)).names["g"])
    assert (names[0], names[-1]) == ("a", "z") and 350 < len(names) < 650
    assert list(noised_counts(lone, Noise(2, name_risk=1e-12)).names["g"]) == ["a", "z"]
    assert noised_counts(lone, Noise(2)).names == {"g": {}}
