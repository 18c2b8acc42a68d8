"""A model's outputs in the form that a metric of torchmetrics needs.

torchmetrics takes an update for probabilities if all its scores lie between 0 and 1, and for logits if not. Logits can
lie there too, at a small client or in a small batch, which would then be scored on another scale. So it is given
probabilities always, and where the scores do not say what they are, the task's loss does.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.task import Task

_KINDS = ("Binary", "Multilabel", "Multiclass")


def scores_for(task: Task, metric: nn.Module, output: Any, target: Any) -> Any:
    if not (hasattr(metric, "_reductions") and isinstance(output, Tensor) and isinstance(target, Tensor)):
        return output
    output = output.float() if output.is_floating_point() and output.element_size() < 4 else output
    columns = output.shape[1] if output.ndim == target.ndim + 1 else 0
    if output.is_floating_point() and (kind := _kind_of(metric)):
        is_by_class = columns > 1 and (kind == "Multiclass" or (kind, columns) == ("Binary", 2))
        if is_by_class and _are_logits(task, output, target, is_by_class):
            output = output.softmax(1)
        elif not is_by_class and kind != "Multiclass" and _are_logits(task, output, target, is_by_class):
            output = output.sigmoid()
        if is_by_class and kind == "Binary":
            return output[:, 1]
    return output[:, 0] if columns == 1 else output


def _kind_of(metric: nn.Module) -> str | None:
    """Of a classification metric, also inside wrappers. None if the task converts the scores itself."""
    classes = [kind for module in metric.modules() for kind in type(module).__mro__]
    if any(it.__name__ == "LambdaInputTransformer" for it in classes):
        return None
    names = [it.__name__ for it in classes if it.__module__.startswith("torchmetrics.classification")]
    kinds = [kind for kind in _KINDS if any(name.startswith(kind) for name in names)]
    return kinds[0] if len(kinds) == 1 else None


def _are_logits(task: Task, output: Tensor, target: Tensor, is_by_class: bool) -> bool:
    if ((output < 0) | (output > 1)).any():
        return True
    if is_by_class and ((output.sum(1) - 1).abs() < 0.02).all():
        return False
    if is_by_class:
        classes = torch.arange(output.shape[1], device=target.device).view(-1, *[1] * (target.ndim - 1))
        truth = target.unsqueeze(1) == classes
    else:
        truth = target == 1
    try:
        right, wrong = (float(task.loss(it.reshape_as(output).to(output), target).mean()) for it in (truth, ~truth))
    except Exception:  # A loss that needs more than these two cannot tell.
        return False
    # As probabilities, 1 and 0 are a perfect answer, which costs next to nothing. As logits they are an unsure one.
    return math.isfinite(wrong) and wrong > right > 0.1 * wrong > 0
