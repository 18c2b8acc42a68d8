"""Streams the means, the old model and its moments in, a stretch at a time, and the new ones out."""

import shutil
import tempfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.gradient_descent.server_steps import MOMENT_COUNTS, first_moments, movement, stretch
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.errors import ApodotikoError
from apodotiko.reductions.encodings import parameter_names, wide_type
from apodotiko.reductions.interface import Contributions
from apodotiko.reductions.marks import Marks
from apodotiko.reductions.stretches import Combined
from apodotiko.transport.tensors import CONTROL_PREFIX, FLOATS, STORAGE, Header, Slot, Writable, fill, narrow, widen


class _OverflowError(ApodotikoError):
    """A new value does not fit its type."""


class _Old:
    """A file of the round before. It lacks the tensors that thaw in this fold."""

    def __init__(self, updates: Contributions, url: str) -> None:
        self.stream = updates.held.enter_context(updates.open(url))
        self.slots = {slot.name: slot for slot in self.stream.header().slots}

    def read(self, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
        """The next values, which are of this tensor. Floats are float64."""
        dtype = self.slots[name].dtype
        fill(self.stream, stored := np.empty(shape, STORAGE[dtype]))
        return widen(stored, dtype).astype(np.float64) if dtype in FLOATS else stored


class Writer:
    def __init__(self, plan: FoldPlan, model: Header, means: Combined, updates: Contributions) -> None:
        self._plan, self._model, self._means = plan, model, means
        self._parameters, self._moment_count = parameter_names(model), MOMENT_COUNTS[plan.step.name]
        self._has_changes = plan.encoding != "weights" and not plan.base_urls
        self._is_plain = not self._has_changes and not self._moment_count and plan.scale * plan.step.learning_rate == 1
        self._first, self._still = updates.first_values, updates.still
        self._untrained = _untrained(plan, means, updates)
        has_controls = any(slot.name.startswith(CONTROL_PREFIX) for slot in model.slots)
        self._old_model = self._old_moments = None
        if has_controls or self._still or self._untrained & self._parameters or not self._is_plain:
            self._old_model = _Old(updates, plan.model_url)
        if plan.moments_url:
            moments = _Old(updates, plan.moments_url)
            # A strategy may have changed its kind of step, and moments of another kind mean nothing to this one.
            if all(slot.shape[-1] == self._moment_count for slot in moments.slots.values()):
                self._old_moments = moments
        self._new_moments = updates.held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def write_model(self, file: IO[bytes]) -> None:
        self._model.write(file, self._write_tensors)
        if any(old and old.stream.is_damaged for old in (self._old_model, self._old_moments)):
            raise ApodotikoError("the round's model or its moments arrived damaged: they do not match their checksum")

    def _write_tensors(self, file: Writable) -> None:
        try:
            for slot in self._model.slots:
                self._write_tensor(file, slot)
        except _OverflowError:
            self._means.confirm()  # The update that is too large here may hold NaN further on, and is then left out.
            raise
        self._means.confirm()

    def write_moments(self, file: IO[bytes]) -> None:
        parameters = (slot for slot in self._model.slots if slot.name in self._parameters)
        slots = [Slot(slot.name, wide_type(slot.dtype), (*slot.shape, self._moment_count)) for slot in parameters]
        self._new_moments.seek(0)
        Header(slots, {}).write(file, partial(shutil.copyfileobj, self._new_moments))

    def _write_tensor(self, file: Writable, slot: Slot) -> None:
        length, width = stretch(self._plan.step, slot.shape)
        for start in range(0, slot.size, length):
            mean = self._means.take(min(length, slot.size - start))
            old = self._old_values(slot, start, len(mean)) if self._old_model else mean
            with np.errstate(all="ignore"):
                if slot.dtype in FLOATS:
                    file.write(_stored(self._new_values(slot, old, mean, width), slot))
                else:
                    file.write((old if slot.name in self._still else mean).data)

    def _old_values(self, slot: Slot, start: int, count: int) -> NDArray[Any]:
        if self._old_model and slot.name in self._old_model.slots:
            return self._old_model.read(slot.name, (count,))
        assert self._first
        return self._first.read(slot.name, start, count).astype(np.float64)

    def _new_values(self, slot: Slot, old: NDArray[Any], mean: NDArray[Any], width: int) -> NDArray[Any]:
        plan = self._plan
        if slot.name.startswith(CONTROL_PREFIX):
            return np.asarray(old + mean * min(1.0, len(self._means.parts) / plan.fleet_size))
        if slot.name not in self._parameters:
            return old if slot.name in self._still else mean
        is_stepped = slot.name not in self._untrained
        if self._is_plain and is_stepped:
            return mean
        if self._old_moments and slot.name in self._old_moments.slots:
            moments = self._old_moments.read(slot.name, (len(mean), self._moment_count))
        else:
            moments = first_moments(plan.step, len(mean))
        if is_stepped:
            change = plan.scale * (mean.astype(np.float64) if self._has_changes else mean - old)
            new: NDArray[Any] = old + movement(plan.step, old, change, moments, width)
        elif self._has_changes:
            new = old + min(1.0, plan.scale) * mean
        else:  # The mean of equal values is not exactly that value.
            new = np.where(
                np.abs(mean - old) <= 8 * np.spacing(np.abs(old).astype(STORAGE[wide_type(slot.dtype)])), old, mean
            )
        if self._moment_count:
            self._new_moments.write(_stored(moments, Slot(slot.name, wide_type(slot.dtype), ())))
        return new


def _untrained(plan: FoldPlan, means: Combined, updates: Contributions) -> frozenset[str]:
    """The parameters that no fit gave a gradient. Under noise the model must not show which those are."""
    said = {updates.marks.get(part.id, Marks()).untrained for part in means.parts}
    return frozenset() if plan.guard and plan.guard.noise_multiplier else frozenset.intersection(*said)


def _stored(values: NDArray[Any], slot: Slot) -> memoryview:
    stored = narrow(values, slot.dtype)
    if not np.isfinite(widen(stored, slot.dtype)).all():
        raise _OverflowError(f"{slot.name} would overflow {slot.dtype}; lower the learning rates")
    return stored.data
