"""A task's metric objects, and their states in a form that clients can add up: tallies.

The federation's AUC or F1 is not the mean of its clients', but it is a function of their summed counts. Only states of
a fixed size travel. One that lists predictions is a site's data: a curve's is turned into a histogram, and any other
stays where it is. torchmetrics is never imported here, since that takes seconds and few tasks need it.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from apodotiko import limits
from apodotiko.actions.curves import Curves
from apodotiko.errors import InputError
from apodotiko.task import Task
from apodotiko.tasks.prediction import Drawable
from apodotiko_client.evaluation.named_values import named_values
from apodotiko_client.evaluation.scores import scores_for
from apodotiko_client.hardware import devices

# Even in probability for a model that is unsure, and even in log-odds for one that is confident.
_THRESHOLDS = torch.cat([torch.linspace(0, 1, 513), torch.linspace(-12, 12, 512).sigmoid()]).sort().values
_RULES = {"dim_zero_sum": "sum", "dim_zero_max": "max", "dim_zero_min": "min", None: "stack"}
_HISTOGRAM = ".histogram"  # No buffer of a task's can have a dot in its name.


class Tallies:
    """A tally's key is `RULE/OBJECT/PATH`. Its first dimension is the one along which the rule combines clients."""

    def __init__(self, task: Task, held_bytes: int) -> None:
        self._objects: dict[str, Any] = dict(task.metric_objects().items())
        for name, metric in self._objects.items():
            if not (isinstance(metric, nn.Module) and hasattr(metric, "update") and hasattr(metric, "compute")):
                kind = type(metric).__name__
                raise InputError(f"the task's metric object {name} is a {kind}, not a torchmetrics Metric or its like")
            if callable(reset := getattr(metric, "reset", None)):
                reset()
            metric.to(devices.device())
        self._task, self._held_bytes = task, held_bytes
        self._histograms: dict[nn.Module, Tensor] = {}
        self.unshared: set[str] = set()
        """The objects whose states cannot travel: they list predictions, cannot be added up or are too large."""
        self.warnings: list[str] = []

    def update(self, output: Any, target: Any) -> None:
        for name, metric in self._objects.items():
            metric.update(scores_for(self._task, metric, output, target), target)
            for module in metric.modules():
                listed = sum(it.nbytes for state in _lists(module) for it in state if isinstance(it, Tensor))
                if listed > self._held_bytes and not _is_exact_curve(module):
                    size = f"{self._held_bytes // 2**20} MiB"
                    raise InputError(f"the metric {name} keeps every prediction, and has passed {size}; use less data")
                if listed > self._held_bytes:
                    self._bin(module)

    def states(self) -> dict[str, Tensor]:
        tallies: dict[str, Tensor] = {}
        for name, metric in self._objects.items():
            own = {}
            for key, module, state in _states(name, metric):
                if state == _HISTOGRAM:
                    self._bin(module)
                value = self._histograms[module] if state == _HISTOGRAM else getattr(module, state)
                if key.startswith("/") or isinstance(value, list):
                    self.unshared.add(name)
                else:
                    own[key] = _wide(torch.as_tensor(value))[None]
            if not own or sum(it.nbytes for it in (tallies | own).values()) > limits.TALLY_BYTES:
                self.unshared.add(name)
            if name not in self.unshared:
                tallies |= own
        return tallies

    def blank_sums(self) -> dict[str, Tensor]:
        """Before any update: zeros for the states of the objects that have only sums."""
        tallies: dict[str, Tensor] = {}
        for name, metric in self._objects.items():
            own = {key: _first_value(module, state) for key, module, state in _states(name, metric)}
            if all(key.startswith("sum/") and not isinstance(it, list) for key, it in own.items()):
                zeros = {key: torch.zeros_like(_wide(torch.as_tensor(it)))[None] for key, it in own.items()}
                tallies |= zeros if sum(it.nbytes for it in (tallies | zeros).values()) <= limits.TALLY_BYTES else {}
        return tallies

    def adopt(self, merged: Mapping[str, Tensor]) -> None:
        """Gives each object the merged states, and drops those that have none."""
        for name, metric in list(self._objects.items()):
            states = list(_states(name, metric.cpu()))
            if not states or any(key not in merged for key, _, _ in states):
                del self._objects[name]
                self.unshared.add(name)
                continue
            for key, module, state in states:
                if state == _HISTOGRAM:
                    self._histograms[module] = merged[key][0]
                else:
                    setattr(module, state, merged[key] if key.startswith("stack/") else merged[key][0])
            for module in metric.modules():
                if hasattr(module, "_update_count"):
                    module._update_count = 1

    def compute(self) -> dict[str, dict[str, float]]:
        """For each object, its values by name. No object can be updated after this."""
        computed = {}
        for name, metric in self._objects.items():
            curves = [module for module in metric.modules() if module in self._histograms]
            for module in curves:
                self._bin(module)
                _become_binned(module, self._histograms[module])
            # A site that has seen one class has no AUC of its own, though its counts add to the federation's.
            is_defined = all((self._histograms[it].sum(2) > 0).all(0).any() for it in curves)
            try:
                with nullcontext() if is_defined else warnings.catch_warnings(action="ignore"):
                    value = metric.compute()
            except ValueError as error:  # As R² does at a client with a single sample.
                self.warnings.append(f"{name} has no value on some held-out set: {error}")
                value = None
            values = named_values(value if isinstance(value, Mapping) else {name: value})
            computed[name] = values if is_defined else dict.fromkeys(values, math.nan)
        return computed

    def curves(self) -> Curves | None:
        """Of a built-in task's metric objects."""
        drawn = (it.curves() for it in self._objects.values() if isinstance(it, Drawable))
        return next(filter(None, drawn), None)

    def _bin(self, curve: Any) -> None:
        """Moves the predictions that a curve has listed into counts by truth, class and score."""
        if not curve.preds:
            return
        scores, target = torch.cat(curve.preds).float().cpu(), torch.cat(curve.target).cpu()
        curve.preds, curve.target = [], []
        if scores.ndim > target.ndim:
            target = (target[:, None] == torch.arange(scores.shape[1])).long()
        columns = scores.shape[1] if scores.ndim > 1 else 1
        scores, target = scores.reshape(-1, columns), target.reshape(-1, columns).long()
        bins = (torch.bucketize(scores, _THRESHOLDS, right=True) - 1).clamp(min=0)
        cells = (target * columns + torch.arange(columns)) * len(_THRESHOLDS) + bins
        is_counted = ((target == 0) | (target == 1)) & ~scores.isnan()
        counts = torch.bincount(cells[is_counted], minlength=2 * columns * len(_THRESHOLDS))
        self._histograms[curve] = self._histograms.get(curve, 0) + counts.reshape(2, columns, -1)


def _states(name: str, metric: nn.Module) -> Iterator[tuple[str, Any, str]]:
    """Each state's key, module and attribute. The key of one that no rule combines starts with a slash."""
    for path, module in metric.named_modules():
        rules = dict.fromkeys(dict(module.named_buffers(recurse=False)), "sum")
        if _is_exact_curve(module):
            rules = {_HISTOGRAM: "sum"}
        elif reductions := getattr(module, "_reductions", None):
            rules = {state: _RULES.get(it and getattr(it, "__name__", ""), "") for state, it in reductions.items()}
        elif hasattr(module, "_reductions"):
            rules = {}  # A torchmetrics object's buffers are its settings.
        yield from ((f"{rule}/{name}/{path}.{state}", module, state) for state, rule in rules.items())


def _first_value(module: Any, state: str) -> Any:
    if state != _HISTOGRAM:
        return getattr(module, state)
    columns = getattr(module, "num_classes", None) or getattr(module, "num_labels", 1)
    return torch.zeros(2, columns, len(_THRESHOLDS), dtype=torch.int64)


def _lists(module: nn.Module) -> list[list[Any]]:
    states = (getattr(module, state) for state in getattr(module, "_reductions", ()))
    return [state for state in states if isinstance(state, list)]


def _is_exact_curve(module: nn.Module) -> bool:
    is_curve = any(kind.__name__.endswith("PrecisionRecallCurve") for kind in type(module).__mro__)
    return is_curve and isinstance(getattr(module, "preds", None), list)


def _become_binned(curve: Any, histogram: Tensor) -> None:
    """As if it had been made with `thresholds`: a confusion matrix for each threshold and class."""
    at_least = histogram.flip(2).cumsum(2).flip(2)
    matrices = torch.stack([at_least[..., :1] - at_least, at_least], dim=-1).permute(2, 1, 0, 3)
    curve.thresholds, curve.confmat = _THRESHOLDS, matrices[:, 0] if histogram.shape[1] == 1 else matrices


def _wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float64 if tensor.is_floating_point() else torch.int64)
