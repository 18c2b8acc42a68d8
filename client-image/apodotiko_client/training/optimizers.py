"""torch's optimisers through their functional forms.

The classes cost a quarter of a small model's step, and seconds of a cold start for importing the compiler.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from apodotiko.resources.learning import LocalTraining


def stepper(tensors: list[Tensor], local: LocalTraining) -> Callable[[], None]:
    """A function that takes one step on those of `tensors` that have a gradient."""
    step = _sgd(tensors, local) if local.optimizer == "sgd" else _adam(tensors, local)

    def step_live() -> None:
        gradients = {index: tensor.grad for index, tensor in enumerate(tensors) if tensor.grad is not None}
        with torch.no_grad():
            step(list(gradients), [it.to_dense() if it.is_sparse else it for it in gradients.values()])

    return step_live


def _sgd(tensors: list[Tensor], local: LocalTraining) -> Callable[[list[int], list[Tensor]], None]:
    velocities = [torch.zeros_like(tensor) if local.momentum else None for tensor in tensors]

    def step(live: list[int], gradients: list[Tensor]) -> None:
        sgd(
            [tensors[index] for index in live],
            gradients,
            [velocities[index] for index in live],
            foreach=tensors[0].is_cuda,
            weight_decay=local.weight_decay,
            momentum=local.momentum,
            lr=local.learning_rate,
            dampening=0.0,
            nesterov=False,
            maximize=False,
        )

    return step


def _adam(tensors: list[Tensor], local: LocalTraining) -> Callable[[list[int], list[Tensor]], None]:
    first, second = ([torch.zeros_like(tensor) for tensor in tensors] for _ in range(2))
    # The fused kernel walks memory in order, which is right only if a tensor and its gradient are laid out alike.
    fused = all(it.is_contiguous() or it.is_contiguous(memory_format=torch.channels_last) for it in tensors)
    counts = torch.zeros(len(tensors), dtype=torch.float32, device=tensors[0].device if fused else "cpu")
    steps, decoupled = list(counts.unbind()), local.optimizer == "adamw"
    settings: dict[str, Any] = {"lr": local.learning_rate, "weight_decay": local.weight_decay, "eps": 1e-8}
    settings |= {"beta1": 0.9, "beta2": 0.999, "amsgrad": False, "maximize": False}
    # `adam` sorts its tensors and counts their steps one by one, which takes nearly as long as a small model's kernel.
    is_direct = fused and all(it.is_cpu and it.dtype == torch.float32 for it in tensors)
    kernel, one = torch._fused_adamw_ if decoupled else torch._fused_adam_, torch.ones_like(counts)

    def step(live: list[int], gradients: list[Tensor]) -> None:
        if is_direct and len(live) == len(tensors):
            counts.add_(one)
            kernel(tensors, gradients, first, second, [], steps, **settings)
        else:
            values, firsts, seconds, taken = ([it[index] for index in live] for it in (tensors, first, second, steps))
            adam(
                values, gradients, firsts, seconds, [], taken, fused=fused, decoupled_weight_decay=decoupled, **settings
            )

    return step
