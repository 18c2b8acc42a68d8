"""Makes an optimiser of a task or of a LightningModule follow what the training's file names."""

import dis
import inspect
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import torch
from torch.optim import Optimizer

from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import Task, hook

_RATES = ("lr", "initial_lr", "max_lr", "min_lr")


def tasks_optimizer(
    task: Task, model: torch.nn.Module, local: LocalTraining, written: LocalTraining, done: int
) -> Optimizer | None:
    """None if it has none. `written` is the file's, and `local` that after the `done` rounds."""
    own = (method := hook(task, "optimizer"))(model, local.learning_rate)
    if own is None:
        return None
    if not isinstance(own, Optimizer):
        raise InputError(f"the task's optimizer() gave a {type(own).__name__}, not a torch.optim.Optimizer")
    if written.names("optimizer") and not is_of_kind(own, written.optimizer):
        problem = f"is {written.optimizer}, and the task's optimizer() gives {type(_inner(own)).__name__}"
        raise InputError(f"spec.localTraining.optimizer: {problem}; leave out the field, or the method")
    if _ignores_rate(getattr(method, "__func__", method)):
        follow_rate([own], written.after_rounds(done), done)
    follow_settings([own], written)
    return own


def is_of_kind(optimizer: Optimizer, kind: str) -> bool:
    """By the name, since other libraries have their own, such as AdamW8bit and FusedSGD."""
    names = " ".join(it.__name__ for it in type(_inner(optimizer)).__mro__)
    found = re.search(r"(?<![A-Z])(AdamW|Adam|SGD)(?![a-z])", names)
    return found is not None and found[0].lower() == kind


def follow_rate(optimizers: Iterable[Optimizer], local: LocalTraining, done: int) -> float:
    """A rate that the file names becomes the highest, and the others keep their ratios. Gives the factor."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    highest = max((it.get("max_lr") or it.get("initial_lr") or it.get("lr") or 0 for it in groups), default=0)
    is_named = local.names("learning_rate") and highest
    factor = local.learning_rate / highest if is_named else local.learning_rate_decay**done
    for group in groups:
        group.update({name: group[name] * factor for name in _RATES if group.get(name)})
    return float(factor)


def follow_settings(optimizers: Iterable[Optimizer], written: LocalTraining) -> None:
    """A group without decay beside others that have one, such as the biases, stays so."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    for name, field in (("momentum", "momentum"), ("weight_decay", "weightDecay")):
        if not written.names(name):
            continue
        value, able = getattr(written, name), [it for it in groups if name in it]
        if value and not able:
            raise InputError(f"spec.localTraining.{field}: the task's optimiser has no such setting; leave it out")
        for group in [it for it in able if it[name]] or able:
            group[name] = value


def _inner(optimizer: Optimizer) -> Optimizer:
    """Opacus wraps the one that steps."""
    return getattr(optimizer, "original_optimizer", optimizer)


@lru_cache(maxsize=8)
def _ignores_rate(method: Callable[..., Any]) -> bool:
    """By its code, since it may turn the rate into any other, and a second call could change the client's state."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    if code is None or code.co_flags & inspect.CO_VARARGS or code.co_argcount < 2:
        return False
    rate = code.co_varnames[min(2, code.co_argcount - 1)]
    reads = (it.argval for it in dis.get_instructions(code) if re.search("LOAD_(FAST|DEREF|CLOSURE)", it.opname))
    return not any(rate in (it if isinstance(it, tuple) else [it]) for it in reads)
