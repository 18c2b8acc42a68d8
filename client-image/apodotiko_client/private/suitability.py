"""Which models can be trained so that each person's part is bounded."""

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from apodotiko.errors import InputError
from apodotiko.task import SelfTrainingTask
from apodotiko_client.warm.running_job import RunningJob


def require_suitable(job: RunningJob) -> None:
    if problem := _problem(job):
        raise InputError(f"spec.privacy.epsilon: {problem}")


def set_to_train(model: nn.Module, drops_out: bool = True) -> None:
    model.train()
    for layer in model.modules():
        if _keeps_statistics(layer) or (isinstance(layer, _DropoutNd) and not drops_out):
            layer.eval()


def _problem(job: RunningJob) -> str | None:
    if isinstance(job.task, SelfTrainingTask) or job.algorithm.waits_for_all:
        cure = "write it as a Task, or protect whole clients with clipNorm and noiseMultiplier"
        return f"the task has its own way to train, in which a person's part cannot be bounded; {cure}"
    if local := next(iter(job.warm.weights.local()), None):
        return f"the local {local} would learn without noise and pass that on; take it out of local_layers()"
    if job.warm.first_state() is not None:
        return "the task's client_state would carry exact data from one fit to the next; leave it out"
    for name, layer in job.warm.model.named_modules():
        what = f"the layer {name or 'at the top'} ({type(layer).__name__})"
        is_frozen = list(layer.parameters()) and not any(it.requires_grad for it in layer.parameters())
        if isinstance(layer, _BatchNorm) or _keeps_statistics(layer):
            if not (is_frozen and _keeps_statistics(layer)):
                cure = "use GroupNorm or LayerNorm, or freeze it with requires_grad_(False) if it is pretrained"
                return f"{what} mixes the statistics of several persons; {cure}"
        elif isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm:
            return f"{what} changes the rows that a person looks up; leave out its max_norm"
    return None


def _keeps_statistics(layer: nn.Module) -> bool:
    return bool(getattr(layer, "track_running_stats", False))
