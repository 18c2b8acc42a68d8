"""A state dict from `torch.save` as the starting model."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch

from apodotiko.errors import InputError
from apodotiko_client.model.weights import TORCH_TYPES, arrays_of

_WHAT = "spec.initialModel"
_NESTING_KEYS = ("state_dict", "model_state_dict", "model")
_WRAPPER_PREFIXES = ("module.", "_orig_mod.")  # Of DataParallel and of torch.compile.


def is_torch_file(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(9)
    return start.startswith((b"PK\x03\x04", b"\x80")) and not start.endswith(b"{")


@contextmanager
def as_safetensors(path: Path, names: set[str]) -> Iterator[Path]:
    """`names` are those of the model's tensors."""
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
