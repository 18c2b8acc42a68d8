import subprocess

import pytest

from apodotiko.engine.records import DropRecord
from apodotiko.store.folder import FolderStore
from apodotiko_tools.report.run import load_run
from apodotiko_tools.simulator.profile import load_profile
from tests.support.command import apodotiko, saved, train
from tests.support.processes import BIN
from tests.support.promise import assert_promise_kept
from tests.support.resources import training
from tests.support.warm_starts.sitecustomize import SERVERS

pytestmark = pytest.mark.usefixtures("warm_starts")

EXACT = {
    "classes": [
        {
            "name": "one",
            "share": 1,
            "fixedSeconds": 2,
            "secondsPerSample": 0.01,
            "usdPerSecond": 0.5,
            "usdPerInvocation": 3,
        }
    ],
    **{"coldStartSeconds": 10, "transferSeconds": 1, "foldSeconds": 3},
}


@pytest.mark.parametrize(("keep_warm", "cold_rounds"), [(600, 1), (2, 2)])
def test_the_clock_and_the_bill_by_hand(tmp_path, keep_warm, cold_rounds):
    profile = saved(tmp_path, EXACT | {"keepWarmSeconds": keep_warm}, name="profile.yaml")
    summary = train(
        "simulate", tmp_path, training(simulation={"workFactor": 2}), "--strategy", "fedavg", "--profile", profile
    )
    # Three clients of 479 samples, for two epochs.
    invoked = 2 * (1 + 2 + 0.01 * 2 * 958) + 10 * cold_rounds
    assert (summary["seconds"], summary["cost"]) == pytest.approx((invoked + 2 * 3, 3 * (0.5 * invoked + 2 * 3)))
    assert (summary["invocations"], summary["coldStarts"]) == (6, 3 * cold_rounds)


def test_a_seed_gives_one_result_with_any_workers_and_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.delenv(SERVERS["command"])  # Each command must hash its strings differently, and really be killed.
    resource = training(
        clients=20, clientsPerRound=8, config={"sizeRatio": 20}, stop={"maxRounds": 40}, serverStep={"name": "yogi"}
    )
    whole = train("simulate", tmp_path, resource, "--seed", 4, out="whole")
    command = [
        BIN / "apodotiko",
        "simulate",
        tmp_path / "training.yaml",
        "--out",
        tmp_path / "out",
        "--seed",
        "4",
        "--workers",
        "2",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("round    3  accuracy"))
        process.kill()
    assert load_run(tmp_path / "out").checkpoint.state.phase == "Running"
    assert train("simulate", tmp_path, resource, "--seed", 4, "--workers", 3) == whole
    assert (tmp_path / "out" / "model.safetensors").read_bytes() == (
        tmp_path / "whole" / "model.safetensors"
    ).read_bytes()
    assert load_run(tmp_path / "out").entries == load_run(tmp_path / "whole").entries
    assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
    refused = apodotiko(*command[1:], "--profile", "equal", code=2)
    assert "holds a simulation of another fleet" in refused.stderr


def test_a_profile_fitted_to_a_record_recovers_the_fleet(tmp_path):
    truth = load_profile("paper").manifest() | {"failureRate": 0.1, "dropOutRate": 0.05}
    spec = {
        "config": {"sizeRatio": 30},
        "stop": {"maxRounds": 20},
        "simulation": {"workFactor": 20},
        "strategy": {"name": "fedavg"},
    }
    train("simulate", tmp_path, training(clients=60, **spec), "--profile", saved(tmp_path, truth, name="truth.yaml"))
    apodotiko("profile", tmp_path / "out", "--out", tmp_path / "fitted.yaml")
    fitted = load_profile(str(tmp_path / "fitted.yaml")).manifest()
    for found, wanted in zip(fitted.pop("classes"), truth.pop("classes"), strict=True):
        seconds = [it["fixedSeconds"] + 1000 * it["secondsPerSample"] for it in (found, wanted)]
        assert seconds[0] == pytest.approx(seconds[1], rel=0.15) and found["sigma"] == pytest.approx(
            wanted["sigma"], rel=0.2
        )
        assert (found["share"], found["usdPerSecond"]) == (wanted["share"], wanted["usdPerSecond"])
    assert fitted == pytest.approx(truth, abs=0.02)


def test_updates_that_are_dropped_are_never_trained(tmp_path):
    """The second client is just too late each time, and would be rejected if it were ever made."""
    classes = [{"name": "one", "share": 1, "secondsPerSample": 0.01}]  # It has one sample more.
    profile = saved(tmp_path, {"classes": classes, "foldSeconds": 0.001}, name="profile.yaml")
    hurried = {"concurrencyRatio": 0.5, "maxStaleness": 0, "requireEveryClient": False, "stop": {"maxRounds": 4}}
    resource = training(clients=2, task="troubled", config={"trouble": {"1": "nan"}}, **hurried)
    train("simulate", tmp_path, resource, "--profile", profile)
    drops = [it for it in load_run(tmp_path / "out").records(DropRecord) if it.client == "t-c-1"]
    assert drops and {it.reason for it in drops} <= {"stale", "unused"}


STRATEGIES = ["fedavg", "apodotiko", "fedprox", "scaffold", "fedlesscan", "fedbuff", "fedcompass", "adaptive"]


@pytest.mark.parametrize("strategy", STRATEGIES[2:])
def test_every_baseline_trains_in_the_local_runner(tmp_path, strategy):
    summary = train(
        "run",
        tmp_path,
        training(strategy={"name": strategy}, concurrencyRatio=1, stop={"targetAccuracy": 0.9, "maxRounds": 20}),
    )
    assert (summary["stopReason"], summary["failures"]) == ("TargetReached", 0)
    assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
