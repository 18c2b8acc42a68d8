"""The clipped gradients of a whole batch at once, by Opacus."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from opacus.grad_sample import GradSampleModule, GradSampleModuleFastGradientClipping
from torch import Tensor, nn

from apodotiko.task import Task
from apodotiko_client.model.names import plain_name
from apodotiko_client.model.weights import Tensors
from apodotiko_client.private.suitability import set_to_train

Factors = Callable[[Tensor], Tensor]
"""From the norms of the rows' gradients, what each is multiplied by."""
_GRADIENT_VALUES = 2**22
"""Of all rows together. More would leave the processor's cache, and be slower."""

# Opacus hooks the first layer too, whose input needs no gradient.
warnings.filterwarnings("ignore", "Full backward hook is firing")


class Batched:
    """It works on a copy of the model, since Opacus leaves its hooks and notes on the layers."""

    def __init__(self, task: Task, model: nn.Module, trained: Tensors, batch: Any) -> None:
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
        self._is_dense = self._has_only_dense_layers(batch)
        wrapper = GradSampleModuleFastGradientClipping if self._is_dense else GradSampleModule
        self._opacus = wrapper(self._model, loss_reduction="sum", strict=False)
        values = sum(it.numel() for it in trained.values())
        self.most_at_once = 2**14 if self._is_dense else max(1, _GRADIENT_VALUES // values)

    def set_mode(self, draws: bool) -> None:
        """Without `draws`, dropout is off. Opacus looks only at layers that say that they train."""
        set_to_train(self._model)
        for layer in () if draws else self._model.modules():
            layer.training = any(it.requires_grad for it in layer.parameters(recurse=False))

    def clipped_sum(self, batch: Any, factors: Factors) -> Tensors:
        self._opacus.zero_grad(set_to_none=True)
        output, target = self._task.predict(self._model, batch)
        # Each by itself, since a loss may weigh a row by the others in its batch.
        losses = torch.vmap(lambda scores, truth: self._task.loss(scores[None], truth[None]))(output, target)
        if self._is_dense:
            return self._by_a_second_pass(losses, factors)
        losses.sum().backward()  # type: ignore[no-untyped-call]
        each = {name: it.grad_sample.flatten(1) for name, it in self._trained.items()}  # type: ignore[attr-defined]
        norms = torch.stack([it.norm(dim=1).double() for it in each.values()]).norm(dim=0)
        by = factors(norms)
        return {name: (by.to(it.dtype) @ it).view(self._trained[name].shape) for name, it in each.items()}

    def _by_a_second_pass(self, losses: Tensor, factors: Factors) -> Tensors:
        """The norms come without any row's gradient being written out."""
        parameters = list(self._trained.values())
        losses.sum().backward(retain_graph=True)  # type: ignore[no-untyped-call]
        by = factors(self._opacus.get_norm_sample().double()).to(losses.dtype)
        self._opacus.disable_hooks()
        sums = torch.autograd.grad((losses * by).sum(), parameters)
        self._opacus.enable_hooks()
        return dict(zip(self._trained, sums, strict=True))

    def _has_only_dense_layers(self, batch: Any) -> bool:
        """Each a Linear that sees one vector for a row, once.

        In any other layer a row's gradient is a sum, whose terms a hostile model could make huge and cancel. The
        rounding of a second pass would then be larger than the norm that the first had found.
        """
        layers = [it for it in self._model.modules() if any(p.requires_grad for p in it.parameters(recurse=False))]
        seen: list[int] = []
        hooks = [
            it.register_forward_hook(lambda _, __, output: seen.append(getattr(output, "ndim", 0))) for it in layers
        ]
        with torch.no_grad():
            self._task.predict(self._model, batch)
        for it in hooks:
            it.remove()
        return seen == [2] * len(layers) and all(type(it) is nn.Linear for it in layers)
