"""The steps of one fit, with our optimiser or by the contract of the task's own."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from apodotiko.resources.learning import LocalTraining
from apodotiko_client.model.weights import Tensors, wide
from apodotiko_client.training.gradients import Adjuster, gradient_norm, held_by, scale_gradients
from apodotiko_client.training.optimizers import stepper

# float16 would lose small gradients. torch's GradScaler starts 64 times higher, and would skip much of a short fit.
_FIRST_LOSS_SCALE = 2.0**10


class Steps:
    def __init__(
        self,
        model: nn.Module,
        parameters: Tensors,
        own: torch.optim.Optimizer | None,
        local: LocalTraining,
        adjuster: Adjuster,
    ) -> None:
        self._own, self._local, self._adjuster, self._parameters = own, local, adjuster, parameters
        # Opacus makes the gradients anew in its step, from those of each sample, and then steps this optimiser.
        self._inner: torch.optim.Optimizer | None = getattr(own, "original_optimizer", None)
        self._stepped: Tensors = {}
        self._halves: Tensors = {}
        self._descents: list[Callable[[], None]] = []
        # The task's optimiser may also hold tensors that are no part of the model, such as those of a loss.
        self._with_gradients = held_by(own) if own else []
        self._enlist(parameters)
        trained = set(map(id, parameters.values()))
        self._frozen: Tensors = {} if own else {n: it for n, it in model.named_parameters() if id(it) not in trained}
        self._loss_scale = _FIRST_LOSS_SCALE if local.mixed_precision == "float16" and not self._inner else 1.0
        self._needs_closure = False
        self.weighs_batches = local.batches_per_step > 1 and not self._inner
        self.count = 0

    def _enlist(self, parameters: Tensors) -> None:
        # Half precision loses small steps and Adam's epsilon, so such parameters are stepped as float32 copies.
        halves = {} if self._own else {name: it for name, it in parameters.items() if it.element_size() < 4}
        stepped = parameters | {name: wide(tensor) for name, tensor in halves.items()}
        self._halves |= halves
        self._stepped |= stepped
        self._with_gradients = list(dict.fromkeys([*self._with_gradients, *stepped.values()]))
        self._cleared = [*self._with_gradients, *self._halves.values()]
        if not self._own:
            self._descents.append(stepper(list(stepped.values()), self._local))

    @contextmanager
    def fitting(self) -> Iterator[None]:
        """A schedule-free optimiser trains at other weights than those that it gives, and `eval` puts these in."""
        with ExitStack() as stack:
            if self._inner:
                stack.enter_context(self._inner.register_step_pre_hook(lambda *_: self._adjust()))
            moded = next((it for it in (self._own, self._inner) if hasattr(it, "train") and hasattr(it, "eval")), None)
            if moded:
                moded.train()
            yield
            if moded:
                moded.eval()
            if self._inner:
                self.clear()  # Each sample's gradient would stay on the model.

    def clear(self) -> None:
        if self._own:
            self._own.zero_grad()
        for tensor in self._cleared:
            tensor.grad = None

    def backward(self, loss: Tensor, weight: float) -> None:
        """The first batch of a step weighs 1."""
        scale = 1 if self._inner else weight * self._loss_scale
        (loss if scale == 1 else loss.float() * scale).backward()  # type: ignore[no-untyped-call]

    def take(self, weight: float, again: Callable[[], Tensor]) -> None:
        """`weight` is that of all its batches. `again` repeats their losses and `backward`, and gives the mean loss.

        The step is left out if the scaled loss has overflowed.
        """
        if self._frozen and (thawed := {name: it for name, it in self._frozen.items() if it.grad is not None}):
            self._frozen = {name: it for name, it in self._frozen.items() if name not in thawed}
            self._enlist(thawed)
        if not self._inner:
            self._unscale(weight)
            if self._loss_scale > 1 and not gradient_norm(self._with_gradients).isfinite():
                self._loss_scale /= 2
                return
            self._adjust()
        if self._own:
            self._step_own(self._own, weight, again)
        for descend in self._descents:
            descend()
        for name, half in self._halves.items():
            if half.grad is not None or half.requires_grad:
                half.data.copy_(self._stepped[name])
        self.count += 1

    def unrounded(self) -> Tensors:
        """The half-precision parameters as they were stepped, in float32."""
        return {name: self._stepped[name] for name, half in self._halves.items() if half.requires_grad}

    def _step_own(self, own: torch.optim.Optimizer, weight: float, again: Callable[[], Tensor]) -> None:
        """A closure doubles the work, so only an optimiser that asks for one gets it. Few say so in their signature."""

        def closure() -> Tensor:
            self.clear()
            with torch.enable_grad():
                loss = again()
            self._unscale(weight)
            self._adjust()
            return loss + self._adjuster.penalty(self._training())

        if not self._needs_closure:
            try:
                own.step()
                return
            except (TypeError, AssertionError, ValueError, RuntimeError) as error:
                if "closure" not in str(error).lower():
                    raise
                self._needs_closure = True
        own.step(closure)  # type: ignore[arg-type]

    def _unscale(self, weight: float) -> None:
        for name, half in self._halves.items():
            self._stepped[name].grad = None if half.grad is None else half.grad.float()
        if (factor := weight * self._loss_scale) != 1:
            scale_gradients(self._with_gradients, 1 / factor)

    def _adjust(self) -> None:
        self._adjuster.clip(self._with_gradients)
        if self._adjuster.corrects:
            self._adjuster.correct(self._training())

    def _training(self) -> Tensors:
        """Without those that the task has frozen since, which no correction may move."""
        return {name: self._stepped[name] for name, it in self._parameters.items() if it.requires_grad}
