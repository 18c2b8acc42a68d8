"""A figure is the pooled one, or is shown by client, or is absent."""

import pytest

from apodotiko.actions.fit import FitResult
from apodotiko.driver.formats import Checkpoint
from apodotiko.driver.summary import summary_of
from apodotiko.engine.events import Answered, Refused
from apodotiko.engine.records import WarningRecord
from apodotiko.engine.state.evaluating import ClientFigures
from apodotiko_operator.controller.status import client_status
from tests.support.answers import answered, measured
from tests.support.scenario import Scenario

FEDERATED = {"evaluation": {"mode": "federated", "clients": 200}}
NO_MEAN = {"no_means": ["accuracy"]}
TALLIED = {"has_tallies": True, "tallied": ["auc"], "no_means": ["auc"]}


def play(run, *answers):
    """One round, with an answer for each client. None fails. The starting model has no figures."""
    run.play_round()
    of_client = dict(zip(run.state.clients, answers, strict=True))
    while asked := [it for it in run.state.other_invocations.values() if it.action == "evaluate"]:
        id, fields = asked[0].id, of_client[asked[0].client]
        if asked[0].model.round == 0:
            run.step(measured(id))
        else:
            run.step(measured(id, **{"samples": 10} | fields) if fields else Refused(id, "error", "boom"))
    return run.state.evaluating.latest


def ranges(evaluated):
    return {name: (it.lowest, it.highest) for name, it in evaluated.unpooled.items()}


def test_the_summary_has_each_clients_own_figures_and_no_mean_of_a_metric_that_is_none():
    run = Scenario("ab", stop={"maxRounds": 1}, **FEDERATED)
    play(run, {"metrics": {"accuracy": 0.5}}, NO_MEAN | {"samples": 30, "metrics": {"accuracy": 1}})
    summary = summary_of(Checkpoint("r", "t", run.state))
    assert (summary["metrics"], summary["metricRanges"]) == ({}, {"accuracy": [0.5, 1]})
    own = {name: (it["samples"], it["metrics"]["accuracy"]) for name, it in summary["byClient"].items()}
    assert own == {"a": (10, 0.5), "b": (30, 1)}


def test_what_one_site_withholds_has_no_figure_for_all_and_the_warning_says_why():
    run, own = Scenario("ab", **FEDERATED), {"metrics": {"accuracy": 1, "auc": 0.7}, "no_means": ["auc"]}
    latest = play(run, own, own | {"metrics": {"accuracy": 0}})
    assert (latest.metrics, ranges(latest)) == ({"accuracy": 0.5}, {"auc": (0.7, 0.7)})
    assert any("too few held-out persons" in it.message for it in run.said(WarningRecord))


def test_the_only_client_that_measures_needs_no_pooling():
    latest = play(Scenario("a", **FEDERATED), {"metrics": {"auc": 0.7}, "no_means": ["auc"]})
    assert latest.metrics == {"auc": 0.7}


def test_a_metric_that_is_no_mean_chooses_the_model_by_the_clients_values_and_counts():
    run = Scenario("ab", **FEDERATED)
    for small, large in (0.5, 0.8), (0.9, 0.6):
        play(run, {"metrics": {"accuracy": small}}, NO_MEAN | {"samples": 1000, "metrics": {"accuracy": large}})
    assert run.state.best.model.round == 1


@pytest.mark.parametrize(("states_no_size", "shown"), [(True, None), (False, 1000)])
def test_a_stand_in_for_a_fits_count_is_not_shown(states_no_size, shown):
    run = Scenario("abc")
    result = FitResult(samples=1000, trained_samples=5000, duration_seconds=1, states_no_size=states_no_size)
    run.step(Answered(run.fit_of("c").id, result))
    assert client_status(run.state.clients["c"], run.state, "t")["samples"] == shown


@pytest.mark.parametrize(("worst", "reason"), [(0.7, ""), (0.8, "TargetReached")])
def test_with_no_pooled_figure_each_client_has_to_meet_the_target(worst, reason):
    run = Scenario("ab", stop={"targetAccuracy": 0.8}, **FEDERATED)
    play(run, {"metrics": {"accuracy": worst}}, NO_MEAN | {"metrics": {"accuracy": 1}})
    assert run.state.reason == reason


@pytest.mark.parametrize(
    ("second", "merge", "pooled"),
    [
        (TALLIED, {}, True),
        ({"no_means": ["auc"]}, {}, False),
        (TALLIED, {"is_whole": False}, False),
    ],
)
def test_a_tallied_metric_is_pooled_only_from_everyones_tallies(second, merge, pooled):
    run = Scenario("ab", **FEDERATED)
    play(run, TALLIED | {"metrics": {"auc": 0.5}}, second | {"metrics": {"auc": 0.6}})
    run.step(answered(run.running("merge"), metrics={"auc": 0.9}, **merge))
    latest = run.state.evaluating.latest
    assert (latest.metrics, ranges(latest)) == (({"auc": 0.9}, {}) if pooled else ({}, {"auc": (0.5, 0.6)}))


def test_a_metric_that_was_once_no_mean_is_never_averaged():
    run = Scenario("ab", **FEDERATED)
    play(run, {"metrics": {"f1": 0.5}, "no_means": ["f1"]}, {"metrics": {"f1": 1}})
    latest = play(run, {"metrics": {"f1": 0, "loss": 1}}, {"metrics": {"f1": 1, "loss": 3}})
    assert (latest.metrics, ranges(latest)) == ({"loss": 2}, {"f1": (0, 1)})


def test_a_loss_that_is_not_finite_at_one_client_is_not_left_out():
    run = Scenario("ab", stop={"metric": {"name": "loss", "goal": "minimize", "target": 0.5}}, **FEDERATED)
    play(run, {"metrics": {"loss": 1}}, {"metrics": {"loss": 1}})
    latest = play(run, {"metrics": {"loss": 0.1}}, {"not_finite": ["loss"]})
    assert (latest.metrics, latest.by_client["b"].not_finite) == ({}, ["loss"])
    assert (run.state.reason, run.state.best.model.round) == ("", 1)


def test_a_client_whose_evaluation_fails_is_not_left_out():
    run = Scenario("abc", stop={"targetAccuracy": 0.8}, **FEDERATED)
    latest = play(run, {"metrics": {"accuracy": 0.9}}, {"metrics": {"accuracy": 1}}, None)
    assert (latest.metrics, ranges(latest)) == ({}, {"accuracy": (0.9, 1)})
    assert (latest.by_client["c"], run.state.reason) == (ClientFigures(failure="boom"), "")


def test_the_end_says_how_many_clients_the_figures_come_from():
    run = Scenario("abc", stop={"maxRounds": 1}, **FEDERATED)
    play(run, {"metrics": {"accuracy": 0.9}}, {"metrics": {"accuracy": 1}}, {"samples": 0})
    assert "come from 2 of 3 clients" in run.said(WarningRecord)[-1].message
    assert run.state.best.left_out == 1


def test_of_a_large_fleet_the_worst_client_is_among_those_kept():
    run = Scenario([f"c{number}" for number in range(200)], **FEDERATED)
    latest = play(run, *({"metrics": {"loss": 9 if number == 120 else 1}} for number in range(200)))
    assert len(latest.by_client) == 64
    assert max(it.metrics["loss"] for it in latest.by_client.values()) == 9
