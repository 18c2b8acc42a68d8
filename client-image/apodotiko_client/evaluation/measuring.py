"""A model's loss and metrics on a whole test set, in bounded memory.

A metric such as F1 is no mean over batches, so `Task.metrics` sees all outputs at once. Where they are too large for
that it sees them in parts, which is still exact for a mean. Any other metric is then absent, and
`name.sampled` is its value on an even sample.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from apodotiko import limits
from apodotiko.actions.action import Product
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.merge import TALLIES_PREFIX, MergeResult
from apodotiko.engine.stopping import VALIDATION_LOSS
from apodotiko.reductions.files import fetched
from apodotiko.reductions.tallies import MergedTallies
from apodotiko.task import Task, overrides
from apodotiko.transport.tensors import MEANS_PREFIX, Arrays, Header
from apodotiko_client.evaluation.named_values import finite_part, named_values, require_room
from apodotiko_client.evaluation.predictions import Predictions, joined
from apodotiko_client.evaluation.tallies import Tallies
from apodotiko_client.evaluation.task_metrics import Counted, TaskMetrics
from apodotiko_client.job import Fetch
from apodotiko_client.model.weights import arrays_of
from apodotiko_client.training.figures import as_number, count_of

_HELD_BYTES = 32 * 2**20
_CURE = "for its exact value, give it in metric_objects()"


def evaluate(
    task: Task, model: nn.Module, batches: Iterable[tuple[Any, int]], shares_tallies: bool = False
) -> Product[EvaluateResult]:
    """`batches` gives each batch with its number of samples. With `shares_tallies`, the result is one of several."""
    tallies, samples = Tallies(task, _HELD_BYTES), 0
    means, outputs = _Means(), _Outputs(task, tallies)
    model.eval()
    with torch.no_grad():
        for batch, size in batches:
            part = Predictions(task.predict(model, batch), size)
            means.add(_loss_of(task, part))
            outputs.add(part)
            samples += size
        if not samples:
            return Product(EvaluateResult())
        no_means, warnings = outputs.finish(samples, shares_tallies)
        means.sums |= outputs.means.sums
        states = tallies.states() if shares_tallies else {}
        computed = tallies.compute()
        values = means.values() | {name: it for own in computed.values() for name, it in own.items()}
        # With no loss, nothing was counted.
        derived = named_values(task.derived_metrics(values)) if "loss" in values else {}
    require_room(values | derived)
    tallied = [name for owner, own in computed.items() if owner not in tallies.unshared for name in own]
    if shares_tallies and overrides(task, "derived_metrics"):
        sums = {name: it for name, it in means.sums.items() if name not in no_means and math.isfinite(it[0])}
        # An infinite total keeps the evaluator from deriving anything from a value that does not add up.
        pairs = {name: sums.get(name, (math.inf, 1)) for name in values if name not in tallied}
        states |= {MEANS_PREFIX + name: torch.tensor([pair], dtype=torch.float64) for name, pair in pairs.items()}
    metrics = finite_part(values | derived)
    result = EvaluateResult(
        samples=samples,
        metrics=metrics,
        not_finite=[name for name in values | derived if name not in metrics],
        no_means=list(dict.fromkeys([*no_means, *(name for own in computed.values() for name in own), *derived])),
        counts_per_sample={name: count / samples for name, (_, count) in means.sums.items() if count != samples},
        tallied=list(dict.fromkeys([*tallied, *derived])) if states else [],
        has_tallies=bool(states),
        curves=None if shares_tallies else tallies.curves(),
    )
    return Product(result, {"tallies": arrays_of(states)} if states else {}, warnings=warnings + tallies.warnings)


def with_validation(
    result: EvaluateResult, task: Task, model: nn.Module, batches: Iterable[tuple[Any, int]]
) -> EvaluateResult:
    """Adds the loss on a validation set to a test set's result. It has its own count, by which clients are weighed."""
    means = _Means()
    model.eval()
    with torch.no_grad():
        for batch, size in batches:
            means.add(_loss_of(task, Predictions(task.predict(model, batch), size)))
    if (loss := means.values().get("loss")) is None:
        return result
    require_room({*result.metrics, *result.not_finite, VALIDATION_LOSS}, VALIDATION_LOSS)
    counts = result.counts_per_sample | {VALIDATION_LOSS: means.sums["loss"][1] / result.samples}
    if math.isfinite(loss):
        return result.model_copy(
            update={"metrics": result.metrics | {VALIDATION_LOSS: loss}, "counts_per_sample": counts}
        )
    return result.model_copy(update={"not_finite": [*result.not_finite, VALIDATION_LOSS], "counts_per_sample": counts})


def merge(task: Task, inputs: list[str], fetch: Fetch) -> Product[MergeResult]:
    """The federation's metrics from the clients' tallies. Their sum is a tally too, for a merge in steps."""
    files = fetched(inputs, TALLIES_PREFIX, fetch, 2 * limits.TALLY_BYTES)
    states = {key: torch.from_numpy(value) for key, value in MergedTallies().reduce(files).items()}
    warnings = [f"the tallies of {files.parts[id].client} cannot be used: {why}" for id, why in files.rejected.items()]
    _, merged, tallies = computed_from(task, states)
    result = MergeResult(metrics=finite_part(merged), is_whole=not files.rejected, curves=tallies.curves())
    return Product(result, {"tallies": arrays_of(states)}, warnings=warnings + tallies.warnings)


def without_curves(product: Product[Any]) -> Product[Any]:
    """Only the published model's are drawn, so a round's would just swell its record."""
    return replace(product, result=product.result and product.result.model_copy(update={"curves": None}))


def computed_from(task: Task, states: dict[str, torch.Tensor]) -> tuple[dict[str, float], dict[str, float], Tallies]:
    """The means, the values of the metric objects with what derives from both, and those objects."""
    tallies = Tallies(task, _HELD_BYTES)
    sums = {
        key.removeprefix(MEANS_PREFIX): it[0].tolist() for key, it in states.items() if key.startswith(MEANS_PREFIX)
    }
    means = finite_part({name: total / count for name, (total, count) in sums.items() if count > 0})
    with torch.no_grad():
        tallies.adopt(states)
        merged = {name: it for own in tallies.compute().values() for name, it in own.items()}
        with suppress(KeyError):  # Sites have withheld what it needs, so it is shown by client.
            merged |= named_values(task.derived_metrics(dict.fromkeys(sums, math.nan) | means | merged))
    require_room(merged)
    return means, merged, tallies


def summable_tallies(task: Task, measured: Arrays | None = None) -> Arrays:
    """In shapes that no data has changed. The metadata names those that `measured` lacks, or has in another shape."""
    blank = arrays_of(Tallies(task, _HELD_BYTES).blank_sums())
    given = set(measured.header.slots) if measured else set()
    header = Header(blank.header.slots, {slot.name: "" for slot in blank.header.slots if slot not in given})
    return Arrays(header, lambda slot: (measured if measured and slot in given else blank).values(slot))


def _loss_of(task: Task, batch: Predictions) -> Counted:
    """Batch by batch, as in training: a loss may compare the samples of a batch with each other."""
    output, target = batch.pair
    loss = as_number("loss", task.loss(output, target))
    return {"loss": (loss, count_of(task, ["loss"], output, target, batch.samples)["loss"])}


class _Means:
    def __init__(self) -> None:
        self.sums: dict[str, tuple[float, float]] = {}
        """For each name, the sum of its values times their counts, and the sum of the counts."""

    def add(self, values: Counted) -> None:
        for name, (value, count) in values.items():
            if count:
                total, counted = self.sums.get(name, (0.0, 0.0))
                self.sums[name] = total + value * count, counted + count

    def values(self) -> dict[str, float]:
        return {name: total / count for name, (total, count) in self.sums.items()}


class _Outputs:
    """Holds batches' outputs until the test set ends, or memory does, or one has another shape."""

    def __init__(self, task: Task, tallies: Tallies) -> None:
        self._metrics, self._tallies, self.means = TaskMetrics(task, _HELD_BYTES), tallies, _Means()
        self._has_own_metrics = type(task).metrics is not Task.metrics
        self._held: list[Predictions] = []
        self._held_bytes, self._form, self._parts = 0, None, 0
        # Of earlier parts, every row is in the sample with the same chance.
        self._sample: Predictions | None = None
        self._chance, self._is_even, self._dice = 1.0, True, torch.Generator().manual_seed(0)

    def add(self, batch: Predictions) -> None:
        form = batch.form
        if self._held and (form is None or form != self._form or self._held_bytes + batch.bytes > _HELD_BYTES):
            self._keep_sample(self._measure())
        # A copy, since a view would keep all of its base alive, and a loader or a model may use a tensor again.
        self._held.append(batch.copy() if form else batch)
        self._held_bytes, self._form = self._held_bytes + batch.bytes, form

    def finish(self, samples: int, is_one_of_several: bool) -> tuple[list[str], list[str]]:
        """Gives the metrics that are no means, and warnings."""
        last, sums = self._measure(), self.means.sums
        if not self._has_own_metrics:
            return [], []
        if self._parts == 1:
            return self._metrics.no_means(last, list(sums)) if is_one_of_several else [], []
        self._keep_sample(last)
        odd = self._metrics.no_means(self._sample, list(sums))
        for name in odd:
            del sums[name]
        if not (odd and self._is_even and self._sample):
            return [], [f"{name} is absent: it is no mean, and the outputs cannot be joined; {_CURE}" for name in odd]
        sampled = {f"{name}.sampled": it for name, (it, _) in self._metrics.of(self._sample).items() if name in odd}
        sums |= {name: (value * samples, samples) for name, value in sampled.items()}
        return list(sampled), [f"{name} is absent: it is no mean, and the outputs are large; {_CURE}" for name in odd]

    def _measure(self) -> Predictions:
        part, self._held, self._held_bytes = joined(self._held), [], 0
        self._parts += 1
        self._tallies.update(*part.pair)
        self.means.add(self._metrics.of(part))
        return part

    def _keep_sample(self, part: Predictions) -> None:
        if not self._has_own_metrics:
            return
        if part.form is None or (self._sample and self._sample.form != part.form):
            self._is_even = False
            return
        self._sample = joined([*([self._sample] if self._sample else []), self._thinned(part, self._chance)])
        while self._sample.bytes > _HELD_BYTES:
            self._sample, self._chance = self._thinned(self._sample, 0.75), 0.75 * self._chance

    def _thinned(self, part: Predictions, chance: float) -> Predictions:
        return part.select(torch.rand(part.rows, generator=self._dice, device="cpu") < chance)
