"""Whether a first model is pure chance, and so has nothing that a large step could destroy."""

import torch
from torch import nn

from apodotiko.task import Task, overrides
from apodotiko_client.model.weights import Weights
from apodotiko_client.warm.seeding import seed_everything

# The model is built a second time. One that is larger is seldom trained from scratch, and might not fit twice.
_MOST_PARAMETERS = 2**26


def random_layers(task: Task, model: nn.Module, weights: Weights) -> int:
    """How many weight matrices the model has, if another seed changes every one of them. Otherwise 0."""
    parameters = list(model.parameters())
    is_partly_given = overrides(task, "initial_model") or not all(it.requires_grad for it in parameters)
    if is_partly_given or sum(it.numel() for it in parameters) > _MOST_PARAMETERS:
        return 0
    seed_everything(task.seed ^ 1)
    others = task.model().state_dict(keep_vars=True)
    matrices = {name: tensor for name, tensor in weights.parameters().items() if tensor.ndim > 1}
    shaped = (name for name in matrices.keys() & others.keys() if not nn.parameter.is_lazy(others[name]))
    return 0 if any(torch.equal(matrices[name].cpu(), others[name].cpu()) for name in shaped) else len(matrices)
