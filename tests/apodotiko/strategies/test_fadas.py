"""FADAS's decisions against its paper's rules. The arithmetic of its step is in test_fold."""

import pytest

from apodotiko.resources.learning import ServerStep
from tests.support.scenario import Scenario


def test_it_keeps_its_concurrency_and_steps_by_the_plain_mean_of_a_full_buffer():
    run = Scenario("abcdefgh", clientsPerRound=4, concurrencyRatio=0.5, strategy={"name": "fadas"})
    slow = run.training[0]
    for _ in range(2):
        run.answer([next(it for it in run.training if it != slow)])
    run.fold()
    run.answer([slow], samples=999)
    assert (len(run.training), run.state.fold) == (4, None)
    run.answer([max(run.state.fits.values(), key=lambda it: it.id).client])
    fold = run.state.fold
    assert [update.round for update in fold.updates] == [1, 2]
    assert [fold.scale * weight for weight in fold.weights] == [0.5, 0.5]
    assert fold.server_step == ServerStep(name="amsgrad", learningRate=0.003, momentum=0.9, beta2=0.99, epsilon=1e-8)


@pytest.mark.parametrize(("rate", "delay", "expected"), [(1, 2, 1), (1, 3, 1 / 3), (1, 8, 1 / 8), (0.1, 8, 0.1)])
def test_past_the_threshold_the_rate_is_at_most_one_over_the_longest_delay(rate, delay, expected):
    strategy = {"name": "fadas", "globalRate": rate, "delayThreshold": 2}
    run = Scenario("ab", concurrencyRatio=1, strategy=strategy)
    for _ in range(delay):
        run.answer("aa")
        assert run.state.fold.server_step.learning_rate == rate
        run.fold()
    run.answer("ab")
    assert run.state.fold.server_step.learning_rate == pytest.approx(expected)
