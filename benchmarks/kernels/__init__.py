"""The workloads' tasks with their gradients from C, since autograd takes up to five times as long on these batches.

The models, the data, the trainer and the evaluation stay the product's, as do the optimisers but for `FastCnn`'s.
"""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch
from torch import nn

from apodotiko.tasks.mnist import Mnist
from apodotiko.tasks.plays import Plays
from apodotiko.tasks.spoken_digits import SpokenDigits

FLAGS = "-O3 -march=native -mtune=generic -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno"
# These leave a client's gradients as they are.
PLAIN_STRATEGIES = ("fedavg", "apodotiko", "adaptive")


def fast_task(spec):
    """None where no kernel fits."""
    name, config, local = spec.task.name, spec.task.config, spec.local_training
    if name == "mnist" and config.get("model") != "dense":
        fits = local.optimizer == "adam" and not local.weight_decay and spec.strategy.name in PLAIN_STRATEGIES
        return FastCnn(config, local.learning_rate) if fits else None
    kind = {"mnist": FastDense, "plays": FastPlays, "spoken-digits": FastSpeech}.get(name)
    return kind and kind(config)


@cache
def compiled(source):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = ["cc", *FLAGS.split(), "-shared", "-fPIC", "-o", library, Path(__file__).with_name(source), "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(library))


@cache
def kernel(model, source, name, largest_batch, sets_gradients=True):
    parameters = list(model.parameters())
    gradients, loss = [torch.empty_like(it) for it in parameters], torch.zeros(())
    function, addresses = compiled(source)[name], ctypes.c_void_p * len(parameters)
    function.restype = ctypes.c_float
    tensors = [addresses(*(it.data_ptr() for it in group)) for group in (parameters, gradients)]
    value = loss.numpy()
    loss.backward = lambda: None

    def call(inputs, labels, *more):
        assert labels.numel() <= largest_batch
        value[()] = function(*tensors, address(inputs), address(labels), labels.numel(), *more)
        for parameter, gradient in zip(parameters, gradients, strict=True) if sets_gradients else ():
            parameter.grad = gradient
        return loss

    return call


def address(tensor):
    return ctypes.c_void_p(tensor.data_ptr())


class FastDense(Mnist):
    def train_step(self, model, batch):
        return kernel(model, "dense.c", "images", 32)(*batch)


class FastPlays(Plays):
    def train_step(self, model, batch):
        return kernel(model, "dense.c", "characters", 32)(*batch)


class FastSpeech(SpokenDigits):
    def train_step(self, model, batch):
        shapes = [(len(batch[1]), channels, side, side) for channels, side in ((32, 14), (64, 5))]
        ones = [torch.empty(shape, memory_format=torch.channels_last).fill_(1) for shape in shapes]
        masks = [model[5](ones[0]), model[11](ones[1])]
        return kernel(model, "speech.c", "gradient", 32)(*batch, *map(address, masks))


class _CountingSteps(nn.Sequential):
    def train(self, mode=True):
        self.steps = 0  # The trainer calls this as each fit starts.
        return super().train(mode)


class FastCnn(Mnist):
    """The kernel takes Adam's step too, and leaves the trainer no gradient."""

    def __init__(self, config, rate):
        super().__init__(config)
        self.rate = rate

    def model(self):
        return _CountingSteps(*super().model())

    def train_step(self, model, batch):
        model.steps += 1
        step = kernel(model, "mnist.c", "adam_step", 10, sets_gradients=False)
        return step(*batch, model.steps, ctypes.c_float(self.rate))
