"""The clipped gradients of a whole batch at once.

No row may change what another adds, not even in its last bit, which a hostile model could blow up to a whole gradient.
The kernels round by the size of the batch, so every batch is filled up to one size. And what is added is the very
gradient that was measured, since a second pass could round to quite another.
"""

import copy
import warnings
from typing import Any

import torch
from opacus.grad_sample import GradSampleModule
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from apodotiko.task import Task
from apodotiko_client.model.names import plain_name
from apodotiko_client.model.weights import Tensors
from apodotiko_client.private.suitability import set_to_train

_GRADIENT_VALUES = 2**22
"""Of all rows together. More would leave the processor's cache, and be slower."""
_DENSE_ROWS, _OTHER_ROWS = 1024, 128

# Opacus hooks the first layer too, whose input needs no gradient.
warnings.filterwarnings("ignore", "Full backward hook is firing")


class Batched:
    """It works on a copy of the model, since Opacus leaves its hooks and notes on the layers."""

    def __init__(self, task: Task, model: nn.Module, trained: Tensors, batch: Any, most_rows: int) -> None:
        """`batch` shows what the layers get."""
        own = set(map(id, trained.values()))
        shared = {id(it): it for it in (*model.parameters(), *model.buffers()) if id(it) not in own}
        self._task, self._model = task, copy.deepcopy(model, shared)
        named = {plain_name(name): it for name, it in self._model.named_parameters()}
        self._trained = {name: named[name] for name in trained}
        for layer in self._model.modules():
            if getattr(layer, "inplace", False):  # It would overwrite what a hook needs.
                vars(layer)["inplace"] = False
            if isinstance(layer, nn.Conv2d):  # Opacus reads its input as if the channels were never last.
                layer.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
        self._calls: list[tuple[nn.Module, Tensor, Tensor]] = []
        """Of dense layers, with the input and the output."""
        self._opacus = None
        if not self._watch_dense_layers(batch):
            self._opacus = GradSampleModule(self._model, loss_reduction="sum", strict=False)
        fitting = _GRADIENT_VALUES // sum(it.numel() for it in trained.values())
        most = min(max(fitting, 1), _OTHER_ROWS) if self._opacus else min(max(4 * fitting, 64), _DENSE_ROWS)
        self.size = 1 << (min(most, most_rows).bit_length() - 1)
        """A power of two, which leaves no rows over for a kernel to treat apart."""
        set_to_train(self._model)

    def switch_dropout_off(self) -> None:
        set_to_train(self._model, drops_out=False)

    def clipped_sum(self, batch: Any, weights: Tensor, length: float) -> tuple[Tensors, bool]:
        """Of each row's gradient, cut to `length` and weighted. Also whether all were finite, as no other counts."""
        places = torch.arange(self.size)
        filled = tree_map_only(Tensor, lambda it: it[places.to(it.device) % len(weights)], batch)
        weights = nn.functional.pad(weights, (0, self.size - len(weights)))
        self._calls.clear()
        if self._opacus:
            self._opacus.zero_grad(set_to_none=True)
        output, target = self._task.predict(self._model, filled)
        # Each by itself, since a loss may weigh a row by the others in its batch.
        loss = torch.vmap(lambda scores, truth: self._task.loss(scores[None], truth[None]))(output, target).sum()
        parts = self._of_any_layers(loss) if self._opacus else self._of_dense_layers(loss)
        norms = torch.stack([_squares(left) * _squares(right) for left, right in parts.values()]).sum(0).sqrt()
        is_finite = norms.isfinite()
        factors = torch.where(is_finite, weights.to(norms.device) * length / norms.clamp(min=length), 0)
        are_finite, sums = bool(is_finite.all()), {}
        for name, (left, right) in parts.items():
            if not are_finite:
                left, right = (torch.where(is_finite[:, None], it, 0) for it in (left, right))
            sums[name] = ((left * factors[:, None].to(left.dtype)).T @ right).view(self._trained[name].shape)
        return sums, are_finite

    def _of_any_layers(self, loss: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """For each parameter two matrices. A row's gradient is the outer product of their rows."""
        loss.backward()  # type: ignore[no-untyped-call]
        each = {name: it.grad_sample.flatten(1) for name, it in self._trained.items()}  # type: ignore[attr-defined]
        return {name: (it.new_ones(self.size, 1), it) for name, it in each.items()}

    def _of_dense_layers(self, loss: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """No row's gradient is written out. In float32, one factor's square could vanish beside the other's."""
        parts, slopes = {}, torch.autograd.grad(loss, [output for _, _, output in self._calls])
        for (layer, inputs, _), slope in zip(self._calls, map(Tensor.double, slopes), strict=True):
            parts[id(layer.weight)] = slope, inputs.detach().double()
            parts[id(layer.bias)] = slope, slope.new_ones(self.size, 1)
        return {name: parts[id(it)] for name, it in self._trained.items()}

    def _watch_dense_layers(self, batch: Any) -> bool:
        """If each layer that trains is a Linear with weights of its own, and sees one vector for a row, once."""
        layers = [it for it in self._model.modules() if any(p.requires_grad for p in it.parameters(recurse=False))]
        trained = [it for layer in layers for it in layer.parameters() if it.requires_grad]
        if any(type(it) is not nn.Linear for it in layers) or len(trained) > len(self._trained):
            return False
        calls = self._calls

        def note(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
            calls.append((layer, inputs[0], output))
            return output.clone()  # What follows may work in place.

        hooks = [it.register_forward_hook(note) for it in layers]
        with torch.no_grad():
            self._task.predict(self._model, batch)
        is_dense = [output.ndim for _, _, output in calls] == [2] * len(layers)
        for it in () if is_dense else hooks:
            it.remove()
        return is_dense


def _squares(rows: Tensor) -> Tensor:
    """Unlike `norm`, `sum` loses no small terms of a long row."""
    return rows.square().sum(1).double()
