"""A model's tensors: which travel each round, which never change, and how they are read and written."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from apodotiko.errors import InputError, suggestion
from apodotiko.transport.tensors import (
    BUFFERS_KEY,
    CONTROL_PREFIX,
    FINITE_PREFIX,
    HALVES_KEY,
    STEP_PREFIX,
    STORAGE,
    Arrays,
    Header,
    Slot,
    aligned,
)
from apodotiko_client.model.model_files import opened_files, stored_shapes
from apodotiko_client.model.names import matched, plain_name

Tensors = dict[str, Tensor]
TORCH_TYPES = {
    **{"F64": torch.float64, "F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16, "BOOL": torch.bool},
    **{"I64": torch.int64, "I32": torch.int32, "I16": torch.int16, "I8": torch.int8},
    **{"U64": torch.uint64, "U32": torch.uint32, "U16": torch.uint16, "U8": torch.uint8},
}
_KINDS = ("parameters", "buffers", "frozen", "base", "local", "dormant")
_NAMES = {dtype: name for name, dtype in TORCH_TYPES.items()}


def wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))


def is_half(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float16, torch.bfloat16)


def type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class Weights:
    """Sorts a model's state into parameters, buffers, frozen and local tensors. A tied tensor counts once.

    A frozen tensor that a fit has changed is *thawed*. It is then among the parameters or the buffers as well.
    """

    def __init__(
        self, model: nn.Module, private: bool = False, local: Iterable[object] = (), own_base: bool = False
    ) -> None:
        """If `private`, no buffer travels: it would be neither clipped nor noised.

        With `own_base`, the frozen parameters are the `base`, which is never stored.
        """
        self._model = model
        self._names: dict[str, list[str]] = {kind: [] for kind in _KINDS}
        seen, local_ids = set(), {id(tensor) for layer in local for tensor in self._tensors_of(layer)}
        for name, tensor in self.everything().items():
            if not isinstance(tensor, Tensor) or tensor.dtype not in _NAMES or tensor.layout != torch.strided:
                raise InputError(f"the model's {name} is not a dense real, integer or boolean tensor")
            if id(tensor) not in seen:
                seen.add(id(tensor))
                kind = _kind(tensor)
                kind = "base" if own_base and kind == "frozen" and isinstance(tensor, nn.Parameter) else kind
                if kind != "base" and id(tensor) in local_ids:
                    kind = "dormant" if kind == "frozen" else "local"
                self._names["frozen" if private and kind == "buffers" else kind].append(name)
        self._own_parameters, self._own_buffers = self._names["parameters"], self._names["buffers"]
        self._may_thaw, self.thawed = not private, set[str]()
        self._forms = {name: (it.dtype, it.shape) for name, it in self.everything().items()}

    def everything(self) -> Tensors:
        # Looked up each time, since a module may assign a new tensor to a buffer.
        return {plain_name(name): it for name, it in self._model.state_dict(keep_vars=True).items()}

    def follow(self, thawed: Collection[str], parameters: Collection[str]) -> None:
        """The round's model says what has thawed, and what travels as a parameter."""
        self.thawed = {name for name in self._names["frozen"] if name in thawed and self._may_thaw}
        others = [*self._own_buffers, *sorted(self.thawed)]
        self._names["parameters"] = self._own_parameters + [name for name in others if name in parameters]
        self._names["buffers"] = [name for name in others if name not in parameters]

    def require_same_forms(self) -> None:
        """After a fit. The stored model could not hold what differs."""
        tensors = self.everything()
        if added := [name for name in tensors if name not in self._forms]:
            cure = "create it in the task's model(), or register it with persistent=False if it is only a cache"
            raise InputError(f"a fit added {added[0]} to the model; {cure}")
        for name, form in self._forms.items():
            if name not in tensors:
                raise InputError(f"a fit removed {name} from the model; leave it out in the task's model()")
            if (now := (tensors[name].dtype, tensors[name].shape)) != form:
                was, became = (f"{type_name(dtype)} {list(shape)}" for dtype, shape in (form, now))
                cure = "give it its type and shape in the task's model(), and keep them"
                raise InputError(f"a fit turned the model's {name} from {was} into {became}; {cure}")

    def restore_forms(self) -> None:
        """Before a load, since `model.half()` and the like outlast the job that called them."""
        for name, tensor in self.everything().items():
            if (tensor.dtype, tensor.shape) != (form := self._forms[name]):
                tensor.data = tensor.new_zeros(form[1], dtype=form[0])

    def parameters(self) -> Tensors:
        return self._pick("parameters")

    def frozen(self) -> Tensors:
        return self._pick("frozen")

    def base(self) -> Tensors:
        return self._pick("base")

    def base_digest(self) -> str:
        return _digest(self.base())

    def require_base(self, digest: str | None, what: str) -> None:
        """`digest` is the one in the file of `what`."""
        if digest and not self.base():
            raise InputError(f"{what} lacks its frozen parameters; use the task that sets loads_own_base")
        if self.base() and digest != self.base_digest() and digest != _digest(self._base_as_compiled()):
            cure = "since the task sets loads_own_base, model() must load the same ones everywhere, in the same types"
            raise InputError(f"the frozen parameters here are not those of {what}; {cure}")

    def published(self) -> Tensors:
        """Ties and frozen tensors are included, as `load_state_dict` wants them."""
        base = {id(tensor) for tensor in self.base().values()}
        return {name: tensor for name, tensor in self.everything().items() if id(tensor) not in base}

    def local(self) -> Tensors:
        return self._pick("local", "dormant")

    def dormant(self) -> Tensors:
        """The frozen tensors of local layers. A client's state has one only once a fit has changed it."""
        return self._pick("dormant")

    def trained(self) -> Tensors:
        """The parameters, and those of the local layers."""
        return self.parameters() | {
            name: it for name, it in self._pick("local").items() if isinstance(it, nn.Parameter)
        }

    def shared(self) -> Tensors:
        return self._pick("parameters", "buffers")

    def zero_controls(self) -> Tensors:
        return {CONTROL_PREFIX + name: torch.zeros_like(wide(tensor)) for name, tensor in self.parameters().items()}

    def round_header(self, controls: Tensors, metadata: dict[str, str]) -> Header:
        """Of the first model. It holds half-precision parameters as float32, in the same place."""
        header = header_of(self.shared() | controls)
        halves = {name: _NAMES[it.dtype] for name, it in self.parameters().items() if is_half(it)}
        metadata = metadata | {BUFFERS_KEY: json.dumps(self._names["buffers"]), HALVES_KEY: json.dumps(halves)}
        return Header([replace(it, dtype="F32") if it.name in halves else it for it in header.slots], metadata)

    def _base_as_compiled(self) -> Tensors:
        """Under the names that a digest from 0.1.0 covers."""
        base = self.base()
        return {name: it for name, it in self._model.state_dict(keep_vars=True).items() if plain_name(name) in base}

    def _pick(self, *kinds: str) -> Tensors:
        names = [name for kind in kinds for name in self._names[kind]]
        tensors = self.everything() if names else {}
        return {name: tensors[name] for name in names}

    def _tensors_of(self, layer: object) -> list[Tensor]:
        if isinstance(layer, nn.Module) and any(layer is it for it in self._model.modules()):
            return list(layer.state_dict(keep_vars=True).values())
        tensors = self.everything()
        if isinstance(layer, str):
            if found := [tensor for name, tensor in tensors.items() if f"{name}.".startswith(plain_name(f"{layer}."))]:
                return found
            layers = {name.rpartition(".")[0] or name for name in tensors}
            raise InputError(
                f"the task's local_layers() names {layer!r}, which has no tensor; {suggestion(layer, layers)}"
            )
        if found := [tensor for tensor in tensors.values() if tensor is layer]:
            return found
        raise InputError(f"the task's local_layers() gave a {type(layer).__name__} that is no part of the model")


def _digest(tensors: Tensors) -> str:
    digest, arrays = hashlib.sha256(), arrays_of(tensors)
    for slot in arrays.header.slots:
        digest.update(f"{slot.name} {slot.dtype} {slot.shape}".encode())
        digest.update(arrays.values(slot).view(np.uint8).data)
    return digest.hexdigest()


def _kind(tensor: Tensor) -> str:
    if isinstance(tensor, nn.Parameter):
        return "parameters" if tensor.requires_grad else "frozen"
    # A buffer that starts out infinite is mostly a mask, which never changes.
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
    targets: Tensors,
    path: Path,
    what: str,
    optional: Tensors | None = None,
    ignored: str = CONTROL_PREFIX,
    skipped: Collection[str] = (),
    masters: Collection[str] = (),
) -> Tensors:
    """Copies the file's tensors in. It must hold all of `targets`, and else only `optional`, `skipped` and `ignored`,
    a prefix.

    Nothing is rounded but master weights, which it gives. `masters` names those of a file that does not itself.
    """
    known, shapes, precise = (optional or {}) | targets, stored_shapes(path, what), {}
    names = matched(shapes, {*known, *skipped})
    if missing := sorted(targets.keys() - names.values()):
        raise InputError(f"{what} does not fit the task's model: it lacks {plain_name(missing[0])}")
    for stored_name, name in sorted(names.items()):
        if name in known and shapes[stored_name] != list(known[name].shape):
            both = f"{shapes[stored_name]}, not {list(known[name].shape)}"
            raise InputError(f"{what} does not fit the task's model: {name} has the shape {both}")
        if name not in known and name not in skipped and not name.startswith((ignored, FINITE_PREFIX, STEP_PREFIX)):
            raise InputError(f"{what} does not fit the task's model, which has no {name[:100]}")
    for file in opened_files(path, what):
        for stored_name in (it for it in file.keys() if names[it] in known):
            name, stored = names[stored_name], file.get_tensor(stored_name)
            target = known[name].detach()
            if FINITE_PREFIX + stored_name in shapes:
                share = file.get_tensor(FINITE_PREFIX + stored_name)
                stored = torch.where(share > 0, (stored / share).to(stored.dtype), target.to(stored))
            may_be_master = is_half(target) and stored.dtype == torch.float32
            if may_be_master and (name in masters or _has_master(file.metadata() or {}, stored_name, target)):
                target.copy_(stored)
                precise[name] = stored.clone()  # The file does not last.
            else:
                copy_exactly(stored, target, f"{what}: {plain_name(name)}")
    return precise


def copy_exactly(source: Tensor, target: Tensor, what: str) -> None:
    if source.dtype != target.dtype:
        back = source.to(target.dtype).to(source.dtype)
        if not ((back == source) | (back.isnan() & source.isnan())).all():
            found, wanted = type_name(source.dtype), type_name(target.dtype)
            cure = f"give both the same type, with .to(torch.{found}) in model() or .to(torch.{wanted}) before saving"
            raise InputError(f"{what} is {found}, and would be rounded to the {wanted} of the task's model; {cure}")
    target.detach().copy_(source)


def _has_master(metadata: Mapping[str, str], name: str, target: Tensor) -> bool:
    if HALVES_KEY not in metadata:
        return BUFFERS_KEY in metadata  # A round's model from 0.1.0 does not name them.
    return bool(_halves(metadata[HALVES_KEY]).get(name) == _NAMES[target.dtype])


_halves = lru_cache(maxsize=1)(json.loads)
