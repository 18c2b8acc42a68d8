"""Apodotiko claim by claim, with values worked out by hand."""

from collections import Counter

import pytest

from apodotiko.engine.records import DropRecord
from apodotiko.engine.state.shared import Timing
from apodotiko.engine.strategy import Round
from apodotiko.strategies.apodotiko import Apodotiko, booster, score
from tests.support.scenario import Scenario


@pytest.mark.parametrize(
    ("clients", "per_round", "ratio", "invoked", "threshold"),
    [(200, 100, 0.3, 100, 30), (200, 100, 0.07, 100, 7), (10, 7, 0.3, 7, 3), (4, 100, 0.3, 4, 2), (1, 100, 0.01, 1, 1)],
)
def test_a_round_closes_at_the_ceiling_of_the_ratio_of_the_capped_size(clients, per_round, ratio, invoked, threshold):
    run = Scenario([f"c{n}" for n in range(clients)], clientsPerRound=per_round, concurrencyRatio=ratio)
    assert len(run.training) == invoked
    run.answer(run.training[: threshold - 1])
    assert run.state.fold is None
    run.answer(run.training[:1])
    assert len(run.state.fold.updates) == threshold
    assert len(run.training) == invoked - threshold


def test_a_round_closes_once_nothing_is_running():
    run = Scenario("abc", concurrencyRatio=1)
    run.answer("a")
    run.refuse("b")
    assert run.state.fold is None
    run.refuse("c")
    assert run.fold() == {"a": 1}


@pytest.mark.parametrize(("formula", "late"), [("inverseSqrt", 300 / 2), ("roundRatio", 300 * 1 / 4)])
def test_a_late_update_counts_with_a_lower_weight(formula, late):
    run = Scenario(concurrencyRatio=0.5, strategy={"stalenessWeight": formula})
    first = run.fit_of("d")
    for _ in range(3):
        run.answer("ab")
        run.fold()
    assert run.fit_of("d") is first
    run.answer("d", samples=300)
    run.answer("a", samples=50)
    assert run.fold() == pytest.approx({"d": late / (late + 50), "a": 50 / (late + 50)})


def test_an_update_more_than_five_rounds_old_is_dropped():
    run = Scenario(concurrencyRatio=0.25, requireEveryClient=False)
    for _ in range(5):
        run.answer("a")
        run.fold()
    run.answer("b")
    run.answer("c")  # It arrives during the fold, and so belongs to the next round.
    assert run.fold() == {"b": 1}
    run.answer("d")
    assert [(it.client, it.reason) for it in run.said(DropRecord)] == [("c", "stale"), ("d", "stale")]
    assert run.state.clients["d"].fits


def test_the_score_is_the_booster_times_the_decaying_mean_of_the_last_five_efficiencies():
    run = Scenario("a")
    client = run.state.clients["a"]
    for seconds in (20, 10):
        run.answer("a", samples=100, seconds=seconds)
        run.fold()
    # n * (n * E / B) = 100 * 50, so the efficiencies are 500 and, older, 250.
    assert score(client, run.spec, run.state.training.notes) == pytest.approx((500 + 0.8 * 250) / 1.8)
    for _ in range(5):
        run.answer("a", samples=100, seconds=50)
        run.fold()
    client.booster = 1.44
    assert score(client, run.spec, run.state.training.notes) == pytest.approx(144)


def test_new_clients_come_first_and_boosters_grow_only_while_available():
    run = Scenario("abcdef", clientsPerRound=2, concurrencyRatio=0.5)

    def boosters():
        return sorted(round(booster(it, run.spec, run.state.training.notes), 6) for it in run.state.clients.values())

    assert boosters() == [1, 1, 1.2, 1.2, 1.2, 1.2]
    run.play_round()
    assert boosters() == [1, 1, 1, 1.2, 1.44, 1.44]
    run.play_round()
    assert [client.invocations for client in run.state.clients.values()] == [1] * 6


@pytest.mark.parametrize(
    ("selection", "places", "shares"),
    [
        ("score", 1, [0.1, 0.3, 0.6]),
        # Without replacement: a is drawn first, or second after b, or second after c.
        (
            "score",
            2,
            [0.1 + 0.3 * 1 / 7 + 0.6 * 1 / 4, 0.3 + 0.1 * 3 / 9 + 0.6 * 3 / 4, 0.6 + 0.1 * 6 / 9 + 0.3 * 6 / 7],
        ),
        ("random", 1, [1 / 3] * 3),
    ],
)
def test_the_other_places_are_drawn_in_proportion_to_score(selection, places, shares):
    state = Scenario("abc", clientsPerRound=places, strategy={"selection": selection}).state
    clients, drawn = list(state.clients.values()), Counter()
    for _ in range(4000):
        for client, seconds, boost in zip(clients, (6, 2, 2), (1, 1, 2), strict=True):
            client.samples, client.fits, client.invocations, client.booster = 100, [Timing(seconds, 500, 0)], 1, boost
            client.notes = {}
        drawn.update(client.name for client in Apodotiko().select(Round(state), clients))
    assert [drawn[name] / 4000 for name in "abc"] == pytest.approx(shares, abs=0.025)


def test_a_client_that_failed_sits_out_five_rounds():
    run = Scenario("ab")
    run.refuse("b")
    for _ in range(6):
        assert run.training == ["a"]
        run.answer("a", at=run.state.now + 60)
        run.fold()
    assert run.training == ["a", "b"]
