"""Loads spec.initialModel. A model from a training's store lacks the tensors that never change."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from torch import nn

from apodotiko.actions.initialize import SHARD_PREFIX
from apodotiko.errors import InputError, MissingObjectError
from apodotiko.transport import shards
from apodotiko.transport.tensors import BASE_KEY
from apodotiko_client.model.model_files import read_metadata, stored_shapes
from apodotiko_client.model.weights import TORCH_TYPES, arrays_of, load_into
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.warm_task import WarmTask

_WHAT = "spec.initialModel"
_NESTING_KEYS = ("state_dict", "model_state_dict", "model")
_WRAPPER_PREFIXES = ("module.", "_orig_mod.")  # Of DataParallel and of torch.compile.


def load_start(warm: WarmTask, start: Path, frozen: Path | None) -> list[str]:
    """`frozen` is the file that was stored beside `start`. Gives warnings."""
    weights = warm.weights
    everything, found = weights.everything(), set(stored_shapes(start, _WHAT))
    if (digest := read_metadata(start, _WHAT).get(BASE_KEY)) and weights.base():
        weights.require_base(digest, _WHAT)
    if frozen:
        load_into({}, frozen, f"the frozen part of {_WHAT}", optional=everything)
        found.update(stored_shapes(frozen, _WHAT))
    # A layer that the earlier training had frozen may train in this one.
    required = {name: it for name, it in weights.shared().items() if not frozen or name not in found}
    load_into(required, start, _WHAT, optional=everything)
    loaded = {id(everything[name]) for name in found & everything.keys()}  # A tied tensor has several names.
    lacking = {name: it for name, it in (weights.frozen() | weights.local()).items() if id(it) not in loaded}
    if not lacking:
        return []
    first = warm.new_model(initial=True).state_dict(keep_vars=True)
    with torch.no_grad():
        for name, tensor in lacking.items():
            if not nn.parameter.is_lazy(first[name]):
                tensor.copy_(first[name])
    some = f"{len(lacking)} tensors that are frozen or local, such as {next(iter(lacking))}"
    return [f"{_WHAT}: lacks {some}; they are taken from the task's initial_model()"]


@contextmanager
def fetched_start(job: RunningJob) -> Iterator[Path]:
    """A safetensors file, or an index with its shards beside it."""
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
        yield stack.enter_context(_as_safetensors(start, job.warm)) if _is_torch_file(start) else start


def _is_torch_file(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(9)
    return start.startswith((b"PK\x03\x04", b"\x80")) and not start.endswith(b"{")


@contextmanager
def _as_safetensors(path: Path, warm: WarmTask) -> Iterator[Path]:
    """Of a state dict from `torch.save`."""
    if not warm.is_pooled:  # Even with weights_only, unpickling is no job for a shared cluster.
        cure = "convert it with safetensors.torch.save_file"
        raise InputError(f"{_WHAT}: a file from torch.save is read only on a laptop; {cure}")
    names = set() if warm.lacks_agreement else set(warm.new_model().state_dict())
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        cure = "write it with torch.save(model.state_dict(), path), or load it yourself in the task's initial_model()"
        raise InputError(f"{_WHAT}: is damaged, or holds objects that only running code could load; {cure}") from None
    if isinstance(state, Mapping):
        state = next((state[key] for key in _NESTING_KEYS if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not all(_is_storable(name, it) for name, it in state.items()):
        raise InputError(f"{_WHAT}: is not a state dict, and holds none under {' or '.join(_NESTING_KEYS)}")
    for prefix in _WRAPPER_PREFIXES:
        state = {name if name in names else name.removeprefix(prefix): it for name, it in state.items()}
    with tempfile.NamedTemporaryFile() as file:
        arrays_of(state).write(file.file)
        file.flush()
        yield Path(file.name)


def _is_storable(name: object, value: object) -> bool:
    is_dense = isinstance(value, torch.Tensor) and value.layout == torch.strided and value.dtype in TORCH_TYPES.values()
    return isinstance(name, str) and is_dense
