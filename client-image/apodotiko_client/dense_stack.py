"""Gradients of a plain stack of dense layers: autograd's own kernels, without its bookkeeping.

For such a model and a small batch, the bookkeeping costs about as much as the arithmetic.
"""

from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.task import Task

_aten = torch.ops.aten
# cross_entropy's defaults: no class weights, the mean of the batch, and the target that is ignored.
_LOSS_OPTIONS = None, 1, -100


def is_dense_stack(task: Task, model: nn.Module) -> bool:
    """True only where no code of the user's could run during a step."""
    steps = ("train_step", "predict", "loss")
    if any(getattr(getattr(task, name), "__func__", None) is not getattr(Task, name) for name in steps):
        return False
    if type(model) is not nn.Sequential or torch.is_autocast_enabled("cpu"):
        return False
    layers = _after_flattening(model)
    linears, activations = layers[::2], layers[1::2]
    if not len(layers) % 2 or {*map(type, linears)} != {nn.Linear} or {*map(type, activations)} - {nn.ReLU}:
        return False
    tensors = [tensor for layer in linears for tensor in (layer.weight, layer.bias)]
    return (
        all(map(_is_plain_parameter, tensors))
        and len({*map(id, tensors)}) == len(tensors)
        and not any(map(_is_hooked, (nn.modules.module, model, *model)))
    )


class DenseStack:
    def __init__(self, model: Any) -> None:
        self._flattens = type(model[0]) is nn.Flatten
        self._parameters = [(layer.weight, layer.bias) for layer in _after_flattening(model)[::2]]
        # These share the parameters' memory, and so follow the optimiser.
        self._values = [(weight.detach(), weight.detach().t(), bias.detach()) for weight, bias in self._parameters]
        self._one = torch.ones((), dtype=torch.float32)

    def takes(self, batch: Any) -> bool:
        if type(batch) is not list or len(batch) != 2 or not type(batch[0]) is type(batch[1]) is Tensor:
            return False
        inputs, targets = batch
        return (
            (inputs.dtype, inputs.layout, targets.dtype, targets.ndim) == (torch.float32, torch.strided, torch.int64, 1)
            and (inputs.ndim == 2 or (inputs.ndim > 2 and self._flattens))
            and inputs.shape[1:].numel() == self._values[0][0].shape[1]
            and not inputs.requires_grad
        )

    def backpropagate(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """Sets every parameter's gradient, and gives the loss."""
        seen = [inputs.flatten(1)]
        for _, transposed, bias in self._values[:-1]:
            seen.append(torch.addmm(bias, seen[-1], transposed).relu_())
        _, transposed, bias = self._values[-1]
        loss, gradient = self._cross_entropy(torch.addmm(bias, seen[-1], transposed), targets)
        for depth in reversed(range(len(seen))):
            weight, bias = self._parameters[depth]
            weight.grad, bias.grad = gradient.t().mm(seen[depth]), gradient.sum(0)
            if depth:
                gradient = _aten.threshold_backward.default(gradient.mm(self._values[depth][0]), seen[depth], 0)
        return loss

    def _cross_entropy(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient by the scores."""
        logs = scores.log_softmax(1)
        loss, count = _aten.nll_loss_forward.default(logs, targets, *_LOSS_OPTIONS)
        gradient = _aten.nll_loss_backward.default(self._one, logs, targets, *_LOSS_OPTIONS, count)
        return loss, _aten._log_softmax_backward_data.default(gradient, logs, 1, torch.float32)


def _after_flattening(model: nn.Sequential) -> list[Any]:
    first = next(iter(model), None)
    flattens = type(first) is nn.Flatten and (first.start_dim, first.end_dim) == (1, -1)
    return list(model)[flattens:]


def _is_plain_parameter(tensor: Any) -> bool:
    return (
        type(tensor) is nn.Parameter
        and (tensor.requires_grad, tensor.dtype, tensor.is_cpu) == (True, torch.float32, True)
        and tensor.is_contiguous()
        and not (tensor._backward_hooks or tensor._post_accumulate_grad_hooks)
    )


def _is_hooked(owner: object) -> bool:
    """Of a layer, or of the Python module where torch keeps the hooks for all layers."""
    return any(
        value for name, value in vars(owner).items() if name in ("forward", "_compiled_call_impl") or "_hooks" in name
    )
