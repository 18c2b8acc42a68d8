"""A training that goes on after a pause, over new inputs, or without a client's own state."""

import pytest

from apodotiko.engine.events import Configured, Refused
from apodotiko.engine.records import WarningRecord
from tests.support.answers import measured
from tests.support.scenario import Scenario


def change_inputs(run):
    run.step(Configured(run.state.spec, [it.member for it in run.state.clients.values()], has_new_inputs=True))


def pause(run):
    run.configure(suspend=True)
    run.configure(suspend=False)


def measure(run, *accuracies):
    for accuracy in accuracies:
        run.step(measured(run.running("evaluate").id, samples=10, metrics={"accuracy": accuracy}))


@pytest.mark.parametrize("interrupt", [change_inputs, pause])
@pytest.mark.parametrize(("again", "best"), [(0.1, (2, 0.6)), (0.7, (1, 0.7))])
def test_the_best_model_has_to_earn_its_place_again(interrupt, again, best):
    run = Scenario(traits={"has_central_test": True})
    run.play_round(accuracy=0.9)
    run.play_round(accuracy=0.5)
    interrupt(run)
    measure(run, again, 0.6)
    assert (run.state.best.model.round, run.state.best.metrics["accuracy"]) == best


def test_no_model_from_before_a_change_meets_the_target():
    run = Scenario(traits={"has_central_test": True}, stop={"targetAccuracy": 0.9})
    run.play_round(accuracy=0.5)
    change_inputs(run)
    measure(run, 0.99)
    assert not run.state.reason
    run.play_round(accuracy=0.95)
    assert (run.state.reason, run.state.best.model.round) == ("TargetReached", 2)


def test_updates_of_the_old_inputs_are_not_folded():
    run = Scenario("ab")
    run.play_round()
    run.answer("a")
    change_inputs(run)
    assert not run.state.training.updates
    assert run.training == ["a", "b"]


def test_a_first_model_that_was_never_trained_is_made_anew():
    run = Scenario()
    change_inputs(run)
    assert [it.action for it in run.state.other_invocations.values()] == ["initialize"]


@pytest.mark.parametrize("kind", ["lostState", "lostControl"])
def test_a_lost_state_fails_the_training_and_says_what_to_do(kind):
    run = Scenario("ab", local=True, strategy={"name": "scaffold"})
    run.play_round()
    run.refuse("a", kind, "it is gone")
    assert (run.state.phase, run.state.reason) == ("Failed", "ClientStateLost")
    assert "a has lost its own state; put the file back, or set spec.onLostState: restart" in run.state.message


@pytest.mark.parametrize(("kind", "kept"), [("lostState", (False, True)), ("lostControl", (True, False))])
def test_on_request_only_what_is_lost_begins_anew(kind, kept):
    run = Scenario("a", local=True, strategy={"name": "scaffold"}, onLostState="restart")
    run.play_round()
    run.refuse("a", kind)
    run.wake()
    assert (bool(run.fit_of("a").state_from), bool(run.fit_of("a").control)) == kept
    assert run.said(WarningRecord)[-1].reason == "ClientStateRestarted"


def test_a_state_that_a_newer_one_has_replaced_is_not_lost():
    run = Scenario("a", local=True)
    run.play_round()
    slow = run.running("evaluate")
    run.answer("a")
    run.step(Refused(slow.id, "lostState"))
    assert run.state.phase == "Running"
