"""Loads the model that a job's inputs hold between them, and knows what has changed in it since."""

import json
from collections.abc import Collection
from pathlib import Path

import torch

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.reductions.encodings import parameter_names, thawed_names
from apodotiko.transport.tensors import BASE_KEY, HALVES_KEY, Header
from apodotiko_client.job import Fetch
from apodotiko_client.model.checksums import checksum
from apodotiko_client.model.model_files import stored_header, stored_shapes
from apodotiko_client.model.names import plain_name
from apodotiko_client.model.weights import TORCH_TYPES, Tensors, Weights, is_half, load_into, type_name

_WHAT = "the round's model"


class StoredModel:
    header: Header
    """Of the round's model. An update has its names, which in a run from 0.1.0 may be those of `torch.compile`."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._checksums: dict[str, object] = {}
        self._first_local: Tensors = {}
        self.frozen_names: dict[str, str] = {}
        """What the frozen part calls each of its tensors."""
        self.gaps: Tensors = {}
        """For each frozen tensor that began with an infinity or NaN: where."""

    def load(self, inputs: list[str], fetch: Fetch, model: str, controls: Tensors | None) -> Tensors:
        """The input `model`, with the local layers as they began. Frozen tensors are loaded once, if they stay so.

        Fills `controls` with the server's control variates. Gives the float32 master weights of the parameters that
        are in half precision.
        """
        weights = self._weights
        weights.restore_forms()
        awaited = weights.thawed - self.gaps.keys()  # The round's model will most likely have them again.
        self._restore(weights.frozen().keys() - awaited, inputs, fetch)
        self.reset_local_layers(inputs, fetch)
        with fetch(model, limits.OBJECT_BYTES) as path:
            masters = self._load_round(path, controls)
        self._restore(awaited - weights.thawed, inputs, fetch)
        return masters

    def reset_local_layers(self, inputs: list[str], fetch: Fetch) -> None:
        if dormant := self._weights.dormant():
            self._restore(dormant, inputs, fetch)
        if local := self._first_local and self._weights.local():
            with torch.no_grad():
                for name, first in self._first_local.items():
                    local[name].copy_(first)

    def changed(self, tensors: Tensors) -> Tensors:
        """Those of these frozen tensors that no longer have their first values."""
        return {name: it for name, it in tensors.items() if checksum(it) != self._checksums.get(name)}

    def changeable(self) -> Tensors:
        """All that can differ from the first model."""
        weights = self._weights
        frozen = weights.frozen() | weights.base() | weights.dormant()
        local = {name: it for name, it in weights.local().items() if name not in frozen}
        return self.changed(frozen) | weights.shared() | local

    def _restore(self, names: Collection[str], inputs: list[str], fetch: Fetch) -> None:
        weights = self._weights
        stored = weights.frozen() | weights.local()
        stale = self.changed({name: stored[name] for name in names})
        dormant = weights.dormant()
        local = {} if self.frozen_names else {name: it for name, it in weights.local().items() if name not in dormant}
        if "frozen" in inputs and (stale or not self.frozen_names):
            what = "the frozen part of the model"
            with fetch("frozen", limits.OBJECT_BYTES) as path:
                load_into(stale | local, path, what, skipped=stored.keys() - stale.keys() - local.keys())
                self.frozen_names = {plain_name(name): name for name in stored_shapes(path, what)}
            self._first_local |= {name: tensor.detach().clone() for name, tensor in local.items()}
        for name, tensor in stale.items():
            if name not in self._checksums and not _is_finite(tensor):
                self.gaps[name] = ~tensor.isfinite()
            self._checksums[name] = checksum(tensor)

    def _load_round(self, path: Path, controls: Tensors | None) -> Tensors:
        weights = self._weights
        self.header = header = stored_header(path, _WHAT)
        if (base := self.changed(weights.base())) or not weights.base():
            weights.require_base(header.metadata.get(BASE_KEY), "the training's model")
            self._checksums |= {name: checksum(tensor) for name, tensor in base.items()}
        weights.follow(*(set(map(plain_name, it)) for it in (thawed_names(header), parameter_names(header))))
        if controls is not None:
            controls |= weights.zero_controls()
        self._require_types()
        return load_into(weights.shared() | (controls or {}), path, _WHAT)

    def _require_types(self) -> None:
        """A narrower type would round the model, and a wider one the update."""
        shared, halves = self._weights.shared(), json.loads(self.header.metadata.get(HALVES_KEY, "null"))
        for slot in self.header.slots:
            if (tensor := shared.get(plain_name(slot.name))) is None or tensor.dtype == TORCH_TYPES[slot.dtype]:
                continue
            first = TORCH_TYPES[(halves or {}).get(slot.name, slot.dtype)]
            is_master = halves is None and is_half(tensor) and slot.dtype == "F32"  # 0.1.0 did not name them.
            if tensor.dtype != first and not is_master:
                both = f"{type_name(tensor.dtype)} here, and {type_name(first)} in the training's first model"
                cure = "let the task's model() and initial_model() give the same types everywhere"
                raise InputError(f"the model's {plain_name(slot.name)} is {both}; {cure}")


def _is_finite(tensor: torch.Tensor) -> bool:
    """Its extremes tell, and need no second tensor of its size."""
    return not (tensor.is_floating_point() and tensor.numel()) or all(it.isfinite() for it in tensor.detach().aminmax())
