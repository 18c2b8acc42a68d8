"""Tasks as people really write them, on real digits."""

import getpass
import os
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import Subset

from apodotiko import Task, limits
from apodotiko.errors import InputError
from apodotiko.tasks.benchmarks.digits import Digits


class OddModel(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.frozen = nn.Linear(64, 96).requires_grad_(False)
        self.norm = nn.BatchNorm1d(96)
        self.first, self.second = nn.Linear(96, 96), nn.Linear(96, 96)
        self.second.weight = self.first.weight
        self.transposed = nn.Parameter((0.1 * torch.randn(outputs, 96)).t())
        self.scalar = nn.Parameter(torch.tensor(1.0))
        self.empty = nn.Parameter(torch.empty(0, 3))
        self.register_buffer("keep", torch.arange(96) % 7 > 0)
        self.register_buffer("large", torch.tensor([2**62 + 1, -3]))
        self.register_buffer("near_overflow", torch.full((3,), 60_000.0))
        self.register_buffer("mask", torch.tensor([0.0, -torch.inf]))

    def forward(self, pixels):
        hidden = self.norm(self.frozen(pixels)) * self.keep
        return self.scalar * self.second(self.first(hidden).relu()) @ self.transposed


class Odd(Task):
    """Client 0 has no samples, client 1 no test set, and every client's last batch of ten holds one sample."""

    def model(self):
        return OddModel(1 if self.config.get("regression") else 10).to(
            getattr(torch, self.config.get("dtype", "float32"))
        )

    def train_data(self, client):
        return self._rows(Digits().train_data(client))[: 301 if client.index else 0]

    def test_data(self, client):
        return None if client and client.index == 1 else self._rows(Digits().test_data(client))

    def _rows(self, data):
        label = (lambda digit: digit.float() / 9) if self.config.get("regression") else (lambda digit: digit)
        return [{"pixels": pixels, "label": label(digit), "source": "scan"} for pixels, digit in data]

    def loss(self, output, target):
        return (
            nn.functional.mse_loss(output[:, 0], target)
            if self.config.get("regression")
            else super().loss(output, target)
        )

    def metrics(self, output, target):
        odd = {"undefined": float("nan"), "absent": None, "spread": output.float().std(dim=0)}
        return super().metrics(output, target) | odd | ({"rare": torch.tensor(2)} if target.max() > target[0] else {})


def spoil_cuda():
    """As a device-side assertion does: this call fails, and so does every later kernel of the process."""
    from apodotiko_client.hardware import devices

    def fail():
        raise RuntimeError(f"CUDA error: device-side assert triggered for {getpass.getuser()} in {Path.home()}")

    devices.card, devices._run_kernel = lambda: devices.Card("Tesla T4"), fail
    fail()


class Troubled(Digits):
    """`trouble` maps a client's index, or "all", to what goes wrong; `stepSeconds` slows every step."""

    def __init__(self, config):
        super().__init__()
        self.config = config

    def train_data(self, client):
        troubles = self.config.get("trouble", {})
        self.trouble = troubles.get(str(client.index), troubles.get("all"))
        if self.trouble == "raise":
            raise ValueError("the scanner's export has no column 'age'")
        if self.trouble == "unreadable":
            raise InputError("the scanner's export has no column 'age'")
        if self.trouble == "die":
            os._exit(9)
        if self.trouble == "cuda":
            spoil_cuda()
        if self.trouble == "hang":
            time.sleep(3600)
        if self.trouble == "environment":
            raise ValueError(f"{os.environ['SITE']} {os.environ['PASSWORD']} {(client.data_dir / 'note').read_text()}")
        data = super().train_data(client)
        if self.trouble == "nan":
            data.tensors[0].fill_(torch.nan)
        return data

    def train_step(self, model, batch):
        time.sleep(self.config.get("stepSeconds", 0))
        return super().train_step(model, batch)


class Huge(Digits):
    """Over 5 GiB, with a tensor of over 2 GiB."""

    def model(self):
        model = super().model()
        for number, size in enumerate((2**29 + 1024, 2**28, 2**28, 2**28 + 2**24)):
            model.register_parameter(f"ballast{number}", nn.Parameter(torch.full((size,), 0.5)))
        return model

    def train_data(self, client):
        return Subset(super().train_data(client), range(200))


class Large(Huge):
    """Its trained and its frozen part each move in parts. It lowers the bounds, so as to be published in shards."""

    def model(self):
        limits.UPLOAD_BYTES, limits.SHARD_BYTES = 100 * 2**20, 80 * 2**20
        model = Digits.model(self)
        for name in ("trained", "frozen"):
            model.register_parameter(name, nn.Parameter(torch.rand(2**24 + 2**18), requires_grad=name == "trained"))
        return model


class Secretive(Task):
    """Keeps its BatchNorm local, and prints and keeps the option `note`."""

    def model(self):
        return nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2))

    def local_layers(self, model):
        return [model[1]]

    def initial_client_state(self):
        return {"note": self.config["note"]}

    def train_data(self, client):
        print(self.config["note"])
        return [(torch.randn(4), row % 2) for row in range(20)]
