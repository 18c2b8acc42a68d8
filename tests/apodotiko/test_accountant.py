"""The one accountant, against the closed form of the Gaussian mechanism."""

import mpmath
import pytest

from apodotiko.accountant import cost_of, epsilon_of, most_cost


def delta_of(cost, epsilon):
    with mpmath.workdps(50):
        mu = mpmath.sqrt(cost)
        return float(mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu))


@pytest.mark.parametrize("delta", [1e-15, 1e-5, 0.1])
@pytest.mark.parametrize("multipliers", [[0.01], [1], [5] * 100, [2, 3, 50], [1e4]])
def test_epsilon_is_exact_and_the_most_cost_is_its_inverse(multipliers, delta):
    cost = sum(map(cost_of, multipliers))
    if epsilon := epsilon_of(cost, delta):
        assert delta_of(cost, epsilon) == pytest.approx(delta, rel=1e-6, abs=0)
        assert most_cost(epsilon, delta) == pytest.approx(cost, rel=1e-6)
    else:
        assert delta_of(cost, 0) <= delta
        assert most_cost(1e-12, delta) > cost


def test_nothing_released_costs_nothing():
    assert epsilon_of(0, 1e-5) == 0
