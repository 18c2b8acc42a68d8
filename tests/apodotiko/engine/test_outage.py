"""Waiting for the cluster, and outages: neither counts against a client, and only a deadline ends them."""

import pytest

from apodotiko.engine.commands import Cancel
from apodotiko.engine.events import Began, Refused, TimerFired, Waiting
from apodotiko.engine.records import InvocationRecord, WarningRecord
from apodotiko.engine.state import Obstacle
from tests.support.answers import fitted
from tests.support.scenario import Scenario

QUOTA = Obstacle("QuotaExceeded", "the quota is used up")
DAY = 86_400


class Held(Scenario):
    """While `is_held`, no invocation begins by itself."""

    is_held = False

    def begins_at_once(self, invocation):
        return not self.is_held and super().begins_at_once(invocation)


def go_through_outage(run, seconds, failing=""):
    """Every fit is blocked until the engine gives it up. Gives how many were tried."""
    run.is_held, until, tried = True, run.state.now + seconds, set()
    while run.state.phase == "Running" and run.state.now < until:
        if untried := [fit for fit in run.state.fits.values() if fit.id not in tried]:
            tried.add((fit := untried[0]).id)
            run.step(Refused(fit.id, "error", "boom") if fit.client in failing else Waiting(fit.id, QUOTA))
        else:
            run.wake()
    run.is_held = False
    return len(tried)


def test_a_wait_is_in_no_timeout_cost_or_score():
    run = Held("a", price=1, invocationTimeoutSeconds=100)
    fit = run.fit_of("a")
    run.step(Waiting(fit.id), at=10)
    run.step(TimerFired(), at=4000)
    run.step(Began(fit.id), at=5000)
    assert run.state.timer == 5100
    run.answer("a", at=5020)
    record = run.said(InvocationRecord)[-1]
    assert (run.state.totals.cost_usd, record.cost_usd, record.waited_seconds) == (30, 30, 4990)
    assert (run.state.clients["a"].fits[0].elapsed_seconds, run.state.totals.failures) == (30, 0)


def test_a_fold_that_waits_does_not_time_out():
    run = Held("a", invocationTimeoutSeconds=100)
    run.answer("a")
    fold = run.state.fold
    run.step(Waiting(fold.id))
    run.step(Began(fold.id), at=5000)
    assert (run.state.fold, run.state.timer) == (fold, 5100)
    run.wake()
    assert run.said(WarningRecord)[0].reason == "FoldFailed"


def test_waiting_for_its_turn_is_no_missed_round():
    run = Held("abc", strategy={"name": "fedlesscan", "roundTimeoutSeconds": 10})
    run.step(Waiting(run.fit_of("b").id))
    run.answer("a")
    run.wake()
    assert [run.state.clients[name].notes.get("missed") for name in "bc"] == [None, [1]]


def test_a_round_waits_for_a_blocked_client_as_long_as_it_had_worked():
    run = Held("abc", strategy={"name": "fedavg"})
    early, late = run.fit_of("b"), run.fit_of("c")
    run.step(Waiting(early.id, QUOTA), at=1)
    run.answer("a", at=2)
    assert Cancel(early) in run.wake() and run.state.now == 31
    run.step(Waiting(late.id, QUOTA), at=1000)
    assert Cancel(late) in run.wake() and run.state.now == 2000
    assert (run.fold(), run.state.totals.failures) == ({"a": 1}, 0)


@pytest.mark.parametrize("strategy", ["apodotiko", "adaptive", "fedavg", "fedbuff", "fedlesscan"])
def test_hours_without_any_client_cost_nothing_and_the_training_goes_on(strategy):
    privacy = {"clipNorm": 1, "noiseMultiplier": 5, "noise": "client", "maxEpsilon": 3}
    run = Held("abc", price=1, strategy={"name": strategy}, privacy=privacy, stop={"maxSeconds": 600})
    assert 3 * 100 < go_through_outage(run, 5 * 3600) < 3 * 5 * 60
    totals = run.state.totals
    assert (run.state.phase, run.state.reason, run.state.seconds) == ("Running", "", pytest.approx(0, abs=1e-6))
    assert (totals.failures, totals.invocations, totals.cost_usd) == (0, 3, 0)
    assert max(run.state.releases.values()) <= 2
    while not run.training:
        run.wake()
    run.answer(run.training[0])
    assert run.state.outage is None


@pytest.mark.parametrize(("spec", "seconds"), [({}, DAY), ({"outageTimeoutSeconds": 45}, 45)])
def test_an_outage_ends_the_training_at_its_deadline_and_names_the_cause(spec, seconds):
    run = Held("ab", **spec)
    go_through_outage(run, 2 * DAY)
    assert (run.state.reason, run.state.now) == ("OutageTimeout", pytest.approx(seconds))
    assert run.state.message.endswith(": the quota is used up")


def test_one_lost_client_is_no_outage_while_another_trains():
    run = Held("ab", outageTimeoutSeconds=60)
    run.refuse("a", "unreachable")
    run.step(TimerFired(), at=3000)
    assert (run.state.phase, run.state.seconds) == ("Running", 3000)


def test_one_broken_client_does_not_end_the_outage_of_the_others():
    run = Held("abc")
    go_through_outage(run, 3600, failing="a")
    assert run.state.phase == "Running" and run.state.clients["a"].failures > 5


def test_a_task_that_fails_everywhere_fails_promptly_though_one_client_never_came():
    run = Held("abc")
    go_through_outage(run, 3600, failing="ab")
    assert run.state.reason == "ClientsFailed" and run.state.now < 300


@pytest.mark.parametrize("kind", ["unreachable", "declined", "store"])
@pytest.mark.parametrize("action", ["fit", "evaluate", "publish"])
def test_no_number_of_such_refusals_fails_a_training(action, kind):
    run = Scenario("a", stop={"maxRounds": 1})
    if action != "fit":
        run.play_round(**{"accuracy": 1.0} if action == "publish" else {})
    for _ in range(50):
        run.step(Refused((run.fit_of("a") if action == "fit" else run.running(action)).id, kind, "away"))
        assert run.state.outage.obstacle.message.endswith("away")
        run.wake()
    assert (run.state.phase, run.state.totals.failures) == ("Running", 0)


def test_a_blocked_evaluator_meets_the_deadline_once_the_rounds_are_done():
    run = Held("a", stop={"maxRounds": 2})
    run.play_round()
    run.step(Waiting(run.running("evaluate").id, QUOTA))
    run.play_round()
    while run.state.phase == "Running":
        run.wake()
    assert (run.state.reason, run.state.now) == ("OutageTimeout", DAY)


def test_the_device_of_the_newest_fit_is_kept():
    run = Scenario("a")
    run.step(fitted(run.fit_of("a").id, 1, 1, 1.0, device="Tesla T4"))
    assert run.state.clients["a"].device == "Tesla T4"


def test_an_obstacle_may_set_how_long_its_client_is_waited_for():
    run = Held("ab", concurrencyRatio=1)
    fit = run.fit_of("a")
    run.step(Waiting(fit.id, Obstacle("SiteNotConnected", "away", 1000)), at=10)
    run.step(TimerFired(), at=500)
    assert fit.id in run.state.fits and run.state.timer == 1010
    run.step(Waiting(fit.id, Obstacle("SiteNotConnected", "away", 100)))
    assert [(it.id, it.outcome) for it in run.said(InvocationRecord) if it.client] == [(fit.id, "unreachable")]
