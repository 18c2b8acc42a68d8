"""MNIST over four clients at epsilon 8, against Opacus on the pooled images. Writes results/private_mnist.json."""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import fmean

import torch
from opacus import PrivacyEngine
from opacus.utils.batch_memory_manager import BatchMemoryManager
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import apodotiko
from apodotiko.tasks.benchmarks.mnist import Mnist
from benchmarks.results import RESULTS

EPSILON, DELTA, SEEDS, MOST_GAP = 8, 1e-5, range(5), 0.02
EPOCHS, BATCH_SIZE = 20, 2000
RESULT = RESULTS / "private_mnist.json"


class Standardised(nn.Module):
    def forward(self, images):
        return (images - 0.1307) / 0.3081


class SmallCnn(Mnist):
    """The usual network for private MNIST (Papernot et al., 2021), with 26,010 parameters."""

    def model(self):
        return nn.Sequential(
            Standardised(),
            *(nn.Conv2d(1, 16, 8, 2, padding=2), nn.Tanh(), nn.MaxPool2d(2, 1)),
            *(nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1)),
            *(nn.Flatten(), nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10)),
        ).to(memory_format=torch.channels_last)


class Gathered(TensorDataset):
    """Gives a batch in one gather."""

    def __getitems__(self, rows):
        return [it[rows] for it in self.tensors]


def accuracy(model, task):
    images, labels = task.test_data(None).tensors
    with torch.no_grad():
        found = (model.eval()(images).argmax(1) == labels).double().mean().item()
    print(f"{found:.4f}", flush=True)
    return found


def federated(task, seed):
    spec = {"clientPools": [{"name": "site", "count": 4}], "privacy": {"epsilon": EPSILON}, "seed": seed}
    with tempfile.TemporaryDirectory() as out:
        apodotiko.run(spec, out, task=type(task)(task.config), data_dir=task.data_dir, workers=1, quiet=True)
        (model := task.model()).load_state_dict(load_file(Path(out, "model.safetensors")))
    return accuracy(model, task)


def pooled(task, seed, rate):
    torch.manual_seed(seed)
    model, data = task.model(), Gathered(*task.train_data(apodotiko.Client(0, 1, task.data_dir)).tensors)
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):  # Opacus reads its input as if the channels were never last.
            layer.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
    is_dense = not isinstance(task, SmallCnn)
    private, optimizer, *own_loss, loader = PrivacyEngine().make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), rate, momentum=0.9),
        data_loader=DataLoader(data, BATCH_SIZE, collate_fn=list),
        target_epsilon=EPSILON,
        target_delta=DELTA,
        epochs=EPOCHS,
        max_grad_norm=1.0,
        grad_sample_mode="ghost" if is_dense else "hooks",
    )
    loss = own_loss[0] if is_dense else nn.functional.cross_entropy
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, EPOCHS * len(loader))
    optimizer.original_optimizer.register_step_post_hook(lambda *_: schedule.step())
    at_once = 2 * BATCH_SIZE if is_dense else 128  # More gradients would leave the processor's cache.
    with BatchMemoryManager(data_loader=loader, max_physical_batch_size=at_once, optimizer=optimizer) as parts:
        for _ in range(EPOCHS):
            for images, labels in parts:
                optimizer.zero_grad()
                loss(private(images), labels).backward()
                optimizer.step()
    return accuracy(model, task)


def tuned(task, rate):
    """The baseline's rate, doubled or halved until the first seed's test accuracy peaks, and that accuracy."""
    tried = {}
    while untried := [it for it in (rate, rate * 2, rate / 2) if it not in tried]:
        tried[untried[0]] = pooled(task, SEEDS[0], untried[0])
        rate = max(tried, key=tried.get)
    return rate, tried[rate]


def compared(name, task, first_rate):
    rate, first = tuned(task, first_rate)
    theirs = fmean([first, *(pooled(task, seed, rate) for seed in SEEDS[1:])])
    ours = fmean(federated(task, seed) for seed in SEEDS)
    return {
        "what": f"MNIST at epsilon {EPSILON}, {name}: four sites' accuracy below Opacus's on the pooled images",
        "value": round(theirs - ours, 4),
        "most": MOST_GAP,
        "detail": f"{ours:.3f} against {theirs:.3f}, at the rate {rate:g}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    torch.set_flush_denormal(True)  # A saturated tanh would make the baseline crawl.
    data_dir, rows = parser.parse_args().data_dir, []
    for name, task, first_rate in ("a small CNN", SmallCnn(), 0.25), ("one dense layer", Mnist({"model": "dense"}), 4):
        task.data_dir = data_dir
        rows.append(compared(name, task, first_rate))
        RESULT.write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    main()
