"""The split of a stored model whose agreement names none. Any other would test it on samples that it has trained on."""

import numpy as np
import torch

from apodotiko.tasks.splitting import TEST, TRAIN, Sides


def sides_by_place(count: int, test_fraction: float, seed: int) -> Sides:
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed)).numpy()
    found = np.full(count, TRAIN, np.int8)
    found[order[: min(round(count * test_fraction), max(0, count - 1))]] = TEST
    return found
