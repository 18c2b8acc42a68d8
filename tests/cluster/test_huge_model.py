"""A model over 5 GiB, on the node and on a laptop. Needs about 20 GiB of memory and 45 GiB of disk."""

import json
import shutil

import pytest
from safetensors import safe_open

from apodotiko.transport import shards
from tests.cluster.resources import TASKS
from tests.support.command import train
from tests.support.resources import training

SPEC = {
    "clients": 1,
    "task": "huge",
    "localTraining": {"epochs": 3, "optimizer": "sgd", "learningRate": 0.5},
    "stop": {"maxRounds": 1},
    "invocationTimeoutSeconds": 1500,
}
ROOM = {
    "template": TASKS | {"resources": {"cpu": "500m", "memory": "9Gi"}},
    "evaluation": {"template": TASKS | {"resources": {"cpu": "500m", "memory": "11Gi"}}},
    "aggregator": {"cpu": "500m", "memory": "1Gi"},
}


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("driver", ["operator", "run"])
def test_a_model_over_five_gibibytes(driver, tmp_path, request):
    out = tmp_path / "out"
    if driver == "operator":
        space = request.getfixturevalue("space")
        space.apply(training(**SPEC, **ROOM, deletionPolicy="DeleteAll"))
        status = space.await_status("t", lambda status: status.get("phase") in ("Succeeded", "Failed"), 2700)
        assert status["modelUrl"].endswith(shards.INDEX) and "lastFailure" not in status, status
        metrics = status["metrics"]
        for key in (shards.INDEX, *shards.shard_names(2)):
            space.store().download(key, out / key)
    else:
        metrics = train(driver, tmp_path, training(**SPEC))["metrics"]
    index = json.loads((out / shards.INDEX).read_text())
    assert metrics["accuracy"] > 0.4 and index["metadata"]["total_size"] > 5 * 2**30
    for name in ("ballast0", "ballast3"):
        with safe_open(out / index["weight_map"][name], "pt") as file:
            assert file.get_tensor(name).aminmax() == (0.5, 0.5)
    shutil.rmtree(out)
