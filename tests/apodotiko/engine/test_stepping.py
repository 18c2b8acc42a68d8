"""An exact model waits for every client, and nothing but its own end makes it a result."""

import pytest

from apodotiko.engine.events import Folded, Refused
from apodotiko.progress import Progress
from tests.support.answers import answered, measured
from tests.support.scenario import Scenario

TRAITS = {"waits_for_all": True, "algorithm": "regression", "steps": {"most": 60, "measured_on": "training"}}


def exact(**spec):
    return Scenario(traits=TRAITS, **{"stop": {}, "localTraining": {}} | spec)


def step(run, at=None, **progress):
    run.answer(run.training)
    run.step(Folded(run.state.fold.id, progress=Progress(**progress)), at)


def asked(run, action):
    return {it.client: it for it in run.state.other_invocations.values() if it.action == action}


def test_a_step_waits_for_a_client_that_is_away():
    run = exact(clientsPerRound=2, concurrencyRatio=0.3)
    run.answer("abc")
    run.refuse("d", "unreachable")
    assert not run.state.fold
    run.wake()
    run.answer("d")
    assert sorted(run.fold()) == list("abcd")


def test_only_its_own_end_stops_it_and_then_every_client_measures_it():
    run = exact(stop={"maxRounds": 2})
    for _ in range(3):
        step(run, loss=0.5)
    assert run.training == list("abcd") and not asked(run, "evaluate")
    step(run, result="the estimates converged")
    assert (run.state.reason, run.training, sorted(asked(run, "evaluate"))) == ("Finished", [], list("abcd"))
    run.step(Refused(asked(run, "evaluate")["d"].id, "unreachable", "away"))
    for it in asked(run, "evaluate").values():
        run.step(measured(it.id, samples=10, metrics={"loss": 1.0}))
    assert not run.state.best
    run.wake()
    run.step(measured(asked(run, "evaluate")["d"].id, samples=10, metrics={"loss": 5.0}))
    assert run.state.best.metrics == {"loss": pytest.approx(2)} and run.state.best.split == "training"


def test_a_limit_of_time_fails_it_with_no_model_and_a_longer_one_lets_it_go_on():
    run = exact(stop={"maxSeconds": 10})
    step(run, at=11)
    assert run.state.phase == "Failed" and "extend spec.stop" in run.state.message and not run.state.best
    assert not asked(run, "publish")


def test_a_step_that_ends_past_the_limit_with_the_result_still_counts():
    run = exact(stop={"maxSeconds": 10})
    step(run, at=11, result="the estimates converged")
    assert (run.state.phase, run.state.reason) == ("Running", "Finished")


def test_rows_that_allow_no_model_fail_it_at_once():
    run = exact()
    step(run, failure="separation: ward")
    assert (run.state.phase, run.state.reason, run.state.message) == ("Failed", "NoResult", "separation: ward")
    assert run.state.model is None


def test_no_agreement_is_made_without_the_survey_of_a_client_that_is_away():
    run = exact(needs="surveys")
    run.step(Refused(asked(run, "survey")["d"].id, "unreachable", "away"))
    for it in asked(run, "survey").values():
        run.step(answered(it))
    assert not asked(run, "initialize")
    run.wake()
    assert list(asked(run, "survey")) == ["d"] and not asked(run, "initialize")
    run.step(answered(asked(run, "survey")["d"]))
    assert asked(run, "initialize")
