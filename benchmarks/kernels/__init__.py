"""The workloads' tasks with their gradients from C, since autograd takes longer than these small batches do.

The models, the data, the trainer, the optimisers and the evaluation stay the product's.
"""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch

from apodotiko.tasks.mnist import Mnist
from apodotiko.tasks.plays import Plays

FLAGS = "-O3 -march=native -mprefer-vector-width=512 -fassociative-math -fno-signed-zeros -fno-trapping-math"
# By the model's count of parameters: the source, its function, and the largest batch.
KERNELS = {
    582_026: ("cnn.c", "loss_and_gradient", 10),
    101_770: ("dense.c", "images", 32),
    17_225: ("dense.c", "characters", 32),
}


@cache
def compiled(source):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = ["cc", *FLAGS.split(), "-shared", "-fPIC", "-o", library, Path(__file__).with_name(source), "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(library))


@cache
def step_for(model):
    parameters = list(model.parameters())
    gradients, loss = [torch.empty_like(it) for it in parameters], torch.zeros(())
    source, name, largest_batch = KERNELS[sum(it.numel() for it in parameters)]
    kernel, addresses = compiled(source)[name], ctypes.c_void_p * len(parameters)
    kernel.restype, kernel.argtypes = ctypes.c_float, [*[ctypes.c_void_p] * 4, ctypes.c_int]
    tensors = [addresses(*(it.data_ptr() for it in group)) for group in (parameters, gradients)]
    value = loss.numpy()
    loss.backward = lambda: None  # The kernel has set the gradients.

    def step(inputs, labels):
        assert labels.numel() <= largest_batch
        value[()] = kernel(*tensors, inputs.data_ptr(), labels.data_ptr(), labels.numel())
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        return loss

    return step


class FastMnist(Mnist):
    def train_step(self, model, batch):
        return step_for(model)(*batch)


class FastPlays(Plays):
    def train_step(self, model, batch):
        return step_for(model)(*batch)


FAST_TASKS = {"mnist": FastMnist, "plays": FastPlays}
