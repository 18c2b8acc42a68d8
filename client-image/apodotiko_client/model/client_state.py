"""What a client keeps between fits, as one safetensors file: its local layers and the task's `client_state`.

The layers have their own names. The rest is JSON in the header that points at tensors, so nothing is ever unpickled.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.transport.tensors import Arrays
from apodotiko_client.model.model_files import read_metadata
from apodotiko_client.model.weights import TORCH_TYPES, Tensors, arrays_of, header_of, load_into

_KEY = "apodotiko.clientState"
_PREFIX = _KEY + "/"
_WHAT = "the client's state"
_KINDS = "numbers, text, bytes, tensors, numpy arrays, objects with a state_dict(), and lists and dicts of these"


def state_file(local: Tensors, state: object) -> Arrays:
    tensors = dict(local)
    text = json.dumps(_packed(state, tensors, "client_state"))
    if len(text) > limits.TENSOR_HEADER_BYTES // 2:
        raise InputError("the task's client_state holds too much text or too many numbers; use arrays or bytes")
    return arrays_of(tensors, header_of(tensors, {_KEY: text}))


def read_state(path: Path, local: Tensors, device: torch.device) -> Any:
    """Loads the layers into `local`, and gives the rest."""
    if (text := read_metadata(path, _WHAT).get(_KEY)) is None:
        raise InputError(f"{path.name} is not a client's state")
    # A frozen tensor of a local layer is in the file only once a fit has changed it.
    load_into({}, path, _WHAT, optional=local, ignored=_PREFIX)
    with safe_open(path, "pt") as file:
        return _unpacked(json.loads(text), file, device)


def _packed(value: Any, tensors: Tensors, where: str) -> Any:
    def stored(kind: str, tensor: Tensor) -> dict[str, str]:
        if tensor.dtype not in TORCH_TYPES.values() or tensor.layout != torch.strided:
            raise InputError(f"the task's {where} is not a dense real, integer or boolean tensor")
        tensors[name := f"{_PREFIX}{len(tensors)}"] = tensor
        return {kind: name}

    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return stored("array" if isinstance(value, np.ndarray) else "scalar", torch.from_numpy(np.array(value)))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return stored("tensor" if value.is_cpu else "cardTensor", value)
    if isinstance(value, bytes):
        return stored("bytes", torch.from_numpy(np.frombuffer(value, np.uint8).copy()))
    if isinstance(value, Mapping):
        pairs = ((_packed(key, tensors, where), _packed(it, tensors, f"{where}[{key!r}]")) for key, it in value.items())
        return {"dict": list(pairs)}
    if isinstance(value, list | tuple):
        items = [_packed(item, tensors, f"{where}[{index}]") for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if hasattr(value, "state_dict"):
        return _packed(value.state_dict(), tensors, where)
    raise InputError(f"the task's {where} is a {type(value).__name__}; it can keep {_KINDS}")


def _unpacked(value: Any, file: Any, device: torch.device) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, file, device) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("dict", "tuple"):
        return (dict if kind == "dict" else tuple)(_unpacked(content, file, device))
    tensor = file.get_tensor(content).clone()  # The file does not last.
    if kind in ("tensor", "cardTensor"):
        return tensor if kind == "tensor" else tensor.to(device)
    return tensor.numpy().tobytes() if kind == "bytes" else tensor.numpy()[() if kind == "scalar" else ...]
