"""BatchNorm on a batch of one sample."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm


@contextmanager
def lone_values_allowed(model: nn.Module) -> Iterator[None]:
    """One value in a channel has no variance, so a layer that gets that uses what it has learnt.

    One image has many values in each channel, and is normalised as in plain torch.
    """
    paused: list[nn.Module] = []

    def before(norm: nn.Module, inputs: tuple[Any, ...]) -> None:
        if norm.training and inputs and inputs[0].ndim > 1 and inputs[0].numel() == inputs[0].shape[1]:
            paused.append(norm.eval())

    def after(*_: object) -> None:
        while paused:
            paused.pop().train()

    with ExitStack() as hooks:
        for norm in (it for it in model.modules() if isinstance(it, _BatchNorm)):
            hooks.enter_context(norm.register_forward_pre_hook(before))
            hooks.enter_context(norm.register_forward_hook(after, always_call=True))
        yield
