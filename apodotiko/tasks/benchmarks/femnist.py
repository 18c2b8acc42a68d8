"""FEMNIST: 62 handwritten characters, by writer."""

from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.tasks.benchmarks.leaf import LeafTask
from apodotiko.tasks.benchmarks.networks import handwriting_cnn


class Femnist(LeafTask):
    folder = "femnist"

    def model(self) -> nn.Module:
        return handwriting_cnn(2, 2048, 62)

    def tensors(self, x: list[Any], y: list[Any]) -> tuple[Tensor, Tensor]:
        return torch.tensor(x, dtype=torch.float32).reshape(len(x), 1, 28, 28), torch.tensor(y, dtype=torch.int64)
