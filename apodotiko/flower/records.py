"""Translates Flower's records: arrays to a model, metrics to numbers, and a context's state to plain values."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from torch import Tensor, nn

from apodotiko.errors import InputError
from apodotiko.flower.statistics import running_statistics

_USUAL_NAMES = {"loss": r"(.*[-_/ ])?(log)?loss", "accuracy": r"(.*[-_/ ])?acc(uracy)?"}


class HeldArrays(nn.Module):
    """Holds each array under its own name, so that a published model loads into the network that it came from."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._order, statistics = list(tensors), running_statistics(tensors)
        self.track_running_stats = bool(statistics)  # As on BatchNorm itself, where `spec.privacy` looks for it.
        for name, tensor in tensors.items():
            # Not through `register_parameter`, which refuses a name with a dot.
            if tensor.is_floating_point() and name not in statistics:
                self._parameters[name] = nn.Parameter(tensor)
            else:
                self._buffers[name] = tensor


def copy_reply(name: str, held: Tensor, reply: Tensor) -> None:
    """A float may be rounded to the first model's, as in any step. Whole numbers cannot hold what was learnt."""
    if not held.is_floating_point() and not torch.equal(reply.to(held.dtype).to(reply.dtype), reply):
        kinds = [str(it.dtype).removeprefix("torch.") for it in (reply, held)]
        cure = "give it the same type in initial_arrays()"
        raise InputError(
            f"a fit gave the array {name!r} as {kinds[0]}, which the first model's {kinds[1]} cannot hold; {cure}"
        )
    held.copy_(reply)


class NamedArrays(HeldArrays):
    def __init__(self, record: ArrayRecord) -> None:
        super().__init__({name: _tensor(name, array) for name, array in record.items()})

    def record(self) -> ArrayRecord:
        tensors = self.state_dict()
        return ArrayRecord({name: Array(tensors[name].cpu().numpy()) for name in self._order})

    def take(self, record: ArrayRecord) -> None:
        """Arrays that were made from a list have only numbers for names, and are matched by position."""
        names, tensors = list(record), self.state_dict()
        if set(names) != set(self._order) and names == [str(number) for number in range(len(self._order))]:
            names = self._order
        if strays := sorted(set(names) ^ set(self._order)):
            fault = "lacks" if strays[0] in tensors else "has the unknown array"
            raise InputError(f"the ClientApp's reply {fault} {strays[0]!r}; it must hold the arrays that it was sent")
        for name, array in zip(names, record.values(), strict=True):
            tensor = _tensor(name, array)
            if tensor.shape != tensors[name].shape:
                shapes = f"{list(tensor.shape)}, and was sent {list(tensors[name].shape)}"
                raise InputError(f"the ClientApp's reply has the array {name!r} in the shape {shapes}")
            copy_reply(name, tensors[name], tensor)


def _tensor(name: str, array: Array) -> Tensor:
    try:
        return torch.from_numpy(np.array(array.numpy(), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"the array {name!r} holds {array.dtype} as {array.stype}, which cannot be averaged") from None


def numbers(metrics: Mapping[str, Any]) -> dict[str, float]:
    """A list gives `name.0`, `name.1` and so on.

    The best model is picked by `accuracy` or `loss`, so a lone `eval_acc` or `val_loss` is given under that name too.
    """
    scalars = {name: value for name, value in metrics.items() if not isinstance(value, list)}
    usual = {}
    for name, pattern in _USUAL_NAMES.items():
        alike = [value for other, value in scalars.items() if re.fullmatch(pattern, other, re.IGNORECASE)]
        if name in scalars or len(alike) == 1:
            usual[name] = scalars.get(name, alike[0])
    lists = {name: values for name, values in metrics.items() if isinstance(values, list)}
    items = {f"{name}.{index}": value for name, values in lists.items() for index, value in enumerate(values)}
    return usual | scalars | items


def plain_state(state: RecordDict) -> dict[str, Any]:
    def plain(record: Any) -> tuple[str, dict[str, Any]]:
        if isinstance(record, ArrayRecord):
            return "arrays", {name: (it.dtype, tuple(it.shape), it.stype, it.data) for name, it in record.items()}
        return "metrics" if isinstance(record, MetricRecord) else "config", dict(record)

    return {name: plain(record) for name, record in state.items()}


def flower_state(plain: Mapping[str, Any]) -> RecordDict:
    def record(kind: str, values: dict[str, Any]) -> Any:
        if kind == "arrays":
            return ArrayRecord({name: Array(*fields) for name, fields in values.items()})
        return (MetricRecord if kind == "metrics" else ConfigRecord)(values)

    return RecordDict({name: record(*it) for name, it in plain.items()})
