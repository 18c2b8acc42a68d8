"""Rows and weights for a trial of a model, which are the same whatever the data and the round's model hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apodotiko_client.model.weights import Tensors


def made_up_batch(like: Any, rows: int) -> Any:
    """Its values are from 0 to 1, which suits a pixel, a label, a token and a mask alike."""
    draws = torch.Generator().manual_seed(0)

    def made_up(tensor: Tensor) -> Tensor:
        values = torch.rand(rows, *tensor.shape[1:], generator=draws)
        if not tensor.is_floating_point():
            values = values.round()
            values[0] = 1  # So that the rows differ, even if each is one number.
            values[1].view(-1)[-1:] = 0
        return values.to(tensor)

    return tree_map_only(Tensor, made_up, like)


@contextmanager
def made_up_weights(trained: Tensors) -> Iterator[None]:
    draws, tensors = torch.Generator().manual_seed(0), [it.detach() for it in trained.values()]
    kept = [it.clone() for it in tensors]
    try:
        for it in tensors:
            values = torch.rand(it.shape, generator=draws)
            it.copy_((2 * values - 1) / it.shape[1:].numel() ** 0.5 if it.ndim > 1 else values)
        yield
    finally:
        for it, values in zip(tensors, kept, strict=True):
            it.copy_(values)
