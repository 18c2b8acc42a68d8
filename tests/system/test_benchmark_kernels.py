import copy

import pytest
import torch

from apodotiko import Task
from benchmarks.kernels import FastMnist, FastPlays


def images(count):
    return torch.rand(count, 1, 28, 28), torch.randint(10, (count,))


def text(count):
    return torch.randint(65, (count, 8)), torch.randint(65, (count,))


@pytest.mark.parametrize(
    ("task", "make_batch", "sizes"),
    [
        (FastMnist({"model": "cnn"}), images, (10, 3, 1)),
        (FastMnist({"model": "dense"}), images, (10, 3, 1)),
        (FastPlays(), text, (32, 17, 5)),
    ],
    ids=["cnn", "dense", "plays"],
)
def test_a_kernel_gives_autograds_loss_and_gradients(task, make_batch, sizes):
    torch.manual_seed(0)
    model = task.model()
    twin = copy.deepcopy(model)
    for size in sizes:
        batch = make_batch(size)
        twin.zero_grad()
        expected = Task.train_step(task, twin, batch)
        expected.backward()
        assert task.train_step(model, batch).item() == pytest.approx(expected.item(), abs=1e-5)
        for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
            torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-5, rtol=1e-4)


def test_the_cnn_kernel_leaves_out_only_samples_that_it_is_sure_of():
    torch.manual_seed(0)
    task, (pixels, _) = FastMnist({"model": "cnn"}), images(4)
    model, batch = task.model(), (pixels, torch.tensor([0, 1, 0, 0]))
    model[-1].bias.data[0] = 30
    expected = torch.autograd.grad(Task.train_step(task, model, batch), list(model.parameters()))
    task.train_step(model, batch)
    for ours, theirs in zip(model.parameters(), expected, strict=True):
        torch.testing.assert_close(ours.grad, theirs, atol=1e-6, rtol=1e-4)
