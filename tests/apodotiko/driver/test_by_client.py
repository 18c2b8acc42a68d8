"""Each client's own figures, from the engine's state to status, the summary and the terminal."""

import json

import pytest

from apodotiko.actions.opening import Opening
from apodotiko.driver.by_client import by_client
from apodotiko.driver.formats import Checkpoint
from apodotiko.driver.summary import summary_of
from apodotiko.engine.state.losses import FitLoss, with_fit
from apodotiko.resources.status import TrainingStatus
from apodotiko_operator.controller.status import evaluated_figures
from apodotiko_operator.inspection.trainings import Sighting
from apodotiko_tools.cli import cluster
from apodotiko_tools.cli.options import Format, show_summary
from tests.support.shown_runs import FLIPPED, USUAL, better_on_validation, finished, play, scenario


def with_c_flipped(client, split):
    return FLIPPED if client == "c" else USUAL


def with_no_means(client, split):
    return with_c_flipped(client, split) | {"no_means": ["accuracy", "loss"]}


def apart(run):
    return [it.name for it in by_client(run.state).rows if it.stands_apart]


def printed_status(run, monkeypatch, capsys):
    counts = {"round": 2, "costUsd": 0, "trainingClients": 0, "clients": 4, "failures": 0, "modelUrl": "s3://m"}
    status = evaluated_figures(run.state) | counts | {"phase": run.state.phase, "conditions": []}

    async def see_training(*_):
        return Sighting(status, [], None)

    monkeypatch.setattr("apodotiko_operator.inspection.trainings.see_training", see_training)
    monkeypatch.setattr(cluster, "on_cluster", lambda _, space, work: cluster.asyncio.run(work(None, space)))
    with pytest.raises(cluster.typer.Exit):
        cluster.status("t")
    return capsys.readouterr().out


def test_status_lists_each_client_with_the_one_that_stands_apart_first():
    status = evaluated_figures(play(scenario(rounds=9), 2, {"c": 1.1}, with_c_flipped).state)
    first, *others = TrainingStatus.model_validate(status).by_client.clients
    assert (first.name, first.fit_loss, first.opening_loss, first.metrics) == ("c", 0.4, 1.1, FLIPPED["metrics"])
    assert "accuracy on held-out rows is 0.15 there" in first.stands_apart
    assert [(it.name, it.stands_apart) for it in others] == [("a", None), ("b", None), ("d", None)]


def test_with_a_central_test_set_the_openings_of_the_fits_reveal_it():
    assert apart(play(scenario(rounds=9, central=True), 6, {"c": 1.1})) == ["c"]


def test_a_slow_clients_loss_from_an_early_model_is_shown_but_not_held_against_it():
    run = play(scenario(rounds=9, central=True), 6)
    run.state.clients["c"].losses = (FitLoss(1, 2.3, Opening(2.3, 300)),)
    assert [(it.fit_loss, it.stands_apart) for it in by_client(run.state).rows if it.name == "c"] == [(2.3, "")]


def test_the_first_fit_is_remembered_beside_the_newest():
    losses = ()
    for round in range(1, 30):
        losses = with_fit(losses, round, 1 / round, None)
    assert [it.round for it in losses] == [29, 28, 27, 26, 1]


def test_of_a_large_fleet_status_is_small_and_still_names_the_one():
    run = play(scenario([f"c{n}" for n in range(1500)], rounds=9, central=True), 0)
    for n, client in enumerate(run.state.clients.values()):
        client.samples, client.losses = 300, (FitLoss(1, 0.4, Opening(2.0 if n == 777 else 0.4 + n % 7 / 100, 64)),)
    status = evaluated_figures(run.state)
    assert [it["name"] for it in status["byClient"]["clients"] if "standsApart" in it] == ["c777"]
    assert len(json.dumps(status)) < 2000


def test_status_is_of_validation_rows_until_the_published_model_has_been_tested():
    run = play(scenario(validates=True), 1, answer=better_on_validation)
    running, ended = (
        evaluated_figures(run.state),
        evaluated_figures(finished(play(run, 1, answer=better_on_validation)).state),
    )
    assert (running["metricsSplit"], running["metrics"]) == ("validation", {"loss": 0.3})
    assert (ended["metricsSplit"], ended["metrics"], ended["chosenOn"]) == ("test", {"loss": 0.5}, "validation")


def test_the_status_command_shows_by_client_what_cannot_be_pooled(monkeypatch, capsys):
    lines = printed_status(finished(play(scenario(), 2, {"c": 1.1}, with_no_means)), monkeypatch, capsys).splitlines()
    assert "accuracy 0.1500 to 0.8500 by client  loss 0.4500 to 1.1000 by client  (test set)" in lines[0]
    assert "flatter" in lines[2]
    assert lines[5].split() == ["c", "0.4000", "1.1000", "60", "0.1500", "1.1000"]
    assert lines[-1].startswith("  c stands apart")


def test_a_run_ends_by_naming_it(tmp_path, capsys):
    summary = summary_of(Checkpoint("r", "t", finished(play(scenario(), 2, {"c": 1.1}, with_no_means)).state))
    show_summary(summary | {"simulated": False, "model": "model.safetensors"}, tmp_path, Format.text)
    lines = capsys.readouterr().out.splitlines()
    assert ["c", "60", "0.1500", "1.1000"] in [line.split() for line in lines]
    assert lines[-2] == f"  {summary['standsApart']['c']}"
