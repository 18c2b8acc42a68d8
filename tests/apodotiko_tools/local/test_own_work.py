"""Flower clients, regression, privacy, rounded updates and exports, in real trainings."""

import csv

import pytest
import yaml
from sklearn.datasets import load_diabetes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import apodotiko
from apodotiko.engine.budget import epsilon
from apodotiko.resources.learning import Privacy
from tests.support.command import train
from tests.support.processes import ROOT
from tests.support.projects import install_plugin
from tests.support.resources import training

pytestmark = pytest.mark.usefixtures("warm_starts")


@pytest.mark.parametrize(("task", "verb"), [("flower-torch", "run"), ("flower-sklearn", "simulate")])
def test_a_flower_client_runs_unchanged(tmp_path, monkeypatch, task, verb):
    install_plugin(ROOT / "examples" / "flower", tmp_path / "plugin", monkeypatch)
    resource = yaml.safe_load((ROOT / "examples" / "flower" / "training.yaml").read_text())
    resource["spec"]["task"]["name"] = task
    summary = train(verb, tmp_path, resource)
    assert (summary["stopReason"], summary["failures"]) == ("TargetReached", 0)
    adapter, model = apodotiko.load(tmp_path / "out" / "model.safetensors")
    scores = [adapter._client(apodotiko.Client(n, 4, tmp_path)).evaluate(adapter.arrays(model), {}) for n in range(4)]
    assert sum(count * it["accuracy"] for _, count, it in scores) / sum(it[1] for it in scores) == pytest.approx(
        summary["metrics"]["accuracy"]
    )


def test_regression_on_tables_with_a_central_test_set_and_a_client_without_a_folder(tmp_path):
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    for index, name in enumerate(["test", "t-c-0", "t-c-1"]):
        (tmp_path / name).mkdir()
        with (tmp_path / name / "patients.csv").open("w") as file:
            csv.writer(file).writerows(
                [
                    [*"abcdefghij", "progress"],
                    *([*x, y] for x, y in zip(features[index::3], targets[index::3], strict=True)),
                ]
            )
    spec = {"task": "table", "config": {"target": "progress", "hidden": []}, "stop": {"maxRounds": 15}}
    summary = train("simulate", tmp_path, training(**spec), "--data-dir", tmp_path, code=1)
    assert summary["message"].startswith(f"t-c-2: {tmp_path}/t-c-2 does not exist; it must hold this client's data")
    summary = train("simulate", tmp_path, training(clients=2, **spec), "--data-dir", tmp_path)
    task, model = apodotiko.load(tmp_path / "out" / "model.safetensors")
    error = abs(task.predict_file(model, tmp_path / "test" / "patients.csv") - targets[::3]).mean()
    assert summary["metrics"]["mae"] == pytest.approx(error, rel=1e-4)
    assert error < 0.8 * abs(targets - targets.mean()).mean()


@pytest.mark.parametrize("noise", ["server", "client"])
def test_epsilon_survives_a_restart_and_ends_the_training(tmp_path, noise):
    privacy = {"clipNorm": 1, "noiseMultiplier": 0.05, "noise": noise}
    budget = 1.01 * epsilon(Privacy(**privacy), 5)
    spec = {"strategy": {"name": "fedavg"}, "privacy": privacy | {"maxEpsilon": budget}}
    assert train("run", tmp_path, training(**spec))["epsilon"] == epsilon(Privacy(**privacy), 2)
    summary = train("run", tmp_path, training(**spec, stop={"maxRounds": 99}), "--csv", "--tensorboard")
    assert (summary["stopReason"], summary["rounds"], summary["epsilon"]) == (
        "PrivacyBudget",
        5,
        pytest.approx(budget / 1.01),
    )
    assert summary["metrics"]["accuracy"] > 0.3

    with (tmp_path / "out" / "metrics.csv").open() as file:
        rows = {int(row["round"]): float(row["accuracy"]) for row in csv.DictReader(file)}
    board = EventAccumulator(str(tmp_path / "out" / "tensorboard")).Reload()
    assert {it.step: it.value for it in board.Scalars("accuracy")} == pytest.approx(rows)
    assert {2, 5} <= rows.keys() and max(rows.values()) == summary["metrics"]["accuracy"]


def test_eight_bit_updates_train(tmp_path):
    assert (
        train("simulate", tmp_path, training(updateEncoding="int8", stop={"targetAccuracy": 0.93}))["stopReason"]
        == "TargetReached"
    )
