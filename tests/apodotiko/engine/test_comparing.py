"""The engine's side of "was it worth it?", and its guard against a model that always says no."""

import pytest

from apodotiko.actions.compare import Compared, Estimate
from apodotiko.engine.events import Refused, Reopened, Resumed, Waiting
from apodotiko.engine.records import ComparisonRecord
from apodotiko.engine.state import Obstacle
from apodotiko.store import layout
from tests.support.answers import answered
from tests.support.scenario import Scenario

FIGURES = {"accuracy": Compared(Estimate(0.9, 0.8, 1.0), Estimate(0.7, 0.6, 0.8), Estimate(0.2, 0.1, 0.3))}


def ended(stop=None, **spec):
    usual = {"evaluation": {"compareAlone": True}, "concurrencyRatio": 1, "stop": {"maxRounds": 2} | (stop or {})}
    run = Scenario("abc", **usual | spec)
    while not run.state.publishing.has_begun:
        run.play_round(accuracy=0.5 + run.state.rounds / 10)
    return run


def asked(run):
    return {it.client: it for it in run.state.other_invocations.values() if it.action == "compare"}


def answer(run, *clients):
    for client in clients:
        run.step(answered(asked(run)[client], samples=25, trained_samples=100, compared=FIGURES, alone_rounds=2))


def published(run):
    run.step(answered(run.running("publish")))
    assert (run.state.phase, run.state.totals.failures, run.state.outage) == ("Succeeded", 0, None)
    return {it.client: it.metrics or it.message for it in run.said(ComparisonRecord)}


def test_every_client_compares_the_best_model_and_the_first_is_kept_for_that():
    run = ended()
    assert {it.model for it in asked(run).values()} == {run.state.best.model}
    assert layout.model(1) in run.engine.live_keys()
    answer(run, *"abc")
    assert published(run) == dict.fromkeys("abc", FIGURES)


@pytest.mark.parametrize("choice", [None, False])
def test_a_task_that_does_not_ask_for_it_is_published_at_once(choice):
    run = ended(evaluation={"compareAlone": choice})
    assert published(run) == {} and run.state.preparing.first_model is None


@pytest.mark.parametrize("kind", ["error", "fatal", "timeout", "empty", "store", "unreachable", "declined"])
def test_no_refusal_holds_up_or_fails_the_training(kind):
    run = ended(outageTimeoutSeconds=1)
    answer(run, "a")
    run.step(Waiting(asked(run)["b"].id, Obstacle("SiteAway", "it is not connected")))
    run.step(Refused(asked(run)["c"].id, kind, "no"))
    assert run.state.outage is None
    assert published(run) == {"a": FIGURES, "b": "it is not connected", "c": "no"}


def test_a_silent_client_is_waited_for_only_until_the_deadline_even_across_a_restart():
    run = ended()
    answer(run, "a")
    run.step(Waiting(asked(run)["b"].id))
    run.step(Resumed(), at=30)
    run.wake()
    assert run.state.now == 60
    assert published(run) == {"a": FIGURES} | dict.fromkeys("bc", "it did not finish in time")


def test_a_busy_client_is_asked_a_few_times_more():
    run = ended()
    answer(run, "a", "b")
    for _ in range(3):
        run.step(Refused(asked(run)["c"].id, "busy", "busy"))
        assert not run.state.other_invocations
        run.wake()
    run.step(Refused(asked(run)["c"].id, "busy", "busy"))
    assert run.state.now < 20 and published(run)["c"] == "busy"


def test_a_suspension_asks_again_and_a_client_that_leaves_is_let_go():
    run = ended()
    answer(run, "a")
    run.configure(suspend=True)
    run.configure("ab", suspend=False, at=5000)
    answer(run, "b")
    assert published(run) == {"a": FIGURES, "b": FIGURES, "c": "it has left the training"}


def test_a_training_that_goes_on_compares_its_new_best_model():
    run = ended()
    answer(run, *"abc")
    published(run)
    run.step(Reopened(run.spec.changed(stop={"maxRounds": 3}), [it.member for it in run.state.clients.values()]))
    run.play_round(accuracy=0.99)
    assert [it.model.round for it in asked(run).values()] == [3, 3, 3]


def test_nothing_is_asked_under_privacy_or_past_the_budget():
    private = ended(privacy={"clipNorm": 1, "noiseMultiplier": 1})
    assert not asked(private) and "would carry no noise" in published(private)["a"]
    paid = ended(stop={"maxCostUsd": 3}, price=1.0)
    paid.wake()
    assert paid.state.totals.cost_usd == pytest.approx(3) and "maxCostUsd" in published(paid)["a"]


@pytest.mark.parametrize("stop", [{}, {"targetAccuracy": 0.95}, {"metric": {"name": "accuracy", "goal": "maximize"}}])
def test_a_model_that_always_says_no_is_not_the_best_and_meets_no_target(stop):
    run = Scenario(concurrencyRatio=1, stop=stop)
    always_no = {"accuracy": 0.97, "loss": 0.1, "majority_answers": 1.0}
    run.play_round(**always_no)
    run.play_round(accuracy=0.9, loss=0.2, majority_answers=0.88)
    run.play_round(**always_no)
    assert (run.state.best.model.round, run.state.reason) == (2, "")
