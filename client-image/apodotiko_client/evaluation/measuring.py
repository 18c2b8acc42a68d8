"""A model's loss and metrics on a whole test set, in bounded memory.

A metric such as F1 is no mean over batches, so `Task.metrics` sees all outputs at once. Where they are too large for
that it sees them in parts, which is still exact for a mean. Any other metric is then estimated on an even sample.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from apodotiko import limits
from apodotiko.actions.action import Product
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.merge import TALLIES_PREFIX, MergeResult
from apodotiko.engine.stopping import VALIDATION_LOSS
from apodotiko.errors import InputError
from apodotiko.reductions.files import fetched
from apodotiko.reductions.tallies import MergedTallies
from apodotiko.task import Task
from apodotiko.transport.tensors import MEANS_PREFIX
from apodotiko_client.evaluation.tallies import Tallies
from apodotiko_client.job import Fetch
from apodotiko_client.model.weights import arrays_of
from apodotiko_client.training.figures import as_number, count_of, finite

_HELD_BYTES = 32 * 2**20
_CURE = "for its exact value, give it in metric_objects()"


def evaluate(
    task: Task, model: nn.Module, batches: Iterable[tuple[Any, int]], shares_tallies: bool = False
) -> Product[EvaluateResult]:
    """`batches` gives each batch with its number of samples."""
    tallies, samples = Tallies(task.metric_objects(), _HELD_BYTES), 0
    means, outputs = _Means(task), _Outputs(task, tallies)
    model.eval()
    with torch.no_grad():
        for batch, size in batches:
            output, target = task.predict(model, batch)
            # Batch by batch, as in training: a loss may compare the samples of a batch with each other.
            means.add({"loss": task.loss(output, target)}, _Predictions((output, target), size))
            outputs.add(_Predictions((output, target), size))
            samples += size
        if not samples:
            return Product(EvaluateResult())
        warnings = outputs.finish(samples)
        means.sums |= outputs.means.sums
        states = tallies.states() if shares_tallies else {}
        metrics, tallied = _all_metrics(task, means.values(), tallies)
    if shares_tallies and type(task).derived_metrics is not Task.derived_metrics:
        sums = {name: (it * samples, samples) for name, it in metrics.items() if name not in tallied} | means.sums
        states |= {MEANS_PREFIX + name: torch.tensor([pair], dtype=torch.float64) for name, pair in sums.items()}
    result = EvaluateResult(
        samples=samples,
        metrics=metrics,
        counts_per_sample={
            name: n / samples for name, (_, n) in means.sums.items() if name in metrics and n != samples
        },
        tallied=tallied if states else [],
        has_tallies=bool(states),
    )
    return Product(result, {"tallies": arrays_of(states)} if states else {}, warnings=warnings + tallies.warnings)


def with_validation(
    result: EvaluateResult, task: Task, model: nn.Module, batches: Iterable[tuple[Any, int]]
) -> EvaluateResult:
    """Adds the loss on a validation set to a test set's result. It has its own count, by which clients are weighed."""
    means = _Means(task)
    model.eval()
    with torch.no_grad():
        for batch, size in batches:
            output, target = task.predict(model, batch)
            means.add({"loss": task.loss(output, target)}, _Predictions((output, target), size))
    if (loss := means.values().get("loss")) is None:
        return result
    if len({*result.metrics, *result.tallied, VALIDATION_LOSS}) > limits.METRICS:
        raise InputError(f"a task reports at most {limits.METRICS} metrics, and {VALIDATION_LOSS} is one of them")
    counts = result.counts_per_sample | {VALIDATION_LOSS: means.sums["loss"][1] / result.samples}
    added = {"metrics": result.metrics | {VALIDATION_LOSS: loss}, "counts_per_sample": counts}
    return result.model_copy(update=added)


def merge(task: Task, inputs: list[str], fetch: Fetch) -> Product[MergeResult]:
    """The federation's metrics from the clients' tallies. Their sum is a tally too, for a merge in steps."""
    tallies = Tallies(task.metric_objects(), _HELD_BYTES)
    files = fetched(inputs, TALLIES_PREFIX, fetch, 2 * limits.TALLY_BYTES)
    states = {key: torch.from_numpy(value) for key, value in MergedTallies().reduce(files).items()}
    tallies.warnings += [
        f"the tallies of {files.parts[id].client} were left out: {why}" for id, why in files.rejected.items()
    ]
    sums = {
        key.removeprefix(MEANS_PREFIX): it[0].tolist() for key, it in states.items() if key.startswith(MEANS_PREFIX)
    }
    means = finite({name: total / count for name, (total, count) in sums.items() if count > 0})
    with torch.no_grad():
        tallies.adopt(states)
        metrics, tallied = _all_metrics(task, means, tallies) if states else ({}, [])
    merged = {name: metrics[name] for name in tallied if name in metrics}
    return Product(MergeResult(metrics=merged), {"tallies": arrays_of(states)}, warnings=tallies.warnings)


def _all_metrics(task: Task, means: dict[str, float], tallies: Tallies) -> tuple[dict[str, float], list[str]]:
    """Those that are finite, and the names whose value over several clients comes from their tallies."""
    computed = tallies.compute()
    metrics = means | finite({name: value for values in computed.values() for name, value in values.items()})
    try:
        derived = task.derived_metrics(metrics)
    except KeyError:
        if "loss" in means:
            raise
        derived = {}  # The model is broken, or nothing was counted.
    tallied = [name for owner, values in computed.items() if owner not in tallies.unshared for name in values]
    names = {*metrics, *derived, *tallied}
    if len(names) > limits.METRICS or not all(isinstance(name, str) and len(name) <= 63 for name in names):
        raise InputError(f"a task reports at most {limits.METRICS} metrics, with names of at most 63 characters")
    return metrics | finite(derived), list(dict.fromkeys([*tallied, *derived]))


@dataclass(frozen=True)
class _Predictions:
    """Some samples' `(output, target)`."""

    pair: Any
    samples: float

    @property
    def bytes(self) -> int:
        return sum(it.nbytes for it in _leaves(self.pair) if isinstance(it, Tensor))

    @property
    def rows(self) -> int:
        return len(_leaves(self.pair)[0])

    @property
    def form(self) -> Any:
        """Equal for parts that can be joined. None unless all of it is tensors with the same number of rows."""
        tensors = _leaves(self.pair)
        if not all(isinstance(it, Tensor) and it.ndim for it in tensors) or len(set(map(len, tensors))) != 1:
            return None
        return _mapped(lambda it: (it.shape[1:], it.dtype), self.pair)

    def select(self, rows: Any) -> "_Predictions":
        pair = _mapped(lambda it: it[rows], self.pair)
        return _Predictions(pair, self.samples * len(_leaves(pair)[0]) / max(1, self.rows))


def _joined(parts: list[_Predictions]) -> _Predictions:
    if len(parts) == 1:
        return parts[0]
    return _Predictions(
        _mapped(lambda *each: torch.cat(each), *(it.pair for it in parts)), sum(it.samples for it in parts)
    )


def _leaves(value: Any) -> list[Any]:
    if type(value) in (tuple, list, dict):
        return [leaf for item in (value.values() if isinstance(value, dict) else value) for leaf in _leaves(item)]
    return [] if value is None else [value]


def _mapped(change: Callable[..., Any], first: Any, *others: Any) -> Any:
    if isinstance(first, dict):
        return {key: _mapped(change, item, *(it[key] for it in others)) for key, item in first.items()}
    if isinstance(first, tuple | list):
        return type(first)(_mapped(change, *items) for items in zip(first, *others, strict=True))
    return None if first is None else change(first, *others)


class _Means:
    def __init__(self, task: Task) -> None:
        self._task = task
        self.sums: dict[str, tuple[float, float]] = {}
        """For each name, the sum of its values times their counts, and the sum of the counts."""

    def add(self, values: Mapping[str, Any] | None, part: _Predictions) -> None:
        values, (output, target) = values or {}, part.pair
        for name, count in count_of(self._task, values, output, target, part.samples).items():
            number = as_number(name, values[name])
            # A NaN loss means a broken model; a NaN metric, such as a precision, only that this part cannot say.
            if count and (name == "loss" or not math.isnan(number)):
                total, counted = self.sums.get(name, (0.0, 0.0))
                self.sums[name] = total + number * count, counted + count

    def values(self) -> dict[str, float]:
        return {name: total / count for name, (total, count) in self.sums.items() if math.isfinite(total)}


class _Outputs:
    """Holds batches' outputs until the test set ends, or memory does, or one has another shape."""

    def __init__(self, task: Task, tallies: Tallies) -> None:
        self._task, self._tallies, self.means = task, tallies, _Means(task)
        self._held: list[_Predictions] = []
        self._held_bytes, self._form, self._parts = 0, None, 0
        # Of earlier parts, every row is in the sample with the same chance.
        self._sample: _Predictions | None = None
        self._chance, self._is_even, self._dice = 1.0, True, torch.Generator().manual_seed(0)

    def add(self, batch: _Predictions) -> None:
        form = batch.form
        if self._held and (form is None or form != self._form or self._held_bytes + batch.bytes > _HELD_BYTES):
            self._keep_sample(self._measure())
        # A copy, since a view would keep all of its base alive, and a loader or a model may use a tensor again.
        self._held.append(_Predictions(_mapped(torch.clone, batch.pair), batch.samples) if form else batch)
        self._held_bytes, self._form = self._held_bytes + batch.bytes, form

    def finish(self, samples: int) -> list[str]:
        """Gives warnings."""
        last = self._measure()
        if self._parts == 1 or type(self._task).metrics is Task.metrics:
            return []
        self._keep_sample(last)
        if self._sample is None or self._sample.rows < 2:
            return []
        odd = self._no_means(self._sample)
        if not self._is_even:
            return [f"{name} is a mean over batches, whose outputs differ in shape; {_CURE}" for name in odd]
        self.means.sums |= {name: (value * samples, samples) for name, value in odd.items()}
        return [f"{name} is estimated on a sample, since the test set's outputs are large; {_CURE}" for name in odd]

    def _measure(self) -> _Predictions:
        part, self._held, self._held_bytes = _joined(self._held), [], 0
        self._parts += 1
        self._tallies.update(*part.pair)
        self.means.add(self._task.metrics(*part.pair), part)
        return part

    def _keep_sample(self, part: _Predictions) -> None:
        if type(self._task).metrics is Task.metrics:
            return
        if part.form is None or (self._sample and self._sample.form != part.form):
            self._is_even = False
            return
        self._sample = _joined([*([self._sample] if self._sample else []), self._thinned(part, self._chance)])
        while self._sample.bytes > _HELD_BYTES:
            self._sample, self._chance = self._thinned(self._sample, 0.75), 0.75 * self._chance

    def _thinned(self, part: _Predictions, chance: float) -> _Predictions:
        return part.select(torch.rand(part.rows, generator=self._dice, device="cpu") < chance)

    def _no_means(self, part: _Predictions) -> dict[str, float]:
        """The metrics whose value on the part is not the mean of their values on its halves."""
        halves = _Means(self._task)
        for half in part.select(slice(part.rows // 2)), part.select(slice(part.rows // 2, None)):
            halves.add(self._task.metrics(*half.pair), half)
        whole, mean = finite(self._task.metrics(*part.pair) or {}), halves.values()
        return {name: it for name, it in whole.items() if not math.isclose(it, mean.get(name, math.inf), rel_tol=1e-5)}
