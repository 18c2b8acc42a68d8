"""Brings Lightning's Trainer to where the earlier rounds' epochs would have left it.

That covers its counters, its schedules, and what a hook does once, such as `if self.current_epoch == 2: unfreeze()`.
"""

import io
import re
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

from apodotiko.errors import InputError, explain
from apodotiko_client.model.weights import Weights

_START, _END = "on_train_epoch_start", "on_train_epoch_end"
_FREEZES = re.compile("requires_grad|freez|thaw|trainable")


class EarlierEpochs:
    def __init__(self, package: Any, trainer: Any, weights: Weights) -> None:
        self._trainer, self._module, self._weights = trainer, trainer.lightning_module, weights
        self._calls = import_module(f"{package.__name__}.trainer.call")
        start, end = (getattr(type(self._module), name) for name in (_START, _END))
        is_tuned = any(isinstance(it, package.callbacks.BaseFinetuning) for it in trainer.callbacks)
        self._hooks = [_START] * (is_tuned or start is not getattr(package.LightningModule, _START))
        # This one mostly sums up its epoch's batches, and there are none here.
        self._hooks += [_END] * any(map(_FREEZES.search, end.__code__.co_names))

    def pass_by(self, epochs: int, steps: int | None, steps_schedules: bool) -> None:
        """`steps` are those of one epoch, if that is known. The hooks change no value of the model."""
        configs = self._trainer.lr_scheduler_configs
        if any(it.reduce_on_plateau for it in configs):
            cure = "remove it, and set spec.localTraining.learningRateDecay"
            raise InputError(f"the LightningModule's ReduceLROnPlateau would forget every earlier round; {cure}")
        changeable = self._weights.shared() | self._weights.local() if epochs and self._hooks else {}
        values = {name: it.detach().to("cpu", copy=True) for name, it in changeable.items()}
        for epoch in range(epochs):
            self._stand_at(epoch, epoch * (steps or 0))
            self._call(_START)
            for config in configs if steps_schedules else ():
                self._step(config, epoch, 1 if config.interval == "epoch" else steps)
            self._call(_END)
        self._stand_at(epochs, epochs * (steps or 0))
        tensors = self._weights.everything() if values else {}
        for name, value in values.items():
            tensors[name].data.copy_(value)

    def _stand_at(self, epoch: int, step: int) -> None:
        loop = self._trainer.fit_loop
        loop.epoch_progress.current.processed = loop.epoch_progress.current.completed = epoch
        automatic = loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step
        manual = loop.epoch_loop.manual_optimization.optim_step_progress
        (automatic if self._module.automatic_optimization else manual).total.completed = step

    def _step(self, config: Any, epoch: int, count: int | None) -> None:
        if count is None:
            raise InputError("the LightningModule's scheduler counts steps; give the training data a __len__")
        config.scheduler.optimizer._opt_called = True  # Or torch warns that no step came first.
        for _ in range(epoch * count // config.frequency, (epoch + 1) * count // config.frequency):
            self._module.lr_scheduler_step(config.scheduler, None)

    def _call(self, hook: str) -> None:
        if hook not in self._hooks:
            return
        try:
            with redirect_stdout(io.StringIO()):
                if hook == _START:
                    self._calls._call_callback_hooks(self._trainer, hook)
                self._calls._call_lightning_module_hook(self._trainer, hook)
        except Exception as error:
            problem = f"is repeated for the earlier rounds' epochs, and fails without their batches ({explain(error)})"
            raise InputError(f"the LightningModule's {hook} {problem}; let it pass an epoch that had none") from error
