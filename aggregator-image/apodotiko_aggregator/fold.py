"""One fold, from the plan to the stored model and outcome.

Nothing holds a whole model: the updates, the old model and the moments are read as streams, a stretch at a time, and
the result goes to a temporary file. A bad update shows only on the way, so such a pass is thrown away and done again
without it. That costs a clean fold nothing.
"""

import shutil
import tempfile
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import ApodotikoError, explain
from apodotiko.reductions.plan import FoldOutcome, FoldPlan, parameter_names, wide_type
from apodotiko.secure.helper_calls import ask_helper
from apodotiko.secure.masked import HelperAwayError, Masking, Unmask
from apodotiko.transport.download import Download
from apodotiko.transport.tensors import CONTROL_PREFIX, FLOATS, STORAGE, Header, Slot, Writable, fill, narrow, widen
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.groups import Groups
from apodotiko_aggregator.guards import guarded
from apodotiko_aggregator.mean import weighted_mean, with_bases
from apodotiko_aggregator.server_steps import MOMENT_COUNTS, first_moments, movement, stretch
from apodotiko_aggregator.stretches import Means, SpoiledError
from apodotiko_aggregator.updates import Updates


def run_fold(plan: FoldPlan, files: bool = False, own_helper: Unmask | None = None) -> FoldOutcome:
    """The outcome is stored last, so whoever finds it also finds the model."""
    transfer = Transfer(plan.ca, files)
    try:
        outcome = _fold_groups(plan, plan.masking, transfer, own_helper) if plan.masking else fold(plan, transfer)
        transfer.create(plan.outcome_out_url, lambda file: file.write(outcome.encode()))
    except ApodotikoError as error:
        return FoldOutcome(error=explain(error))
    return outcome


def fold(plan: FoldPlan, transfer: Transfer) -> FoldOutcome:
    with closing(transfer.open(plan.model_url)) as stream:
        model = stream.header()
    is_remote = not plan.model_url.startswith("file:")
    updates = Updates(transfer, model, plan.encoding, is_remote)
    combine = guarded(updates, plan.parts, plan.guard) if plan.guard else weighted_mean
    while parts := updates.accepted(plan.parts):
        with suppress(SpoiledError), ExitStack() as stack:
            means = Means(combine(updates, parts, stack), updates, parts)
            if plan.base_urls:
                models = Updates(transfer, model, "weights", is_remote)
                means = Means(with_bases(means, models, plan.base_urls, parts, stack), updates, parts)
            _store(plan, _Writer(plan, model, means, len(parts), transfer, stack), transfer)
            break
    return FoldOutcome(dict(sorted(updates.rejected.items())))


def _fold_groups(plan: FoldPlan, masking: Masking, transfer: Transfer, own_helper: Unmask | None) -> FoldOutcome:
    with ExitStack() as stack:
        model = _opened(transfer, plan.model_url, stack)[1]
    groups = Groups(
        masking, model, transfer, own_helper or partial(ask_helper, masking.helper_url or "", masking.helper_ca)
    )
    try:
        groups.add_all(plan.parts)
    except HelperAwayError as error:  # This outcome is stored, since a Job's exit could not tell it from a failure.
        return FoldOutcome(error=explain(error), is_helper_away=True)
    if parts := groups.summed:
        models = Updates(transfer, model, "weights", not plan.model_url.startswith("file:"))
        with ExitStack() as stack:
            means = Means(groups.means(), models, [])
            if plan.base_urls:
                means = Means(with_bases(means, models, plan.base_urls, parts, stack), models, [])
            _store(plan, _Writer(plan, model, means, len(parts), transfer, stack), transfer)
    settled = groups.rejected.keys() | {part.id for part in parts}
    deferred = [part.id for part in plan.parts if part.id not in settled]
    return FoldOutcome(dict(sorted(groups.rejected.items())), deferred=deferred, cut=groups.cut)


def _store(plan: FoldPlan, writer: "_Writer", transfer: Transfer) -> None:
    created = transfer.create(plan.model_out_url, writer.write_model)
    if created and (url := plan.moments_out_url):
        created = transfer.create(url, writer.write_moments)
    if not created:
        raise ApodotikoError("an earlier try at this fold left its output behind")


class _OverflowError(ApodotikoError):
    """A new value does not fit its type."""


class _Writer:
    """Streams the means, the old model and its moments in, and the new ones out."""

    def __init__(
        self, plan: FoldPlan, model: Header, means: Means, accepted: int, transfer: Transfer, stack: ExitStack
    ) -> None:
        self._plan, self._model, self._means, self._accepted = plan, model, means, accepted
        self._parameters, self._moment_count = parameter_names(model), MOMENT_COUNTS[plan.step.name]
        self._has_changes = plan.encoding != "weights" and not plan.base_urls
        self._is_plain = not self._has_changes and not self._moment_count and plan.scale * plan.step.learning_rate == 1
        has_controls = any(slot.name.startswith(CONTROL_PREFIX) for slot in model.slots)
        self._old_model = _opened(transfer, plan.model_url, stack)[0] if has_controls or not self._is_plain else None
        self._old_moments = None
        if plan.moments_url:
            stream, moments = _opened(transfer, plan.moments_url, stack)
            # A strategy may have changed its kind of step, and moments of another kind mean nothing to this one.
            if all(slot.shape[-1] == self._moment_count for slot in moments.slots):
                self._old_moments = stream
        self._new_moments = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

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
            return np.asarray(old + mean * min(1.0, self._accepted / plan.fleet_size))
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


def _opened(transfer: Transfer, url: str, stack: ExitStack) -> tuple[Download, Header]:
    stream = stack.enter_context(closing(transfer.open(url)))
    return stream, stream.header()


def _read(stream: Download, dtype: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    fill(stream, stored := np.empty(shape, STORAGE[dtype]))
    return widen(stored, dtype).astype(np.float64)


def _stored(values: NDArray[Any], slot: Slot) -> memoryview:
    stored = narrow(values, slot.dtype)
    if not np.isfinite(widen(stored, slot.dtype)).all():
        raise _OverflowError(f"{slot.name} would overflow {slot.dtype}; lower the learning rates")
    return stored.data
