"""`apodotiko.load`: a published model, ready to use."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from apodotiko.errors import InputError
from apodotiko.plugins import new_task
from apodotiko.wire.tensors import AGREEMENT_KEY, CONFIG_KEY, TASK_KEY
from apodotiko_client.weights import load_into, read_metadata


def load(path: str | PathLike[str]) -> tuple[Any, nn.Module]:
    """The installed task that trained the file, with its labels, columns and scaling, and the model in eval mode."""
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist")
    metadata = read_metadata(Path(path), str(path))
    if TASK_KEY not in metadata:
        raise InputError(f"{path} is not a published model; load it into task.model() with safetensors")
    task = new_task(metadata[TASK_KEY], json.loads(metadata[CONFIG_KEY]))
    if AGREEMENT_KEY in metadata:
        task.agreement = json.loads(metadata[AGREEMENT_KEY])
    model = task.model()
    load_into(model.state_dict(), Path(path), str(path))
    return task, model.eval()
