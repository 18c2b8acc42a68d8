"""Loads spec.initialModel. A model from a training's store lacks the tensors that never change."""

import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch
from torch import nn

from apodotiko.actions.initialize import SHARD_PREFIX
from apodotiko.errors import InputError, MissingObjectError
from apodotiko.transport import shards
from apodotiko.transport.tensors import BASE_KEY
from apodotiko_client.model.checksums import checksum
from apodotiko_client.model.model_files import read_metadata, stored_shapes
from apodotiko_client.model.names import matched, plain_name
from apodotiko_client.model.weights import TORCH_TYPES, Tensors, arrays_of, copy_exactly, load_into
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.seeding import seed_everything
from apodotiko_client.warm.warm_task import WarmTask

_WHAT = "spec.initialModel"
_NESTING_KEYS = ("state_dict", "model_state_dict", "model")


def load_start(warm: WarmTask, start: Path, frozen: Path | None) -> tuple[Tensors, list[str]]:
    """`frozen` is the file that was stored beside `start`. Gives the master weights that they hold, and warnings."""
    weights = warm.weights
    everything, parameters, masters = weights.everything(), weights.parameters(), Tensors()
    trained = {id(tensor): name for name, tensor in parameters.items()}  # A tied tensor has several names.
    tied = {name: trained[id(tensor)] for name, tensor in everything.items() if id(tensor) in trained}
    found = set(matched(stored_shapes(start, _WHAT), everything).values())
    if (digest := read_metadata(start, _WHAT).get(BASE_KEY)) and weights.base():
        weights.require_base(digest, _WHAT)
    if frozen:
        masters = load_into({}, frozen, f"the frozen part of {_WHAT}", optional=everything, masters=tied)
        masters = {name: it for name, it in masters.items() if name not in found}
        found.update(matched(stored_shapes(frozen, _WHAT), everything).values())
    # A layer that the earlier training had frozen may train in this one.
    required = {name: it for name, it in weights.shared().items() if not frozen or name not in found}
    masters |= load_into(required, start, _WHAT, optional=everything, masters=tied)
    masters = {tied[name]: tensor for name, tensor in masters.items() if name in tied}
    loaded = {id(everything[name]) for name in found & everything.keys()}
    lacking = {name: it for name, it in (weights.frozen() | weights.local()).items() if id(it) not in loaded}
    if not lacking:
        return masters, []
    for name, tensor in _initial_values(warm, lacking, warm.task.seed).items():
        copy_exactly(tensor, lacking[name], f"the task's initial_model(): {name}")
    if frozen_ones := lacking.keys() & weights.frozen().keys():
        others = _initial_values(warm, frozen_ones, warm.task.seed ^ 1)
        if drawn := sorted(
            name for name, it in others.items() if checksum(it.to(lacking[name].dtype)) != checksum(lacking[name])
        ):
            cure = "name a published model, or load that tensor in the task's initial_model()"
            raise InputError(f"{_WHAT}: lacks the frozen {drawn[0]}, which the task would draw at random; {cure}")
    some = f"{len(lacking)} tensors that are frozen or local, such as {next(iter(lacking))}"
    return masters, [f"{_WHAT}: lacks {some}; they are taken from the task's initial_model()"]


def _initial_values(warm: WarmTask, names: Collection[str], seed: int) -> Tensors:
    seed_everything(seed)
    state = {plain_name(name): it for name, it in warm.task.initial_model().state_dict(keep_vars=True).items()}
    return {name: state[name].detach() for name in names if not nn.parameter.is_lazy(state[name])}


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
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        cure = "write it with torch.save(model.state_dict(), path), or load it yourself in the task's initial_model()"
        raise InputError(f"{_WHAT}: is damaged, or holds objects that only running code could load; {cure}") from None
    if isinstance(state, Mapping):
        state = next((state[key] for key in _NESTING_KEYS if isinstance(state.get(key), Mapping)), state)
    if not isinstance(state, Mapping) or not all(_is_storable(name, it) for name, it in state.items()):
        raise InputError(f"{_WHAT}: is not a state dict, and holds none under {' or '.join(_NESTING_KEYS)}")
    with tempfile.NamedTemporaryFile() as file:
        arrays_of(state).write(file.file)
        file.flush()
        yield Path(file.name)


def _is_storable(name: object, value: object) -> bool:
    is_dense = isinstance(value, torch.Tensor) and value.layout == torch.strided and value.dtype in TORCH_TYPES.values()
    return isinstance(name, str) and is_dense
