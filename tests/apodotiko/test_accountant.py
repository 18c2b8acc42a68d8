"""The accountant, against the Gaussian mechanism's closed form and against accountants of another kind."""

import dp_accounting
import mpmath
import pytest
from opacus.accountants import PRVAccountant

from apodotiko.accountant import Noise, epsilon_spent, name_risk_for, noise_for, used_share, whole_client_epsilon


def delta_of(mu, epsilon):
    with mpmath.workdps(50):
        return float(mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu))


@pytest.mark.parametrize("delta", [1e-15, 1e-5])
@pytest.mark.parametrize(("multiplier", "releases"), [(0.01, 1), (1, 1), (5, 100), (50, 3)])
def test_a_whole_clients_epsilon_is_exact(multiplier, releases, delta):
    epsilon = whole_client_epsilon(multiplier, releases, delta)
    assert delta_of(releases**0.5 / multiplier, epsilon) == pytest.approx(delta, rel=1e-6, abs=0)


@pytest.mark.parametrize("epsilon", [0.5, 3, 8, 50])
def test_a_budget_holds_for_a_person_who_is_changed_and_wastes_little(epsilon):
    noise = noise_for(1 / 10, epsilon, 1e-5)
    mu = 2 * 10**0.5 / noise.multiplier
    assert delta_of(mu, epsilon) < 1e-5 < delta_of(1.12 * mu, epsilon)
    assert 0.999 < used_share({noise: 10}, epsilon, 1e-5) <= 1
    assert 0.999 * epsilon < epsilon_spent({noise: 10}, 1e-5) <= epsilon


def test_sampled_steps_hold_whether_a_person_is_changed_or_added():
    noise = noise_for(1 / 200, 8, 1e-5, 0.1)
    event = dp_accounting.PoissonSampledDpEvent(0.1, dp_accounting.GaussianDpEvent(noise.multiplier))
    changed = dp_accounting.pld.PLDAccountant(dp_accounting.NeighboringRelation.REPLACE_ONE, 1e-3)
    assert 6 < changed.compose(event, 200).get_epsilon(1e-5) < 8
    added = PRVAccountant()
    added.history = [(noise.multiplier, 0.1, 200)]
    assert added.get_epsilon(1e-5, eps_error=0.1) < 8


def test_names_are_paid_for_out_of_delta():
    assert used_share({Noise(1e6, name_risk=1e-6): 2}, 8, 1e-5) == pytest.approx(2)
    survey = Noise(noise_for(0.2, 8, 1e-5).multiplier, name_risk=name_risk_for(0.2, 1e-5))
    assert used_share({survey: 1}, 8, 1e-5) == pytest.approx(0.2, rel=1e-5)


def test_nothing_released_costs_nothing():
    assert epsilon_spent({}, 1e-5) == used_share({}, 8, 1e-5) == whole_client_epsilon(1, 0, 1e-5) == 0
