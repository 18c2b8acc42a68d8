"""Cuts what a task's `train_data` or `test_data` gave into batches on the model's device."""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from apodotiko.errors import InputError
from apodotiko.task import TARGET_KEYS, Task, hook, overrides
from apodotiko_client.warm.snapshot import Snapshot, generators_in, reseed

Batches = Iterator[tuple[Any, int]]
"""Each batch with its number of samples."""
_GATHER_BYTES = 2**18


class Data:
    """A data set with rows, a stream or a loader."""

    def __init__(self, source: Any, task: Task, device: torch.device) -> None:
        self.source, self._device = source, device
        self.is_plain = type(source) is TensorDataset and not overrides(task, "collate")
        self._collate = hook(task, "collate")
        self._has_rows = not isinstance(source, DataLoader | IterableDataset)
        if source is not None and self._has_rows and not (isinstance(source, Sized) and hasattr(source, "__getitem__")):
            others = "or else must be an IterableDataset or a DataLoader"
            raise InputError(
                f"the task gave a {type(source).__name__}; a data set needs __len__ and __getitem__, {others}"
            )
        self.size = _stated_size(source)
        """None if only a pass over it can tell."""
        self._generators = generators_in(source)
        self._first_draws = Snapshot(self._generators)

    def rewind(self, seed: int | None = None) -> None:
        """Its own generators start as they were made, or from `seed`, whatever they have drawn since."""
        self._first_draws.restore()
        if seed is not None:
            for number, generator in enumerate(self._generators):
                reseed(generator, seed + number)
        if isinstance(self.source, DataLoader):
            self.source._iterator = None  # Persistent workers would go on with the seeds of an earlier invocation.

    def set_epoch(self, epoch: int) -> None:
        """As a script does for the samplers and streams that shuffle by it."""
        source = self.source
        parts = [source.dataset, source.sampler, source.batch_sampler] if isinstance(source, DataLoader) else [source]
        for part in parts:
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)

    def batches(self, size: int, shuffler: torch.Generator | None = None, most: int | None = None) -> Batches:
        """One pass, of at most `most` samples. A loader keeps its own batches, and a stream its own order."""
        if self.size == 0:
            return iter(())
        if isinstance(self.source, DataLoader):
            batches = self._loaded(most)
        elif self._has_rows:
            rows = len(self.source)
            order = torch.randperm(rows, generator=shuffler) if shuffler else torch.arange(rows)
            batches = self._indexed(order[:most], size)
        else:
            batches = self._streamed(size, most)
        return batches if self._device.type == "cpu" else ((_moved(it, self._device), rows) for it, rows in batches)

    def _indexed(self, order: torch.Tensor, size: int) -> Batches:
        cut = _gathered(self.source, order, size) if self.is_plain else map(self._collated, torch.split(order, size))
        count = len(order)
        return zip(cut, (min(size, count - start) for start in range(0, count, size)), strict=False)

    def _collated(self, rows: torch.Tensor) -> Any:
        several = getattr(self.source, "__getitems__", None)
        samples = several(rows.tolist()) if several else [self.source[row] for row in rows.tolist()]
        return self._collate(samples)

    def _streamed(self, size: int, most: int | None) -> Batches:
        stream = islice(self.source, most)
        while samples := list(islice(stream, size)):
            yield self._collate(samples), len(samples)

    def _loaded(self, most: int | None) -> Batches:
        loader, taken = self.source, 0
        is_even = loader.batch_size and self.size and not isinstance(loader.dataset, IterableDataset)
        for batch in loader:
            rows = min(loader.batch_size, (self.size or 0) - taken) if is_even else _rows_in(batch)
            if rows is None:
                raise InputError("a batch of the task's DataLoader holds no tensor, so its samples cannot be counted")
            yield batch, rows
            taken += rows
            if most is not None and taken >= most:
                return


def _stated_size(source: Any) -> int | None:
    if source is None:
        return 0
    if not isinstance(source, DataLoader):
        return _length(source)
    if source.batch_size is None:
        return None
    if isinstance(source.dataset, IterableDataset):
        return _length(source.dataset)
    size = _length(source.sampler)
    return 0 if source.drop_last and size and size < source.batch_size else size


def _length(it: Any) -> int | None:
    try:
        return len(it)
    except (TypeError, NotImplementedError):
        if isinstance(it, Sized) and not isinstance(it, IterableDataset):
            raise
        return None


def _rows_in(batch: Any) -> int | None:
    """The target's first dimension where there is one, since inputs may have time first."""
    if isinstance(batch, torch.Tensor | np.ndarray):
        return len(batch) if batch.ndim else 1
    if isinstance(batch, Mapping):
        parts = [*(batch[key] for key in TARGET_KEYS if key in batch), *batch.values()]
    elif isinstance(batch, list | tuple):
        parts = list(reversed(batch))
    else:
        return getattr(batch, "num_graphs", None)
    if tensors := [part for part in parts if isinstance(part, torch.Tensor | np.ndarray)]:
        return _rows_in(tensors[0])
    return next((len(part) for part in parts if isinstance(part, list | tuple)), None)


def _gathered(dataset: TensorDataset, order: torch.Tensor, size: int) -> Iterator[Any]:
    """Several batches in one gather; sample by sample costs more than a small model's step."""
    sample_bytes = sum(tensor[:1].nbytes for tensor in dataset.tensors)
    for rows in torch.split(order, size * max(1, _GATHER_BYTES // max(1, size * sample_bytes))):
        # Unlike views from `split`, these may be changed in place by a model.
        columns = [tensor.index_select(0, rows.to(tensor.device)).unsafe_split(size) for tensor in dataset.tensors]
        yield from map(list, zip(*columns, strict=True))


def _moved(value: Any, device: torch.device) -> Any:
    if hasattr(value, "to"):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _moved(item, device) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        return value
    items = [_moved(item, device) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
