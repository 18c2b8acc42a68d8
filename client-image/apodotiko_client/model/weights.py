"""A model's tensors: which travel each round, which never change, and how they are read and written."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from apodotiko.errors import InputError, suggestion
from apodotiko.transport.tensors import BUFFERS_KEY, CONTROL_PREFIX, STORAGE, Arrays, Header, Slot, aligned
from apodotiko_client.model.model_files import opened_files, stored_shapes

Tensors = dict[str, Tensor]
TORCH_TYPES = {
    **{"F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16, "BOOL": torch.bool},
    **{"I64": torch.int64, "I32": torch.int32, "I16": torch.int16, "I8": torch.int8},
    **{"U64": torch.uint64, "U32": torch.uint32, "U16": torch.uint16, "U8": torch.uint8},
}
_NAMES = {dtype: name for name, dtype in TORCH_TYPES.items()}


def wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))


def is_half(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float16, torch.bfloat16)


class Weights:
    """Sorts a model's state into parameters, buffers, frozen and local tensors. A tied tensor counts once."""

    def __init__(
        self, model: nn.Module, private: bool = False, local: Iterable[object] = (), own_base: bool = False
    ) -> None:
        """If `private`, no buffer travels: it would be neither clipped nor noised.

        With `own_base`, the frozen parameters are the `base`, which is never stored.
        """
        self._model = model
        self._names: dict[str, list[str]] = {kind: [] for kind in ("parameters", "buffers", "frozen", "base", "local")}
        seen, local_ids = set(), {id(tensor) for layer in local for tensor in self._tensors_of(layer)}
        for name, tensor in self.everything().items():
            if not isinstance(tensor, Tensor) or tensor.dtype not in _NAMES or tensor.layout != torch.strided:
                raise InputError(f"the model's {name} is not a dense real, integer or boolean tensor")
            if id(tensor) not in seen:
                seen.add(id(tensor))
                kind = _kind(tensor)
                kind = "local" if kind != "frozen" and id(tensor) in local_ids else kind
                kind = "base" if own_base and kind == "frozen" and isinstance(tensor, nn.Parameter) else kind
                self._names["frozen" if private and kind == "buffers" else kind].append(name)

    def everything(self) -> Tensors:
        # Looked up each time, since a module may assign a new tensor to a buffer.
        return self._model.state_dict(keep_vars=True)

    def parameters(self) -> Tensors:
        return self._pick("parameters")

    def frozen(self) -> Tensors:
        return self._pick("frozen")

    def base(self) -> Tensors:
        return self._pick("base")

    def base_digest(self) -> str:
        digest, arrays = hashlib.sha256(), arrays_of(self.base())
        for slot in arrays.header.slots:
            digest.update(f"{slot.name} {slot.dtype} {slot.shape}".encode())
            digest.update(arrays.values(slot).view(np.uint8).data)
        return digest.hexdigest()

    def require_base(self, digest: str | None, what: str) -> None:
        """`digest` is the one in the file of `what`."""
        if digest and not self.base():
            raise InputError(f"{what} lacks its frozen parameters; use the task that sets loads_own_base")
        if self.base() and digest != self.base_digest():
            cure = (
                "since the task sets loads_own_base, model() must load the same ones everywhere, and no fit change them"
            )
            raise InputError(f"the frozen parameters here are not those of {what}; {cure}")

    def published(self) -> Tensors:
        """Ties and frozen tensors are included, as `load_state_dict` wants them."""
        base = {id(tensor) for tensor in self.base().values()}
        return {name: tensor for name, tensor in self.everything().items() if id(tensor) not in base}

    def local(self) -> Tensors:
        return self._pick("local")

    def trained(self) -> Tensors:
        """The parameters, and those of the local layers."""
        return self.parameters() | {name: it for name, it in self.local().items() if isinstance(it, nn.Parameter)}

    def shared(self) -> Tensors:
        return self._pick("parameters", "buffers")

    def zero_controls(self) -> Tensors:
        return {CONTROL_PREFIX + name: torch.zeros_like(wide(tensor)) for name, tensor in self.parameters().items()}

    def round_header(self, controls: Tensors, metadata: dict[str, str], masters: Iterable[str] = ()) -> Header:
        """`masters` are half-precision parameters that the file holds as float32, in the same place."""
        header, widened = header_of(self.shared() | controls), set(masters)
        metadata = metadata | {BUFFERS_KEY: json.dumps(self._names["buffers"])}
        return Header([replace(it, dtype="F32") if it.name in widened else it for it in header.slots], metadata)

    def _pick(self, *kinds: str) -> Tensors:
        names = [name for kind in kinds for name in self._names[kind]]
        tensors = self.everything() if names else {}
        return {name: tensors[name] for name in names}

    def _tensors_of(self, layer: object) -> list[Tensor]:
        if isinstance(layer, nn.Module) and any(layer is it for it in self._model.modules()):
            return list(layer.state_dict(keep_vars=True).values())
        tensors = self.everything()
        if isinstance(layer, str):
            if found := [tensor for name, tensor in tensors.items() if f"{name}.".startswith(f"{layer}.")]:
                return found
            layers = {name.rpartition(".")[0] or name for name in tensors}
            raise InputError(
                f"the task's local_layers() names {layer!r}, which has no tensor; {suggestion(layer, layers)}"
            )
        if found := [tensor for tensor in tensors.values() if tensor is layer]:
            return found
        raise InputError(f"the task's local_layers() gave a {type(layer).__name__} that is no part of the model")


def _kind(tensor: Tensor) -> str:
    if isinstance(tensor, nn.Parameter):
        return "parameters" if tensor.requires_grad else "frozen"
    # A buffer that starts out infinite is a mask, and no mean could keep it.
    return "frozen" if tensor.is_floating_point() and not tensor.isfinite().all() else "buffers"


def header_of(tensors: Mapping[str, Tensor], metadata: dict[str, str] | None = None) -> Header:
    slots = (Slot(name, _NAMES[tensor.dtype], tuple(tensor.shape)) for name, tensor in tensors.items())
    return Header(aligned(slots), metadata or {})


def arrays_of(tensors: Mapping[str, Tensor], header: Header | None = None) -> Arrays:
    def values(slot: Slot) -> NDArray[Any]:
        flat = tensors[slot.name].detach().to("cpu", TORCH_TYPES[slot.dtype]).flatten()
        dense = flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)
        return dense.view(torch.uint8).numpy().view(STORAGE[slot.dtype]) if slot.size else np.empty(0, np.float32)

    return Arrays(header or header_of(tensors), values)


def load_into(
    targets: Tensors, path: Path, what: str, optional: Tensors | None = None, ignored: str = CONTROL_PREFIX
) -> Tensors:
    """Copies the file's tensors in. It must hold all of `targets`, and else only `optional` and `ignored`, a prefix.

    Gives the stored tensors that are more precise than their targets.
    """
    known, shapes, precise = (optional or {}) | targets, stored_shapes(path, what), {}
    if missing := sorted(targets.keys() - shapes.keys()):
        raise InputError(f"{what} does not fit the task's model: it lacks {missing[0]}")
    for name, shape in sorted(shapes.items()):
        if name in known and shape != list(known[name].shape):
            both = f"{shape}, not {list(known[name].shape)}"
            raise InputError(f"{what} does not fit the task's model: {name} has the shape {both}")
        if name not in known and not name.startswith(ignored):
            raise InputError(f"{what} does not fit the task's model, which has no {name[:100]}")
    for file in opened_files(path, what):
        with torch.no_grad():
            for name in known.keys() & set(file.keys()):
                known[name].copy_(stored := file.get_tensor(name))
                if is_half(known[name]) and stored.dtype == torch.float32:
                    precise[name] = stored.clone()  # The file does not last.
    return precise
