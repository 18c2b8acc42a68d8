"""The main job. These also run against any real cluster: `make e2e`."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from apodotiko.engine.records import InvocationRecord, RoundRecord
from apodotiko.store import layout
from apodotiko.tasks.benchmarks.mnist import Mnist
from tests.cluster.resources import training
from tests.cluster.rig.node import Node
from tests.support.processes import ROOT, until
from tests.support.sweeps import unswept

# Other clusters hold a pod to its CPU limit.
BRISK = {"resources": {"cpu": "400m", "memory": "1Gi"}}


def mnist_accuracy(model_file, data_dir):
    def read(name, header):
        return np.frombuffer(gzip.decompress((data_dir / "mnist" / name).read_bytes()), np.uint8, offset=header)

    images, labels = read("t10k-images-idx3-ubyte.gz", 16), read("t10k-labels-idx1-ubyte.gz", 8)
    model = Mnist().model().eval()
    model.load_state_dict(load_file(model_file))
    with torch.no_grad():
        batches = torch.tensor(images.reshape(-1, 1, 28, 28) / 255, dtype=torch.float32).split(500)
        guesses = torch.cat([model(batch).argmax(dim=1) for batch in batches])
    assert len(labels) == 10_000
    return (guesses.numpy() == labels).mean()


@pytest.mark.timeout(2700)
def test_kubectl_apply_trains_mnist(space, tmp_path, request):
    if not request.config.getoption("--existing-cluster"):
        assert "serving.knative.dev" not in space.kubectl("api-versions").stdout
    space.kubectl("apply", "-f", ROOT / "examples" / "mnist.yaml")
    space.kubectl("wait", "--for=condition=Succeeded", "federatedtraining/mnist", "--timeout=2400s")

    status, model_file = space.status("mnist"), tmp_path / "model.safetensors"
    space.store("mnist").download(layout.PUBLISHED_MODEL, model_file)
    accuracy = mnist_accuracy(model_file, Path(request.config.getoption("--data-dir") or Node().facts["dataDir"]))
    print(f"accuracy {accuracy} after {status['round']} rounds and {status['seconds']} seconds")
    assert accuracy >= 0.98
    assert accuracy == pytest.approx(status["metrics"]["accuracy"], abs=0.001)
    assert status["modelUrl"] == status["storeUrl"] + layout.PUBLISHED_MODEL

    _, records = space.finish("mnist")
    assert not space.all("pods")
    fits = {it.id: it for it in records if isinstance(it, InvocationRecord) and it.outcome == "answered"}
    rounds = [it for it in records if isinstance(it, RoundRecord)]
    round, late, fresh = next(
        (round, late, fresh)
        for round in rounds
        for late in round.updates
        for fresh in round.updates
        if late.staleness > fresh.staleness
        and fits[late.id].began_at < rounds[fits[late.id].round - 1].closed_at < fits[late.id].ended_at
    )
    assert rounds[fits[late.id].round - 1].still_training > 0
    assert late.staleness == round.round - fits[late.id].round
    damping = math.sqrt((fresh.staleness + 1) / (late.staleness + 1))
    assert late.weight / late.samples == pytest.approx(damping * fresh.weight / fresh.samples)

    header, *rows = (line.split() for line in space.kubectl("get", "flclients").stdout.splitlines())
    assert header == ["NAME", "PHASE", "SAMPLES", "DURATION", "SCORE", "INVOCATIONS", "FAILURES", "AGE"]
    assert len(rows) == 6
    measured = [dict(zip(header, row, strict=True)) for row in rows if len(row) == len(header)]
    assert {row["NAME"] for row in measured} == {it.client for it in fits.values() if it.action == "fit"}
    assert all(float(row["SCORE"]) > 0 for row in measured)
    durations = [float(row["DURATION"]) for row in measured]
    assert max(durations) > 1.5 * min(durations) > 0
    assert {"Running", "Succeeded"} <= {it["reason"] for it in space.all("events")}


@pytest.mark.timeout(1500)
def test_two_hundred_real_clients_reach_their_target_and_leave_no_pod(space):
    space.kubectl("apply", "-f", ROOT / "benchmarks" / "workloads" / "shards.yaml")
    space.kubectl("wait", "--for=condition=Succeeded", "federatedtraining/shards", "--timeout=1200s")
    state, records = space.finish("shards")
    assert (state.reason, state.totals.failures) == ("TargetReached", 0)
    assert len({update.client for it in records if isinstance(it, RoundRecord) for update in it.updates}) == 200
    assert sum("lastDurationSeconds" in it["status"] for it in space.all("flclients")) == 200
    assert not space.all("pods")
    assert not space.all("events", "--field-selector=type=Warning,involvedObject.kind=FederatedTraining")


def test_deleting_a_training_removes_its_jobs_clients_and_pods_and_keeps_the_model(space):
    space.apply(training(clients=2, template=BRISK, stop={"maxRounds": 1000}, evaluation={"mode": "federated"}))
    space.await_status("t", lambda status: status.get("metrics", {}).get("accuracy", 0) > 0.5)
    until(lambda: space.all("jobs"), "a fold's Job", every=0.05)
    assert len(space.all("flclients")) == 2
    assert space.all("pods", "-l", "apodotiko.dev/pool")
    store = space.store()

    space.kubectl("delete", "ft", "t", "--timeout=10s")

    space.await_none("jobs,flclients,secrets,pods")
    until(lambda: not unswept(store), "all to go that the checkpoint does not need")
    assert store.keys("models/")


def test_an_unknown_task_fails_with_one_message(space):
    space.apply(training(template=BRISK, task="mnsit"))
    failed = next(it for it in space.await_phase(phase="Failed")["conditions"] if it["type"] == "Failed")
    assert failed["message"] == "spec.task.name: no task named 'mnsit' is installed; did you mean mnist?"
    space.await_none("pods")
