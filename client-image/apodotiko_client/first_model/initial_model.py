"""Loads spec.initialModel. A model from a training's store lacks the tensors that never change."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from torch import nn

from apodotiko.actions.initialize import SHARD_PREFIX
from apodotiko.errors import InputError, MissingObjectError
from apodotiko.transport import shards
from apodotiko.transport.tensors import BASE_KEY
from apodotiko_client.model.model_files import read_metadata, stored_shapes
from apodotiko_client.model.weights import Weights, load_into
from apodotiko_client.warm.running_job import RunningJob

_WHAT = "spec.initialModel"


def load_start(weights: Weights, start: Path, frozen: Path | None, initial_model: Callable[[], nn.Module]) -> list[str]:
    """`frozen` is the file that was stored beside `start`. Gives warnings."""
    everything, found = weights.everything(), _names(start)
    if (digest := read_metadata(start, _WHAT).get(BASE_KEY)) and weights.base():
        weights.require_base(digest, _WHAT)
    if frozen:
        load_into({}, frozen, f"the frozen part of {_WHAT}", optional=everything)
        found |= _names(frozen)
    # A layer that the earlier training had frozen may train in this one.
    required = {name: it for name, it in weights.shared().items() if not frozen or name not in found}
    load_into(required, start, _WHAT, optional=everything)
    loaded = {id(everything[name]) for name in found & everything.keys()}  # A tied tensor has several names.
    lacking = {name: it for name, it in (weights.frozen() | weights.local()).items() if id(it) not in loaded}
    if not lacking:
        return []
    first = initial_model().state_dict(keep_vars=True)
    with torch.no_grad():
        for name, tensor in lacking.items():
            if not nn.parameter.is_lazy(first[name]):
                tensor.copy_(first[name])
    some = f"{len(lacking)} tensors that are frozen or local, such as {next(iter(lacking))}"
    return [f"{_WHAT}: lacks {some}; they are taken from the task's initial_model()"]


@contextmanager
def fetched_start(job: RunningJob) -> Iterator[Path]:
    """The file, or an index with its shards beside it."""
    with ExitStack() as stack:
        try:
            start = stack.enter_context(job.fetch("model"))
            if any(name.startswith(SHARD_PREFIX) for name in job.inputs):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for name in shards.files_in(start.read_bytes(), _WHAT):
                    (folder / name).symlink_to(stack.enter_context(job.fetch(SHARD_PREFIX + name)))
                start = Path(shutil.copy(start, folder / shards.INDEX))
        except MissingObjectError as error:
            raise InputError(f"{_WHAT}: {error}") from None
        yield start


def _names(path: Path) -> set[str]:
    return set(stored_shapes(path, _WHAT))
