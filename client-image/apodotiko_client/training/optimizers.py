"""torch's optimisers through their functional forms.

With the classes, a dense model's fit takes 1.5 times as long, and a cold start 2.7 s longer for importing the compiler.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from apodotiko.resources.learning import LocalTraining


def stepper(tensors: list[Tensor], local: LocalTraining) -> Callable[[], None]:
    """A function that takes one step on those of `tensors` that have a gradient."""
    settings: dict[str, Any] = {"lr": local.learning_rate, "weight_decay": local.weight_decay, "maximize": False}
    step: Callable[..., None]
    if local.optimizer == "sgd":
        step = partial(sgd, momentum=local.momentum, dampening=0.0, nesterov=False, foreach=tensors[0].is_cuda)
        states = {"momentum_buffer_list": [torch.zeros_like(it) if local.momentum else None for it in tensors]}
    else:
        # The fused kernel walks memory in order, which is right only if a tensor and its gradient are laid out alike.
        fused = all(it.is_contiguous() or it.is_contiguous(memory_format=torch.channels_last) for it in tensors)
        step = partial(adam, max_exp_avg_sqs=[], fused=fused)
        settings |= {"amsgrad": False, "beta1": 0.9, "beta2": 0.999, "eps": 1e-8}
        settings["decoupled_weight_decay"] = local.optimizer == "adamw"
        states = {name: [torch.zeros_like(it) for it in tensors] for name in ("exp_avgs", "exp_avg_sqs")}
        counts = torch.zeros(len(tensors), dtype=torch.float32, device=tensors[0].device if fused else "cpu")
        states["state_steps"] = list(counts.unbind())
        if fused and all(it.is_cpu and it.dtype == torch.float32 for it in tensors):
            step = _past_the_wrapper(step, counts)

    def step_live() -> None:
        gradients = [it.grad.to_dense() if it.grad.is_sparse else it.grad for it in tensors if it.grad is not None]
        stepped, kept = tensors, states
        if len(gradients) < len(tensors):
            live = [index for index, it in enumerate(tensors) if it.grad is not None]
            stepped = [tensors[index] for index in live]
            kept = {name: [state[index] for index in live] for name, state in states.items()}
        with torch.no_grad():
            step(stepped, gradients, **kept, **settings)

    return step_live


def torch_optimizer(tensors: list[Tensor], local: LocalTraining) -> torch.optim.Optimizer:
    """The same as a class, for a library that needs one."""
    if local.optimizer == "sgd":
        return torch.optim.SGD(tensors, local.learning_rate, local.momentum, weight_decay=local.weight_decay)
    kind = torch.optim.AdamW if local.optimizer == "adamw" else torch.optim.Adam
    return kind(tensors, local.learning_rate, weight_decay=local.weight_decay)


def _past_the_wrapper(public_adam: Callable[..., None], counts: Tensor) -> Callable[..., None]:
    """Calls the private kernel, since the public `adam` makes the benchmark's dense model train 12% slower.

    That sorts its tensors and counts their steps one by one, on every call.
    """
    one = torch.ones_like(counts)

    def step(tensors: list[Tensor], gradients: list[Tensor], decoupled_weight_decay: bool, **rest: Any) -> None:
        if len(tensors) < len(counts):
            public_adam(tensors, gradients, decoupled_weight_decay=decoupled_weight_decay, **rest)
        else:
            counts.add_(one)
            kernel = torch._fused_adamw_ if decoupled_weight_decay else torch._fused_adam_
            kernel(tensors, gradients, max_exp_avg_sqs=[], **rest)

    return step
