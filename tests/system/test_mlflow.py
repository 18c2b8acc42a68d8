"""A laptop's training and a real MLflow server."""

import asyncio
import os

import pytest

from apodotiko.engine.records import EvaluationRecord
from apodotiko.resources.loader import load_plan
from apodotiko.store.folder import FolderStore
from apodotiko.tracking.server import Server, TrackerError
from apodotiko.tracking.tracker import Tracker
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.tracking import tracked_workspace
from apodotiko_tools.report.run import load_run
from tests.support.command import apodotiko, saved
from tests.support.mlflow import TOKEN, TrackerGate, mlflow_server
from tests.support.processes import succeeds, until
from tests.support.resources import training
from tests.support.servers import http_server

ROUNDS = 40


@pytest.fixture(scope="module")
def mlflow(tmp_path_factory):
    with mlflow_server(tmp_path_factory.mktemp("mlflow")) as server:
        yield server


@pytest.fixture(scope="module")
def trained(mlflow, tmp_path_factory):
    """Trains while the tracker is down, sends that later, and then goes on for more rounds."""
    folder, gate = tmp_path_factory.mktemp("trained"), TrackerGate(mlflow)
    with http_server(gate) as front:

        def run(rounds):
            spec = {"mlflow": {"url": front.url}, "stop": {"maxRounds": rounds}}
            file, variables = saved(folder, training(**spec)), os.environ | {"MLFLOW_TRACKING_TOKEN": TOKEN}
            return apodotiko("run", file, "--out", folder / "out", "--workers", 1, env=variables).stderr

        gate.fault = lambda request: 503
        said = {"down": run(3)}
        gate.fault = lambda request: None
        said["back"] = run(3)
        early = mlflow.only_run("t")
        said["resumed"] = run(ROUNDS)
    return folder / "out", said, early


def accuracies(out):
    return sorted((it.round, it.metrics["accuracy"]) for it in load_run(out).records(EvaluationRecord))


def tracker_of(out, url, experiment):
    return Tracker(Server(url, f"Bearer {TOKEN}"), experiment, FolderStore(out / "store"))


def test_a_tracker_that_is_down_is_only_a_warning_and_the_same_command_sends_the_rest(trained):
    _, said, early = trained
    assert "answered 503; the same command sends the rest later" in said["down"]
    assert f"/runs/{early['run_id']}" in said["back"] and "worker process" not in said["back"]
    assert (early["status"], early["tags"]["apodotiko.stopReason"]) == ("FINISHED", "MaxRounds")


def test_a_resumed_training_goes_on_in_its_run_with_every_point_once_and_the_new_model(trained, mlflow):
    out, said, early = trained
    run, state = mlflow.only_run("t"), load_run(out).checkpoint.state
    assert (run["run_id"], run["run_name"], run["status"]) == (early["run_id"], "t", "FINISHED")
    assert mlflow.history(run, "accuracy") == accuracies(out)
    assert [step for step, _ in mlflow.history(run, "round/updates")] == list(range(1, ROUNDS + 1))
    assert run["metrics"]["published/accuracy"] == state.best.metrics["accuracy"]
    assert run["metrics"]["published/round"] == state.best.model.round > 3
    assert mlflow.model(run) == (out / "model.safetensors").read_bytes()
    assert (run["params"]["task.name"], run["params"]["stop.maxRounds"]) == ("digits", "3")
    assert run["tags"]["changed.stop.maxRounds"] == str(ROUNDS)
    stored = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert TOKEN not in f"{said} {run} {stored}"


def test_every_write_can_lose_its_answer_and_nothing_is_doubled_or_sent_for_ever(trained, mlflow):
    out, gate, lost = trained[0], TrackerGate(mlflow), set()
    assert load_run(out).checkpoint.segment > 0

    def lose_first_answer(request):
        write = request.path, request.headers["Content-Length"]
        if request.command == "GET" or request.path.endswith("search") or write in lost:
            return None
        lost.add(write)
        return "lose the answer"

    gate.fault = lose_first_answer
    with http_server(gate) as front:
        until(lambda: succeeds(lambda: asyncio.run(tracker_of(out, front.url, "lossy").catch_up())), "it", 20, every=0)
    run = mlflow.only_run("lossy")
    assert len(lost) >= 7 and run["status"] == "FINISHED"
    assert mlflow.history(run, "accuracy") == accuracies(out)
    assert len(mlflow.history(run, "round/updates")) == ROUNDS and len(mlflow.history(run, "published/round")) == 1
    with http_server(gate) as front:
        asyncio.run(tracker_of(out, front.url, "lossy").catch_up())
    assert sum(path.endswith("log-batch") for _, path in front.seen) == 1, "only the published figures go again"


def test_an_experiment_with_artifacts_elsewhere_gets_all_but_the_model_and_a_deleted_run_stays_so(trained, mlflow):
    out = trained[0]
    mlflow.post("experiments/create", name="elsewhere", artifact_location=str(out / "artifacts"))
    tracker = tracker_of(out, mlflow.url, "elsewhere")
    asyncio.run(tracker.catch_up())
    assert "--serve-artifacts" in asyncio.run(tracker.send_model(pytest.fail))
    mlflow.post("runs/delete", run_id=mlflow.only_run("elsewhere")["run_id"])
    with pytest.raises(TrackerError, match="is deleted; restore it"):
        asyncio.run(tracker_of(out, mlflow.url, "elsewhere").catch_up())


def test_a_run_that_is_interrupted_is_killed_and_runs_again_when_it_resumes(mlflow, tmp_path):
    plan = load_plan(saved(tmp_path, training("cut", mlflow={"url": mlflow.url})))

    async def interrupt():
        async with tracked_workspace(plan, RunOptions(tmp_path / "out", tmp_path), "run") as workspace:
            workspace.journal.commit()
            raise asyncio.CancelledError

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(interrupt())
    assert mlflow.only_run("cut")["status"] == "KILLED"
    asyncio.run(tracker_of(tmp_path / "out", mlflow.url, "cut").catch_up())
    assert mlflow.only_run("cut")["status"] == "RUNNING"
