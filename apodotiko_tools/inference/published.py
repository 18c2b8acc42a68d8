"""`apodotiko.load`: a published model, ready to use."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from apodotiko.errors import InputError
from apodotiko.plugins import new_task, require_task
from apodotiko.task import AgreeingTask, Task, hook
from apodotiko.transport.tensors import AGREEMENT_KEY, BASE_KEY, CONFIG_KEY, TASK_KEY
from apodotiko_client.model import lazy
from apodotiko_client.model.client_state import read_state
from apodotiko_client.model.model_files import read_metadata
from apodotiko_client.model.weights import Weights, load_into


def load(
    path: str | PathLike[str], *, task: Task | None = None, client_state: str | PathLike[str] | None = None
) -> tuple[Any, nn.Module]:
    """Loads a published model, together with the task that trained it.

    Args:
        path: A `model.safetensors`, or the `model.safetensors.index.json` of a model in shards.
        task: A task object to use in place of the installed task that the file names.
        client_state: The file that holds one client's local layers and state, to get that client's own model.

    Returns:
        The task, which knows its labels, columns and scaling, and the model in eval mode.

    Raises:
        ApodotikoError: A file is missing or does not fit the task's model, or the task is not installed.
    """
    for file in filter(None, (path, client_state)):
        if not Path(file).is_file():
            raise InputError(f"{file} does not exist")
    metadata = read_metadata(Path(path), str(path))
    if task is None:
        task = _installed_task(metadata, Path(path))
    elif not isinstance(task, Task):
        raise InputError("task: must be an object of a subclass of apodotiko.Task, such as MyTask()")
    if AGREEMENT_KEY in metadata and isinstance(task, AgreeingTask):
        task.agreement = json.loads(metadata[AGREEMENT_KEY])
    model = task.model()
    lazy.shape_from(Path(path), model, str(path))
    targets = model.state_dict()
    if BASE_KEY in metadata:
        weights = Weights(model, own_base=task.loads_own_base is True)
        weights.require_base(metadata[BASE_KEY], str(path))
        targets = weights.published()
    load_into(targets, Path(path), str(path))
    if client_state:
        with lazy.as_after_first_call(model):
            local = list(hook(task, "local_layers")(model) or ())
        task.client_state = read_state(Path(client_state), Weights(model, local=local).local(), torch.device("cpu"))
    return task, model.eval()


def _installed_task(metadata: dict[str, str], path: Path) -> Any:
    if TASK_KEY not in metadata:
        raise InputError(f"{path} is not a published model; load it into task.model() with safetensors")
    try:
        require_task(name := metadata[TASK_KEY])
    except InputError:
        cure = "install it, or pass its object: apodotiko.load(path, task=MyTask())"
        raise InputError(f"{path} is from the task {name[:63]!r}, which is not installed; {cure}") from None
    return new_task(name, json.loads(metadata[CONFIG_KEY]))
