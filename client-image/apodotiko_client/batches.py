"""Cuts a task's data set into batches on the model's device."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import TensorDataset, default_collate

from apodotiko.errors import InputError

_GATHER_BYTES = 2**18


def length(dataset: Any) -> int:
    if dataset is None:
        return 0
    if not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__"):
        raise InputError(f"the task gave a {type(dataset).__name__}; a data set needs __len__ and __getitem__")
    return len(dataset)


def batches(dataset: Any, order: torch.Tensor, size: int, device: torch.device) -> Iterator[tuple[Any, int]]:
    cut = _gathered if type(dataset) is TensorDataset else _collated
    for start, batch in zip(range(0, len(order), size), cut(dataset, order, size), strict=False):
        yield (batch if device.type == "cpu" else _moved(batch, device)), min(size, len(order) - start)


def _collated(dataset: Any, order: torch.Tensor, size: int) -> Iterator[Any]:
    for rows in torch.split(order, size):
        yield default_collate([dataset[row] for row in rows.tolist()])


def _gathered(dataset: TensorDataset, order: torch.Tensor, size: int) -> Iterator[Any]:
    """Several batches in one gather; sample by sample costs more than a small model's step."""
    sample_bytes = sum(tensor[:1].nbytes for tensor in dataset.tensors)
    for rows in torch.split(order, size * max(1, _GATHER_BYTES // max(1, size * sample_bytes))):
        # Unlike views from `split`, these may be changed in place by a model.
        columns = [tensor.index_select(0, rows.to(tensor.device)).unsafe_split(size) for tensor in dataset.tensors]
        yield from map(list, zip(*columns, strict=True))


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _moved(item, device) for key, item in value.items()}
    return [_moved(item, device) for item in value] if isinstance(value, list | tuple) else value
