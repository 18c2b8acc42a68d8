"""The odd tasks, and what their trained models must look like, for every driver."""

import torch
from odd_tasks import Odd
from safetensors.torch import load_file

CONFIGS = {
    "float32": {},
    "float16": {"dtype": "float16"},
    "bfloat16": {"dtype": "bfloat16"},
    "float64-regression": {"dtype": "float64", "regression": True},
}


def odd_spec(name):
    """The server step could push a variance below zero if it touched buffers."""
    spec = {"task": "odd", "config": CONFIGS[name], "strategy": {"name": "fedavg"}, "seed": 3, "stop": {"maxRounds": 3}}
    spec |= {
        "localTraining": {"epochs": 2, "batchSize": 10, "learningRate": 0.002},
        "evaluation": {"mode": "federated"},
        "requireEveryClient": False,  # Client 0 has no samples.
    }
    if name == "bfloat16":
        spec |= {"strategy": {"name": "fedbuff"}, "concurrencyRatio": 0.6}
    return spec | {"serverStep": {"name": "momentum", "momentum": 0.3}}


def assert_trained_correctly(name, path, metrics):
    task = Odd(CONFIGS[name])
    torch.manual_seed(3)
    model, trained = task.model().eval(), load_file(path)
    first = {key: tensor.clone() for key, tensor in model.state_dict().items()}
    assert {key: (it.dtype, it.shape) for key, it in trained.items()} == {
        key: (it.dtype, it.shape) for key, it in first.items()
    }
    unchanged = {key for key in first if torch.equal(first[key], trained[key])}
    assert unchanged == {"frozen.weight", "frozen.bias", "keep", "large", "near_overflow", "mask", "empty"}
    assert torch.equal(trained["first.weight"], trained["second.weight"])
    assert trained["norm.running_var"].min() > 0 and trained["norm.num_batches_tracked"] % 60 == 0
    model.load_state_dict(trained)
    output, target = task.predict(model, torch.utils.data.default_collate(task.test_data(None)))
    # `spread` is no mean, so the clients' values of it cannot be pooled.
    if "regression" in name:
        assert task.loss(output, target) < 0.6 * target.var()
        assert metrics.keys() == {"loss", "rare"}
    else:
        assert task.metrics(output, target)["accuracy"] > 0.85
        assert metrics.keys() == {"loss", "accuracy", "rare"}
