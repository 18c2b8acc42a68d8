"""Cuts a task's data set into batches on the model's device."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import TensorDataset, default_collate

from apodotiko.errors import InputError


def length(dataset: Any) -> int:
    if dataset is None:
        return 0
    if not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__"):
        raise InputError(f"the task gave a {type(dataset).__name__}; a data set needs __len__ and __getitem__")
    return len(dataset)


def batches(dataset: Any, order: torch.Tensor, size: int, device: torch.device) -> Iterator[tuple[Any, int]]:
    for rows in torch.split(order, size):
        if type(dataset) is TensorDataset:
            # One gather for each tensor; sample by sample costs more than a small model's step.
            batch: Any = [tensor.index_select(0, rows.to(tensor.device)) for tensor in dataset.tensors]
        else:
            batch = default_collate([dataset[row] for row in rows.tolist()])
        yield (batch if device.type == "cpu" else _moved(batch, device)), len(rows)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _moved(item, device) for key, item in value.items()}
    return [_moved(item, device) for item in value] if isinstance(value, list | tuple) else value
