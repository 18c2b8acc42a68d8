"""Stopping, evaluation, failure and change, as short scenarios."""

import pytest

from apodotiko.engine.commands import Cancel, Invoke, StartFold
from apodotiko.engine.events import FoldFailed, Refused, Resumed
from apodotiko.engine.records import EvaluationRecord, RoundRecord
from tests.support.answers import answered, fitted, measured
from tests.support.scenario import Scenario


def published_round(run):
    publish = run.running("publish")
    run.step(answered(publish))
    assert run.state.phase == "Succeeded" and not run.state.fits
    return publish.model.round


@pytest.mark.parametrize(
    ("stop", "name", "values", "reason", "best"),
    [
        ({"targetAccuracy": 0.9}, "accuracy", [0.5, 0.89, 0.9], "TargetReached", 3),
        ({"metric": {"name": "mae", "goal": "minimize", "target": 2}}, "mae", [3, 4, 1.5], "TargetReached", 3),
        ({"maxRounds": 3}, "accuracy", [0.5, 0.7, 0.6], "MaxRounds", 2),
        ({"maxRounds": 3}, "loss", [0.5, 0.7, 0.6], "MaxRounds", 1),
        ({"patienceRounds": 2}, "accuracy", [0.5, 0.7, 0.7, 0.6], "NoProgress", 2),
    ],
)
def test_a_stop_condition_publishes_the_best_model(stop, name, values, reason, best):
    run = Scenario(stop=stop)
    for value in values:
        assert not run.state.reason
        run.play_round(**{name: value})
    assert (run.state.reason, published_round(run)) == (reason, best)


@pytest.mark.parametrize(
    ("stop", "reason", "seconds"), [({"maxSeconds": 90}, "MaxSeconds", 90), ({"maxCostUsd": 2}, "MaxCost", 50)]
)
def test_time_and_money_run_out_while_clients_train(stop, reason, seconds):
    run = Scenario(price=0.01, stop=stop, requireEveryClient=False)
    assert sum(isinstance(it, Cancel) for it in run.wake()) == 4
    assert (run.state.reason, run.state.now, run.state.totals.cost_usd) == (
        reason,
        seconds,
        pytest.approx(0.04 * seconds),
    )
    assert published_round(run) == 0


def test_a_slow_evaluation_holds_up_no_round_and_its_model_is_the_one_published():
    run = Scenario(stop={"targetAccuracy": 0.9})
    for _ in range(3):
        run.play_round()
    run.step(measured(run.running("evaluate").id, samples=1, metrics={"accuracy": 0.95}))
    assert (run.state.rounds, published_round(run)) == (3, 1)


def test_federated_evaluation_averages_by_samples_over_those_that_answer():
    run = Scenario(evaluation={"mode": "federated"})
    run.play_round()
    first, second, empty, away = run.state.other_invocations
    run.step(measured(first, samples=10, metrics={"accuracy": 1.0, "f1": 0.4}))
    run.step(measured(second, samples=30, metrics={"accuracy": 0.6}))
    run.step(measured(empty))
    run.step(Refused(away, "unreachable", "no route"))
    assert run.said(EvaluationRecord)[-1].metrics == pytest.approx({"accuracy": 0.7, "f1": 0.4})


def test_a_target_on_a_metric_that_never_comes_ends_the_run():
    run = Scenario(stop={"targetAccuracy": 0.9})
    run.play_round(loss=1.0)
    assert (run.state.phase, run.state.reason) == ("Failed", "MetricMissing")
    assert "watches accuracy, but the task reports loss" in run.state.message


@pytest.mark.parametrize("strategy", ["apodotiko", "fedavg", "fedbuff", "fedlesscan"])
def test_all_clients_failing_ends_with_the_commonest_cause(strategy):
    run = Scenario("abc", strategy={"name": strategy})
    for _ in range(300):
        if run.training:
            run.refuse(client := run.training[0], message="rare" if client == "a" else "common")
        elif run.state.phase == "Running":
            run.wake()
    assert (run.state.phase, run.state.reason) == ("Failed", "ClientsFailed")
    assert run.state.message.endswith("tries: common")


@pytest.mark.parametrize("kind", ["busy", "store"])
def test_being_busy_and_an_outage_of_the_store_count_against_no_client(kind):
    run = Scenario("a")
    for _ in range(10):
        run.refuse("a", kind)
        run.wake()
    assert (run.training, run.state.clients["a"].failures, run.state.totals.failures) == (["a"], 0, 0)


def test_a_fleet_without_samples_fails():
    run = Scenario("ab")
    run.refuse("a", "empty")
    run.refuse("b", "empty")
    assert run.state.phase == "Failed" and "no training samples" in run.state.message


def test_a_client_that_never_answers_times_out():
    run = Scenario("ab", strategy={"name": "fedavg"}, invocationTimeoutSeconds=540)
    silent = run.fit_of("b")
    run.answer("a", at=5)
    assert Cancel(silent) in run.wake()
    assert (run.state.now, run.fold()) == (540, {"a": 1})
    assert run.step(fitted(silent.id, 1, 1, 1.0)) == []


@pytest.mark.parametrize(
    ("samples", "seconds"), [(0, 1), (-5, 1), (10**10, 1), (10, 0), (10, -1), (10, 1e-12), (10, 1e9)]
)
def test_an_impossible_report_is_rejected_and_its_client_named(samples, seconds):
    run = Scenario("ab", concurrencyRatio=1)
    run.answer("a", samples, seconds)
    run.answer("b")
    assert run.state.last_failure.startswith("a: its report was rejected")
    assert (run.fold(), run.state.clients["a"].fits) == ({"b": 1}, [])


def test_a_round_goes_on_without_a_rejected_update():
    run = Scenario("abc", concurrencyRatio=1)
    bad = run.fit_of("a").id
    run.answer("abc")
    run.fold({bad: "w holds NaN"})
    assert [(it.client, it.weight) for it in run.said(RoundRecord)[0].updates] == [("b", 0.5), ("c", 0.5)]
    assert run.state.last_failure == "a: its update was rejected: w holds NaN"


def test_a_failed_fold_keeps_its_updates_and_in_the_end_fails_the_training():
    run = Scenario("ab", concurrencyRatio=1)
    run.answer("ab")
    while run.state.phase == "Running":
        run.step(FoldFailed(run.state.fold.id, "out of memory")) if run.state.fold else run.wake()
    folds = [it.fold for it in run.said(StartFold)]
    assert len({fold.id for fold in folds}) == 8 and all(fold.updates == folds[0].updates for fold in folds)
    assert (run.state.reason, run.state.message) == ("FoldFailed", "out of memory")


def test_a_new_driver_gets_every_open_command_again():
    run = Scenario(concurrencyRatio=0.5)
    run.answer("ab")
    assert run.step(Resumed())[:3] == [*map(Invoke, run.state.fits.values()), StartFold(run.state.fold)]
    assert run.training == ["c", "d"]
    assert run.state.totals.invocations == 4


def test_suspension_keeps_accepted_updates_and_costs_no_time_or_money():
    run = Scenario(price=1, concurrencyRatio=0.5)
    run.answer("a", at=10)
    run.configure(suspend=True)
    assert not run.training
    run.configure(suspend=False, at=1000)
    assert (run.state.seconds, run.state.totals.cost_usd) == (10, 40)
    run.answer("b")
    assert run.fold() == {"a": 0.5, "b": 0.5}


def test_clients_keep_their_partition_when_others_leave_and_join():
    run = Scenario("abc")
    gone = run.fit_of("a")
    assert Cancel(gone) in run.configure("bcd")
    run.play_round()
    assert [run.fit_of(name).partition for name in "bcd"] == [(1, 3), (2, 3), (0, 3)]


def test_a_fit_that_goes_stale_in_the_drivers_queue_is_replaced():
    run = Scenario("abc", concurrencyRatio=0.3, maxStaleness=0, requireEveryClient=False)
    running, queued = run.fit_of("b"), run.fit_of("c")
    queued.began_at = None
    run.answer("a")
    run.fold()
    assert run.said(Cancel) == [Cancel(queued)]
    assert (run.fit_of("b"), run.fit_of("c").round) == (running, 2)


@pytest.mark.parametrize(("rounds", "message"), [(1, "1 round is done"), (2, "2 rounds are done")])
def test_the_last_message_counts_the_rounds(rounds, message):
    run = Scenario(stop={"maxRounds": rounds})
    for _ in range(rounds):
        run.play_round(accuracy=0.5)
    assert run.state.message == message
