"""Tasks whose clients each take a part of one public data set."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import TensorDataset

from apodotiko.task import Client
from apodotiko.tasks.benchmarks.outline import Split
from apodotiko.tasks.benchmarks.partitions import Rows, deal, require_options_of_partition
from apodotiko.tasks.benchmarks.task import BenchmarkTask, shared

Labelled = tuple[NDArray[Any], Rows]


class DealtTask(BenchmarkTask):
    schema = Split
    options: Split
    brightest: float
    """Inputs are kept as bytes, and divided by this when they are used."""

    def labelled(self, train: bool) -> Labelled:
        raise NotImplementedError

    @shared
    def hands(self, train: bool, count: int) -> list[Rows]:
        return deal(self.labelled(train)[1], count, self.options, self.seed)

    def train_data(self, client: Client) -> TensorDataset:
        rows = self._rows(True, client)
        return self._dataset(True, rows[~self._is_held_out()[rows]])

    def validation_data(self, client: Client | None) -> TensorDataset | None:
        if not self.options.validation_fraction:
            return None
        rows = self._rows(True, client)
        return self._dataset(True, rows[self._is_held_out()[rows]])

    def test_data(self, client: Client | None) -> TensorDataset:
        return self._dataset(False, self._rows(False, client))

    @shared
    def _is_held_out(self) -> NDArray[np.bool_]:
        """The same rows whatever the seed."""
        count = len(self.labelled(True)[1])
        return np.random.RandomState(1).permutation(count) < self.options.validation_fraction * count

    def _rows(self, train: bool, client: Client | None) -> Rows:
        if client is None:
            return np.arange(len(self.labelled(train)[1]))
        require_options_of_partition(self.options)
        return self.hands(train, client.count)[client.index]

    def _dataset(self, train: bool, rows: Rows) -> TensorDataset:
        inputs, labels = (it[rows] for it in self.labelled(train))
        return TensorDataset(torch.from_numpy(inputs.astype(np.float32) / self.brightest), torch.from_numpy(labels))
