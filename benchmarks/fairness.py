"""How a run's published model does on the clients that it serves worst."""

import math
from statistics import mean

import torch
from safetensors.torch import load_file

from apodotiko import Client
from apodotiko.plugins import task_class
from apodotiko.store import layout


def worst_tenth(run, data_dir):
    """The mean accuracy of the worst tenth of clients. A writer has no test images, so its own images are used."""
    spec, count = run.checkpoint.state.spec, len(run.checkpoint.state.clients)
    task = task_class(spec.task.name)(spec.task.config)
    task.data_dir, task.seed = data_dir, spec.seed
    model = task.model().eval()
    model.load_state_dict(load_file(run.folder / layout.PUBLISHED_MODEL))
    data_of = task.train_data if spec.task.config.get("partition") == "writers" else task.test_data
    datasets = [data_of(Client(index, count, data_dir)) for index in range(count)]
    with torch.no_grad():
        scores = [float(task.metrics(*task.predict(model, it.tensors))["accuracy"]) for it in datasets if len(it)]
    return round(mean(sorted(scores)[: math.ceil(len(scores) / 10)]), 4)
