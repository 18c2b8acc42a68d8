"""An exact sum waits for every client, whatever the strategy says, and never shrinks in silence."""

import pytest

from apodotiko.engine.events import Waiting
from apodotiko.engine.state import Obstacle
from tests.support.scenario import Scenario


def summing(clients="abcd", **spec):
    return Scenario(clients, traits={"waits_for_all": True}, **spec)


@pytest.mark.parametrize("strategy", ["apodotiko", "adaptive", "fedbuff", "fedlesscan"])
def test_every_client_counts_once_and_alike(strategy):
    run = summing(strategy={"name": strategy}, clientsPerRound=2, concurrencyRatio=0.3)
    run.answer("abc", samples=5, at=10_000 / 100)
    assert (run.training, run.state.fold) == (["d"], None)
    run.answer("d", samples=500)
    assert run.fold() == dict.fromkeys("abcd", 0.25)


def test_its_terms_are_never_rounded():
    run = summing(updateEncoding="int8")
    assert run.engine.action_of(run.fit_of("a")).encoding == "deltas"


@pytest.mark.parametrize("kind", ["unreachable", "declined", "error", "busy"])
def test_a_client_that_gives_nothing_is_asked_again(kind):
    run = summing()
    run.answer("abc")
    run.refuse("d", kind)
    assert run.state.fold is None
    assert "it waits for d" in run.state.training.fold_waits_for.message
    run.wake()
    run.answer("d")
    assert sorted(run.fold()) == list("abcd")


def test_a_client_that_stays_away_ends_the_training_as_an_outage():
    run = summing(outageTimeoutSeconds=600)
    run.answer("abc")
    while run.state.phase == "Running":
        if run.training and not run.fit_of("d").obstacle:
            run.step(Waiting(run.fit_of("d").id, Obstacle("SiteAway", "it is not connected")))
        run.wake()
    assert (run.state.reason, run.state.rounds) == ("OutageTimeout", 0)


def test_a_client_that_keeps_failing_ends_the_training_with_its_cause():
    run = summing()
    run.answer("abc")
    while run.state.phase == "Running":
        run.refuse("d", message="no such column") if run.training else run.wake()
    assert run.state.rounds == 0
    assert "no such column" in run.state.message


def test_a_client_without_samples_is_not_waited_for():
    run = summing()
    run.refuse("d", "empty")
    run.answer("abc")
    assert sorted(run.fold()) == list("abc")


def test_a_client_that_has_left_does_not_stand_in_for_a_newcomer():
    run = summing("abc")
    run.answer("ab")
    run.configure("bcd")
    run.answer("c")
    assert (run.training, run.state.fold) == (["d"], None)
