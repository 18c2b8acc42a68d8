"""Among a few sites every client counts, or the training fails."""

import pytest

from apodotiko.engine.events import Reopened
from apodotiko.engine.records import DropRecord, RoundRecord, WarningRecord
from apodotiko.engine.stages.participation import requires_everyone
from tests.apodotiko.engine.test_properties import STRATEGIES
from tests.support.answers import answered
from tests.support.scenario import Scenario


def play(run, of_c=lambda run: run.answer("c"), accuracy=0.5):
    """Until the training ends. Client c acts only when nothing else can happen."""
    state = run.state
    while state.phase == "Running":
        if others := list(state.other_invocations.values()):
            run.step(answered(others[0], samples=10, metrics={"accuracy": accuracy}))
        elif state.fold:
            run.fold()
        elif quick := [name for name in run.training if name != "c"]:
            run.answer(quick[:1], at=state.now + 1)
        elif run.training:
            of_c(run)
        else:
            run.wake()
    return state


def rounds_of(run, client):
    return [it.round for it in run.said(RoundRecord) if any(update.client == client for update in it.updates)]


def warnings(run):
    return [it.message for it in run.said(WarningRecord) if it.reason == "ClientShutOut"]


def test_a_round_waits_before_a_slow_sites_first_update_goes_stale():
    run = Scenario("abc", concurrencyRatio=0.6, stop={"maxRounds": 8})
    assert play(run).phase == "Succeeded"
    assert rounds_of(run, "c") == [6]
    assert "c" not in {it.client for it in run.said(DropRecord)}


def test_a_site_that_has_counted_loses_no_two_updates_in_a_row():
    run = Scenario("abc", concurrencyRatio=0.6, maxStaleness=1, stop={"maxRounds": 9})
    for _ in range(2):
        run.answer("ab")
        if not run.state.fold:
            run.answer("c")
        run.fold()
    for _ in range(2):
        run.answer("ab")
        run.fold()
    run.answer("c")
    assert run.said(DropRecord)[-1].reason == "stale"
    play(run)
    assert rounds_of(run, "c") == [2, 7]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_last_round_brings_in_those_that_were_never_selected(strategy):
    run = Scenario("abcde", clientsPerRound=1, strategy={"name": strategy}, stop={"maxRounds": 2})
    assert play(run).phase == "Succeeded"
    assert all(rounds_of(run, client) for client in "abcde")


def test_a_target_is_met_only_by_a_model_that_has_learned_from_all():
    run = Scenario("abc", concurrencyRatio=0.6, stop={"targetAccuracy": 0.9})
    state = play(run, accuracy=0.95)
    assert state.reason == "TargetReached"
    assert [state.best.model.round] == rounds_of(run, "c")


@pytest.mark.parametrize("target", [None, 0.9])
def test_a_better_model_that_lacks_a_site_is_not_the_one_published(target):
    run = Scenario("abc", concurrencyRatio=0.6, stop={"maxRounds": 2, "targetAccuracy": target})
    run.play_round(accuracy=0.95)
    state = play(run, accuracy=0.8)
    assert (state.reason, state.best.model.round, rounds_of(run, "c")) == ("MaxRounds", 2, [2])


@pytest.mark.parametrize("rounds", [2, 1000])
@pytest.mark.parametrize(("kind", "cause"), [("error", "boom"), ("empty", "it has no training samples")])
def test_a_site_that_never_trains_ends_the_training_early(kind, cause, rounds):
    state = play(Scenario("abc", stop={"maxRounds": rounds}), lambda run: run.refuse("c", kind))
    assert (state.phase, state.reason) == ("Failed", "ClientNeverCounted")
    assert f"set spec.requireEveryClient: false to go on without; c: {cause}" in state.message
    assert state.rounds < min(rounds, 30)


def test_a_mended_site_counts_once_the_training_is_reopened():
    run = Scenario("abc", stop={"maxRounds": 2})
    play(run, lambda run: run.refuse("c"))
    run.step(Reopened(run.spec, [it.member for it in run.state.clients.values()]))
    assert play(run).phase == "Succeeded"
    assert rounds_of(run, "c") == [2]


def test_a_site_whose_data_begins_in_a_later_round_counts_from_then_on():
    run = Scenario("abc", stop={"maxRounds": 6})
    play(run, lambda run: run.refuse("c", "empty", at=run.state.now + 1) if run.state.rounds < 2 else run.answer("c"))
    assert rounds_of(run, "c") == [3, 4, 5, 6]


@pytest.mark.parametrize("places", [2, 3])
def test_a_site_without_data_in_one_round_is_asked_again_in_the_next_however_soon(places):
    run = Scenario("abc", clientsPerRound=places, stop={"maxRounds": 2})
    run.refuse(late := run.training[0], "empty")
    run.play_round()
    assert play(run).phase == "Succeeded"
    assert rounds_of(run, late) == [2]


def test_a_site_that_has_counted_misses_no_round_for_having_had_no_data_in_the_one_before():
    run = Scenario("abc")
    run.play_round()
    run.refuse("c", "empty")
    run.play_round()
    assert run.training == ["a", "b", "c"]


def test_a_site_without_data_is_asked_once_in_a_round_however_long():
    run = Scenario("abc", strategy={"name": "fedbuff"}, concurrencyRatio=1)
    run.refuse("c", "empty")
    run.answer("a", at=100)
    assert "c" not in run.training


def test_the_last_round_that_the_privacy_budget_allows_waits_for_all():
    privacy = {"clipNorm": 1, "noiseMultiplier": 5, "maxEpsilon": 1.2}
    run = Scenario("abc", concurrencyRatio=0.6, privacy=privacy)
    assert play(run).reason == "PrivacyBudget"
    assert rounds_of(run, "c") == [2]


def test_a_site_that_stays_away_is_waited_for_as_an_outage():
    run = Scenario("abc", stop={"maxRounds": 3}, outageTimeoutSeconds=600)
    state = play(run, lambda run: run.refuse("c", "unreachable", "no route"))
    assert (state.reason, state.rounds) == ("OutageTimeout", 2)
    assert state.message.endswith("c: no route")


def test_a_limit_that_leaves_no_time_to_wait_fails_the_training():
    state = play(Scenario("abc", concurrencyRatio=0.6, stop={"maxSeconds": 5}))
    assert state.reason == "ClientNeverCounted"
    assert "from c; the limit of 5 seconds is reached, so extend spec.stop" in state.message


def test_where_not_all_must_count_the_result_says_how_many_did_not():
    run = Scenario("abc", concurrencyRatio=0.6, stop={"maxRounds": 9}, requireEveryClient=False)
    assert play(run).message == "9 rounds are done; 1 of 3 clients never counted"
    assert ["1 of 3 clients (c)" in it for it in warnings(run)] == [True]


def test_where_not_all_must_count_a_client_that_is_always_stale_is_named():
    run = Scenario("abc", concurrencyRatio=0.6, maxStaleness=0, requireEveryClient=False)
    for _ in range(2):
        run.answer("ab")
        run.fold()
        run.answer("c")
        run.answer("ab")
        run.fold()
    assert [it.partition(";")[0] for it in warnings(run)] == ["c: its last 2 updates came too late to count"]


@pytest.mark.parametrize(
    ("clients", "pool", "required"), [(19, 19, True), (20, 20, False), (100, 1, True), (101, 1, False)]
)
def test_by_default_all_count_in_a_small_fleet_or_one_of_distinct_sites(clients, pool, required):
    run = Scenario([f"c{it}" for it in range(clients)], clientPools=[{"name": "p", "count": pool}])
    assert requires_everyone(run.state) == required
