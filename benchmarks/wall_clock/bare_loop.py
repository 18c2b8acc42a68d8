"""FedAvg's work on `shards` as plain PyTorch: the loop that the simulator and Flower are held against."""

from functools import cache

import torch

from apodotiko import Client
from apodotiko.tasks.mnist import Mnist


@cache
def task_for(data_dir):
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    task = Mnist({"partition": "shards", "shards": 300, "model": "dense"})
    task.data_dir, task.seed = data_dir, 1
    return task


def train(data_dir, index, weights):
    task = task_for(data_dir)
    model, (images, labels) = task.model(), task.train_data(Client(index, 200, data_dir)).tensors
    model.load_state_dict({name: torch.as_tensor(array) for name, array in weights.items()})
    optimizer = torch.optim.Adam(model.parameters(), 0.001, fused=True)
    for _ in range(5):
        for rows in torch.randperm(len(labels)).split(10):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
    return {name: tensor.numpy() for name, tensor in model.state_dict().items()}, len(labels)
