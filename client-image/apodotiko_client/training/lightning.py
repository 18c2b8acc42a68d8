"""Trains a LightningModule with Lightning's own Trainer, so that its steps, optimisers and hooks all apply."""

import inspect
import logging
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import torch
from torch import nn

from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import overrides
from apodotiko_client.training.batch_norm import lone_values_allowed
from apodotiko_client.training.earlier_epochs import EarlierEpochs
from apodotiko_client.training.epochs import Epochs
from apodotiko_client.training.gradients import Adjuster, held_by
from apodotiko_client.training.optimizers import torch_optimizer
from apodotiko_client.training.own_optimizers import follow_rate, follow_settings, is_of_kind
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.seeding import seed_everything

_PACKAGES = ("lightning.pytorch", "pytorch_lightning")
_PRECISIONS = {None: "32-true", "bfloat16": "bf16-mixed", "float16": "16-mixed"}
_SCHEDULERS_RATES = {"base_lrs", "max_lrs", "_last_lr"}
_HORIZON = ("max_epochs", "estimated_stepping_batches")


def module_in(model: nn.Module) -> Any:
    """The LightningModule, also under torch.compile, if it says anything of how it trains."""
    module = getattr(model, "_orig_mod", model)
    is_own = _package_of(module) and (_defines(module, "training_step") or _defines(module, "configure_optimizers"))
    return module if is_own else None


def own_step(model: nn.Module) -> Callable[[Any], Any] | None:
    """A LightningModule's `training_step` on a batch, without a Trainer."""
    if not ((module := module_in(model)) and _defines(module, "training_step")):
        return None
    takes_index = len(inspect.signature(module.training_step).parameters) > 1
    return lambda batch: module.training_step(batch, *[0] * takes_index)


def _package_of(module: object) -> Any:
    loaded = (sys.modules[name] for name in _PACKAGES if name in sys.modules)
    return next((it for it in loaded if isinstance(module, it.LightningModule)), None)


def _defines(module: object, method: str) -> bool:
    return getattr(type(module), method) is not getattr(_package_of(module).LightningModule, method)


class LightningFit:
    def __init__(self, job: RunningJob, module: Any, local: LocalTraining, epochs: Epochs, adjuster: Adjuster) -> None:
        self._job, self._module, self._local, self._epochs, self._adjuster = job, module, local, epochs, adjuster
        self._package, self._parameters = _package_of(module), job.warm.weights.trained()
        self._sizes = deque[int]()
        """Of the batches that Lightning has taken and not yet ended."""
        self._hooked = set[torch.optim.Optimizer]()
        self._is_configuring = self._has_read_horizon = False

    def run(self, own: torch.optim.Optimizer | None) -> None:
        """`own` is the task's optimiser."""
        module, device = self._module, next(iter(self._parameters.values())).device
        if self._epochs.batch_count == 0:
            return
        for layer, is_training in self._job.warm.first_modes.items():  # Lightning leaves a layer in `eval` mode.
            layer.training = is_training
        with ExitStack() as stack:
            stack.callback(module.to, device)  # Lightning moves it to the CPU when it is done.
            stack.callback(setattr, module, "trainer", None)
            stack.enter_context(lone_values_allowed(module))
            stack.enter_context(_replaced(module, "configure_optimizers", lambda: self._optimizers(own)))
            if overrides(self._job.task, "train_step") or not _defines(module, "training_step"):
                stack.enter_context(_replaced(module, "training_step", self._tasks_step))
            self._trainer(device).fit(module, _Loader(self._epochs, self._sizes))

    def _trainer(self, device: torch.device) -> Any:
        package, name = self._package, self._package.__name__
        for each in _PACKAGES:  # It would greet in every fit.
            logging.getLogger(f"{each}.utilities.rank_zero").setLevel(logging.WARNING)
        package.utilities.disable_possible_user_warnings()

        def noting(attribute: str) -> property:
            def read(trainer: object) -> Any:
                self._has_read_horizon |= self._is_configuring
                return getattr(package.Trainer, attribute).fget(trainer)

            return property(read)

        callback = package.callbacks.LambdaCallback(
            on_train_start=self._go_on_from_earlier_rounds,
            on_train_batch_start=self._mark_if_last,
            on_before_optimizer_step=self._before_step,
            on_train_batch_end=self._count,
            on_train_epoch_end=self._stop_if_over,
        )
        return type("Trainer", (package.Trainer,), {it: noting(it) for it in _HORIZON})(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[import_module(f"{name}.plugins.environments").LightningEnvironment()],
            precision=_PRECISIONS[self._local.mixed_precision],
            max_epochs=self._local.epochs,
            accumulate_grad_batches=self._local.batches_per_step,
            limit_val_batches=0,
            callbacks=[callback],
            logger=import_module(f"{name}.loggers.logger").DummyLogger(),
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )

    def _tasks_step(self, batch: Any, batch_idx: int) -> Any:
        patch = vars(self._module).pop("training_step")  # The task's step may call the module's.
        try:
            return self._job.task.train_step(self._job.warm.model, batch)
        finally:
            vars(self._module)["training_step"] = patch

    def _optimizers(self, own: torch.optim.Optimizer | None) -> Any:
        """The task's, or else the module's, unless the file names another kind."""
        module = self._module
        if not own and _defines(module, "configure_optimizers") and (configured := self._configured()):
            return configured
        if not module.automatic_optimization:
            cure = "leave out spec.localTraining.optimizer and the task's optimizer()"
            raise InputError(f"the LightningModule steps the optimisers of its configure_optimizers(); {cure}")
        return own or torch_optimizer(list(module.parameters()), self._local)

    def _configured(self) -> Any:
        self._is_configuring = True
        configured = type(self._module).configure_optimizers(self._module)
        self._is_configuring = False
        parts, local = list(_parts_of(configured)), self._local
        optimizers = dict.fromkeys(it for it in parts if isinstance(it, torch.optim.Optimizer))
        schedulers = dict.fromkeys(it for it in parts if hasattr(it, "last_epoch"))
        if local.names("optimizer") and not (optimizers and all(is_of_kind(it, local.optimizer) for it in optimizers)):
            if schedulers and self._job.written.names("optimizer"):
                problem = f"is {local.optimizer}, and the LightningModule's schedule is for another optimiser"
                raise InputError(
                    f"spec.localTraining.optimizer: {problem}; leave out the field, or change the module's"
                )
            return None
        if not optimizers:
            raise InputError("the LightningModule's configure_optimizers() gave no optimiser, so nothing would train")
        factor = follow_rate(optimizers, local, self._epochs.rounds_done)
        for scheduler in schedulers:
            for name in vars(scheduler).keys() & _SCHEDULERS_RATES:
                setattr(scheduler, name, [rate * factor for rate in getattr(scheduler, name)])
        follow_settings(optimizers, local)
        return configured

    def _go_on_from_earlier_rounds(self, trainer: Any, module: Any) -> None:
        batches = self._epochs.batch_count
        steps = None if batches is None else -(-batches // self._local.batches_per_step)
        done = self._epochs.rounds_done * self._local.epochs
        trainer.fit_loop.max_epochs = done + self._local.epochs
        # With a horizon, a schedule was made to span one fit.
        EarlierEpochs(self._package, trainer, self._job.warm.weights).pass_by(done, steps, not self._has_read_horizon)
        seed_everything(self._epochs.seed)  # Lightning has set the seed of its own `seed_everything` again.

    def _mark_if_last(self, trainer: Any, *_: object) -> None:
        """Or a fit that is cut short would end with batches that were accumulated and never stepped."""
        if self._epochs.are_cut_short and len(self._sizes) == 1:
            trainer.fit_loop.epoch_loop.batch_progress.is_last_batch = True

    def _before_step(self, trainer: Any, module: Any, optimizer: torch.optim.Optimizer) -> None:
        if (inner := getattr(optimizer, "original_optimizer", None)) is None:
            self._adjust(optimizer)
        elif inner not in self._hooked:  # Opacus makes the gradients anew in its step, and then steps this one.
            self._hooked.add(inner)
            inner.register_step_pre_hook(lambda *_: self._adjust(inner))

    def _adjust(self, optimizer: torch.optim.Optimizer) -> None:
        self._adjuster.clip(held := held_by(optimizer))
        if self._adjuster.corrects:
            ids = {id(it) for it in held if it.requires_grad}
            self._adjuster.correct({name: it for name, it in self._parameters.items() if id(it) in ids})

    def _count(self, trainer: Any, module: Any, outputs: Any, *_: object) -> None:
        size, loss = self._sizes.popleft(), outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if isinstance(loss, torch.Tensor):
            self._epochs.add(loss * trainer.accumulate_grad_batches, size)  # Lightning has divided it.

    def _stop_if_over(self, trainer: Any, module: Any) -> None:
        self._sizes.clear()
        self._epochs.end()
        trainer.should_stop |= self._epochs.are_over


def _parts_of(configured: Any) -> Iterator[Any]:
    """The optimisers and the schedulers, in whichever of Lightning's forms they are given."""
    if isinstance(configured, Mapping | list | tuple):
        for part in configured.values() if isinstance(configured, Mapping) else configured:
            yield from _parts_of(part)
    else:
        yield configured
        yield from _parts_of(inner) if (inner := getattr(configured, "_schedulers", None)) else ()


class _Loader:
    def __init__(self, epochs: Epochs, sizes: deque[int]) -> None:
        self._epochs, self._sizes = epochs, sizes

    def __len__(self) -> int:
        if (count := self._epochs.batch_count) is None:
            raise NotImplementedError
        return count

    def __iter__(self) -> Iterator[Any]:
        for batch, size in self._epochs.next():
            self._sizes.append(size)
            yield batch


@contextmanager
def _replaced(module: nn.Module, method: str, function: object) -> Iterator[None]:
    vars(module)[method] = function
    try:
        yield
    finally:
        del vars(module)[method]
