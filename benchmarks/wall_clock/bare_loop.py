"""FedAvg on MNIST as plain PyTorch. Flower's clients run the same `train`, and as a script it is the bare loop.

The peers get each client's images as a ready tensor file, and the leanest form of torch's Adam.
"""

import json
import os
import random
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import repeat
from multiprocessing import get_context
from pathlib import Path

import torch
from torch.optim.adam import adam

from apodotiko.tasks.benchmarks.networks import dense, handwriting_cnn

FOLDER_VARIABLE = "BENCHMARK_FOLDER"
_ADAM = {"lr": 0.001, "beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0, "amsgrad": False, "maximize": False}


def folder():
    return Path(os.environ[FOLDER_VARIABLE])


@cache
def job():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    return json.loads((folder() / "job.json").read_text())


def model_with(weights=None):
    model = handwriting_cnn(0, 512, 10) if job()["model"] == "cnn" else dense(784, 10)
    if weights:
        model.load_state_dict({name: torch.as_tensor(array) for name, array in weights.items()})
    return model


def weights_of(model):
    return {name: tensor.contiguous().numpy() for name, tensor in model.state_dict().items()}


def train(index, weights):
    model, (images, labels) = model_with(weights), torch.load(folder() / f"{index}.pt")
    parameters = list(model.parameters())
    first, second = ([torch.zeros_like(it) for it in parameters] for _ in range(2))
    steps = [torch.zeros(()) for _ in parameters]
    for _ in range(job()["epochs"]):
        for rows in torch.randperm(len(labels)).split(job()["batch"]):
            gradients = torch.autograd.grad(
                torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]), parameters
            )
            # The fused kernel needs a gradient that is laid out as its parameter is.
            alike = [
                g if g.stride() == p.stride() else torch.empty_like(p).copy_(g)
                for p, g in zip(parameters, gradients, strict=True)
            ]
            with torch.no_grad():
                adam(parameters, alike, first, second, [], steps, fused=True, **_ADAM)
    return weights_of(model), len(labels)


def accuracy(weights):
    model, (images, labels) = model_with(weights), torch.load(folder() / "test.pt")
    with torch.no_grad():
        return float((torch.cat([model(it).argmax(1) for it in images.split(128)]) == labels).double().mean())


def store(weights, reached):
    torch.save(model_with(weights).state_dict(), folder() / "model.pt")
    (folder() / "accuracy").write_text(str(reached))


if __name__ == "__main__":
    weights = weights_of(model_with())
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as pool:
        reached = accuracy(weights)
        for round in range(job()["rounds"]):
            updates = list(
                pool.map(train, random.Random(round).sample(range(job()["clients"]), job()["a_round"]), repeat(weights))
            )
            total = sum(samples for _, samples in updates)
            weights = {name: sum(update[name] * (samples / total) for update, samples in updates) for name in weights}
            reached = accuracy(weights)
        store(weights, reached)
