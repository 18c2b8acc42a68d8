"""A study waits for the sites that are yet to approve it."""

import pytest

from apodotiko.engine import declines
from apodotiko.engine.commands import Cancel
from apodotiko.engine.events import Began, TimerFired, Waiting
from apodotiko.engine.state import Obstacle
from tests.support.scenario import Scenario

UNAPPROVED = Obstacle(declines.AWAITING_APPROVAL, "awaits approval of the study 12ab")
HOUR = 3600


def unapproved_by(clients, **spec):
    run = Scenario("abcd", **spec)
    for client in clients:
        run.step(Waiting(run.fit_of(client).id, UNAPPROVED))
    run.answer([it for it in "abcd" if it not in clients])
    return run


@pytest.mark.parametrize("spec", [{"concurrencyRatio": 0.5}, {"strategy": {"name": "fedavg"}}])
def test_no_round_closes_without_a_site_that_is_yet_to_approve_and_the_clock_stands_still(spec):
    run = unapproved_by("cd", **spec)
    run.step(TimerFired(), at=20 * HOUR)
    assert run.state.fold is None
    assert run.state.seconds == 0
    assert declines.yet_to_approve(run.state) == dict.fromkeys("cd", UNAPPROVED.message)
    run.answer("c")
    assert list(declines.yet_to_approve(run.state)) == ["d"]
    run.step(Began(run.fit_of("d").id))
    assert not declines.yet_to_approve(run.state)
    assert run.state.fold or not run.state.training.fold_waits_for


def test_a_wait_for_approval_ends_like_any_outage():
    run = unapproved_by("d", outageTimeoutSeconds=HOUR)
    run.wake()
    assert (run.state.reason, run.state.now) == ("OutageTimeout", HOUR)
    assert "d: awaits approval" in run.state.message


@pytest.mark.parametrize("is_edit", [False, True])
def test_where_not_every_client_must_count_rounds_go_on_and_status_still_names_it(is_edit):
    run = unapproved_by("d", strategy={"name": "fedavg"}, requireEveryClient=is_edit)
    run.configure(requireEveryClient=False)
    assert sorted(run.fold()) == ["a", "b", "c"]
    assert [it.invocation.client for it in run.said(Cancel)] == ["d"]
    assert list(declines.yet_to_approve(run.state)) == ["d"]


def test_the_wait_for_approval_uses_up_no_patience_with_a_site_that_then_is_away():
    run = unapproved_by("d")
    fit = run.fit_of("d")
    run.step(Waiting(fit.id, Obstacle("SiteNotConnected", "away", patience_seconds=HOUR)), at=2 * HOUR)
    assert fit.give_up_at == 3 * HOUR
