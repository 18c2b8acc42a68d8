"""A panel holds enough samples, and all clients overrule it."""

import pytest

from tests.support.answers import measured
from tests.support.scenario import Scenario


def scenario(clients=12, samples=0, **spec):
    evaluation = {"mode": "federated", "clients": 3, "samples": samples}
    names = [f"c{number}" for number in range(clients)]
    return Scenario(names, start={"accuracy": 0}, clientsPerRound=4, evaluation=evaluation, **spec)


def play(run, on_panel, elsewhere):
    """To the end. Both give an accuracy for a round."""
    while not run.state.reason:
        run.play_round()
        while asked := [it for it in run.state.other_invocations.values() if it.action == "evaluate"]:
            accuracy = on_panel if asked[0].client in run.state.evaluating.panel else elsewhere
            run.step(measured(asked[0].id, samples=10, metrics={"accuracy": accuracy(asked[0].model.round)}))
    return run.running("publish").model.round


@pytest.mark.parametrize(("samples", "members"), [(30, 3), (200, 20), (5000, 30)])
def test_the_panel_grows_until_it_holds_enough_samples(samples, members):
    run = scenario(50, samples, stop={"maxRounds": 1})
    play(run, lambda _: 0.5, lambda _: 0.5)
    assert len(run.state.evaluating.panel) == members


def test_a_target_that_the_panel_misses_and_the_fleet_meets_is_reached():
    run = scenario(stop={"targetAccuracy": 0.8, "maxRounds": 100})
    published = play(run, lambda round: min(0.75, round / 20), lambda round: min(0.95, round / 20 + 0.2))
    assert (run.state.reason, published) == ("TargetReached", 13)


def test_the_last_model_is_published_if_only_the_panel_prefers_another():
    assert play(scenario(stop={"maxRounds": 3}), lambda round: 0.6 - round / 100, lambda round: round / 10) == 3


def test_a_model_that_all_clients_confirmed_is_not_lost_to_the_panels_favourite():
    run = scenario(stop={"maxRounds": 12})
    assert play(run, lambda round: round / 100, lambda round: 0.9 if round == 8 else 0.5) == 8
