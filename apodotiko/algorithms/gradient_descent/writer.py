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
from apodotiko.reductions.interface import Contributions, Stream
from apodotiko.reductions.stretches import Combined
from apodotiko.transport.tensors import CONTROL_PREFIX, FLOATS, STORAGE, Header, Slot, Writable, fill, narrow, widen


class _OverflowError(ApodotikoError):
    """A new value does not fit its type."""


class Writer:
    def __init__(self, plan: FoldPlan, model: Header, means: Combined, updates: Contributions) -> None:
        self._plan, self._model, self._means = plan, model, means
        self._parameters, self._moment_count = parameter_names(model), MOMENT_COUNTS[plan.step.name]
        self._has_changes = plan.encoding != "weights" and not plan.base_urls
        self._is_plain = not self._has_changes and not self._moment_count and plan.scale * plan.step.learning_rate == 1
        has_controls = any(slot.name.startswith(CONTROL_PREFIX) for slot in model.slots)
        self._old_model = _opened(updates, plan.model_url)[0] if has_controls or not self._is_plain else None
        self._old_moments = None
        if plan.moments_url:
            stream, moments = _opened(updates, plan.moments_url)
            # A strategy may have changed its kind of step, and moments of another kind mean nothing to this one.
            if all(slot.shape[-1] == self._moment_count for slot in moments.slots):
                self._old_moments = stream
        self._new_moments = updates.held.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def write_model(self, file: IO[bytes]) -> None:
        self._model.write(file, self._write_tensors)
        if any(stream and stream.is_damaged for stream in (self._old_model, self._old_moments)):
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
            old = _read(self._old_model, slot.dtype, mean.shape) if self._old_model else mean
            with np.errstate(all="ignore"):
                is_float = slot.dtype in FLOATS
                file.write(_stored(self._new_values(slot, old, mean, width), slot) if is_float else mean.data)

    def _new_values(self, slot: Slot, old: NDArray[Any], mean: NDArray[Any], width: int) -> NDArray[Any]:
        plan = self._plan
        if slot.name.startswith(CONTROL_PREFIX):
            return np.asarray(old + mean * min(1.0, len(self._means.parts) / plan.fleet_size))
        if self._is_plain or slot.name not in self._parameters:
            return mean
        kept = Slot(slot.name, wide_type(slot.dtype), ())
        if self._old_moments:
            moments = _read(self._old_moments, kept.dtype, (len(mean), self._moment_count))
        else:
            moments = first_moments(plan.step, len(mean))
        change = plan.scale * (mean.astype(np.float64) if self._has_changes else mean - old)
        new: NDArray[Any] = old + movement(plan.step, old, change, moments, width)
        if self._moment_count:
            self._new_moments.write(_stored(moments, kept))
        return new


def _opened(updates: Contributions, url: str) -> tuple[Stream, Header]:
    stream = updates.held.enter_context(updates.open(url))
    return stream, stream.header()


def _read(stream: Stream, dtype: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    fill(stream, stored := np.empty(shape, STORAGE[dtype]))
    return widen(stored, dtype).astype(np.float64)


def _stored(values: NDArray[Any], slot: Slot) -> memoryview:
    stored = narrow(values, slot.dtype)
    if not np.isfinite(widen(stored, slot.dtype)).all():
        raise _OverflowError(f"{slot.name} would overflow {slot.dtype}; lower the learning rates")
    return stored.data
