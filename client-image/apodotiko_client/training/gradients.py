"""What happens to gradients between `backward` and the optimiser's step."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from apodotiko_client.model.weights import Tensors, wide


@dataclass(frozen=True)
class Corrections:
    """What a strategy adds to each gradient: FedProx's pull towards `start`, and SCAFFOLD's c - c_i."""

    proximal_mu: float = 0.0
    start: Tensors | None = None
    drift: Tensors | None = None


class Adjuster:
    """Clips the gradients of one fit, and then corrects them."""

    def __init__(self, max_norm: float | None, corrections: Corrections) -> None:
        self._max_norm, self._corrections = max_norm, corrections
        self._sums = {name: torch.zeros_like(drift) for name, drift in (corrections.drift or {}).items()}
        self._steps = Counter[str]()
        self._in_use = {name for name, drift in (corrections.drift or {}).items() if drift.any()}
        self.corrects = bool(corrections.proximal_mu or corrections.drift)

    def clip(self, tensors: Collection[Tensor]) -> None:
        if self._max_norm:
            scale_gradients(tensors, (self._max_norm / (gradient_norm(tensors) + 1e-6)).clamp(max=1))

    def correct(self, tensors: Tensors) -> None:
        """`tensors` are those that train in this step."""
        mu, start, drift = self._corrections.proximal_mu, self._corrections.start, self._corrections.drift
        for name, tensor in self._corrected(tensors):
            self._steps[name] += 1
            if tensor.grad is None and name not in self._in_use:  # Such as an EMA copy, which no optimiser may move.
                continue
            self._in_use.add(name)
            gradient = torch.zeros_like(tensor) if tensor.grad is None else tensor.grad.to_dense()
            if drift:
                self._sums[name] += gradient
                gradient += drift[name]
            if mu and start:
                gradient.add_(tensor.detach() - start[name], alpha=mu)
            tensor.grad = gradient

    def penalty(self, tensors: Tensors) -> Tensor | float:
        """The term of the loss whose gradient `correct` adds, for an optimiser that searches along a line."""
        mu, start, drift = self._corrections.proximal_mu, self._corrections.start, self._corrections.drift
        total: Tensor | float = 0.0
        for name, tensor in self._corrected(tensors):
            if drift:
                total = total + (drift[name] * tensor.detach()).sum()
            if mu and start:
                total = total + mu / 2 * (tensor.detach() - start[name]).square().sum()
        return total

    def mean_gradients(self) -> Tensors:
        return {name: total / max(1, self._steps[name]) for name, total in self._sums.items()}

    def _corrected(self, tensors: Tensors) -> list[tuple[str, Tensor]]:
        names = self._corrections.drift or self._corrections.start or {}  # A local layer is in neither.
        return [(name, tensors[name]) for name in names if name in tensors]


def scale_gradients(tensors: Iterable[Tensor], factor: float | Tensor) -> None:
    for tensor in tensors:
        if tensor.grad is not None:
            tensor.grad.mul_(factor)


def gradient_norm(tensors: Iterable[Tensor]) -> Tensor:
    gradients = (tensor.grad for tensor in tensors if tensor.grad is not None)
    return nn.utils.get_total_norm(wide(it.coalesce().values() if it.is_sparse else it) for it in gradients)


def held_by(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [tensor for group in optimizer.param_groups for tensor in group["params"]]
