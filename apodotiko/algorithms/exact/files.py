"""A step as the round's model, and its sums as a contribution.

Exact sums travel as integers, so masks round nothing, and a masked training gives the same bits as a plain one.
"""

import json
from dataclasses import dataclass

import numpy as np

from apodotiko.algorithms.exact.procedure import Ask, Floats, Step, Tensors
from apodotiko.json_type import Json
from apodotiko.transport.tensors import STEP_KEY, STEP_PREFIX, STORAGE, Arrays, Header, Readable, Slot, aligned, fill

LARGEST_SUM = 2.0**52
_LARGEST_REAL, _FRACTION_STEPS = 2.0**50, 2.0**44
_TYPES = {np.dtype(it): name for name, it in STORAGE.items() if name != "BF16"}


@dataclass(frozen=True)
class Standing:
    """All that a round's model says."""

    course: Json
    """What holds for all procedures: the settings, the fit under way, and at the end the findings."""
    step: Step

    @classmethod
    def of(cls, header: Header, tensors: Tensors | None = None, memory: Tensors | None = None) -> "Standing":
        said = json.loads(header.metadata[STEP_KEY])
        asks = {name: Ask(kind, tuple(shape)) for name, (kind, shape) in said["asks"].items()}
        own = {name.removeprefix(STEP_PREFIX): it for name, it in (tensors or {}).items()}
        return cls(said["course"], Step(said["notes"], asks, own, memory or {}))

    def arrays(self, metadata: dict[str, str], model: Tensors | None = None) -> Arrays:
        """With `model`, the file loads as the task's model."""
        said = json.dumps({"course": self.course, "notes": self.step.notes, "asks": self.step.asks}, allow_nan=False)
        own = {STEP_PREFIX + name: it for name, it in self.step.tensors.items()}
        return as_arrays(own | (model or {}), metadata | {STEP_KEY: said})


def as_arrays(tensors: Tensors, metadata: dict[str, str] | None = None) -> Arrays:
    slots = aligned(Slot(name, _TYPES[it.dtype], it.shape) for name, it in tensors.items())
    return Arrays(Header(slots, metadata or {}), lambda slot: np.ascontiguousarray(tensors[slot.name]).ravel())


def stored_tensors(stream: Readable, header: Header) -> Tensors:
    """All that follows the header, in its own types."""
    tensors = {slot.name: np.empty(slot.shape, STORAGE[slot.dtype]) for slot in header.slots}
    for tensor in (it for it in tensors.values() if it.size):
        fill(stream, tensor.reshape(-1))
    return tensors


def contribution_header(asks: dict[str, Ask], is_noisy: bool) -> Header:
    """A real sum has its whole parts, then its fractions, and then whether it has overflowed."""

    def slot(name: str, ask: Ask) -> Slot:
        if is_noisy or ask.kind == "whole":
            return Slot(name, "F64" if is_noisy else "I64", ask.shape)
        return Slot(name, "I64", (2 * int(np.prod(ask.shape)) + 1,))

    return Header([slot(name, ask) for name, ask in sorted(asks.items())], {})


def contribution(asks: dict[str, Ask], sums: Tensors, is_noisy: bool) -> Arrays:
    """A sum that is not given is 0."""

    def values(slot: Slot) -> np.ndarray:
        if slot.name not in sums:
            return np.zeros(slot.size, STORAGE[slot.dtype])
        flat = np.asarray(sums[slot.name]).reshape(asks[slot.name].shape).ravel()
        is_split = asks[slot.name].kind == "real" and not is_noisy
        return np.asarray(_in_parts(flat) if is_split else flat, STORAGE[slot.dtype])

    return Arrays(contribution_header(asks, is_noisy), values)


def summed(asks: dict[str, Ask], totals: Tensors, is_noisy: bool) -> dict[str, Floats]:
    return {
        name: _from_parts(totals[name]).reshape(ask.shape) if ask.kind == "real" and not is_noisy else totals[name]
        for name, ask in asks.items()
    }


def _in_parts(values: Floats) -> Floats:
    if not (np.abs(values) < _LARGEST_REAL).all():
        return np.append(np.zeros(2 * len(values)), 1)
    wholes = np.rint(values)
    return np.concatenate([wholes, np.rint((values - wholes) * _FRACTION_STEPS), [0]])


def _from_parts(parts: Floats) -> Floats:
    wholes, fractions = np.split(parts[:-1], 2)
    return np.full(len(wholes), np.nan) if parts[-1] else wholes + fractions / _FRACTION_STEPS
