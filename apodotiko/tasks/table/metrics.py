"""Metrics that are no means. Their buffers are sums, so the clients' add up to the federation's."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from apodotiko.actions.curves import Curves
from apodotiko.tasks.prediction import Drawable
from apodotiko.wilson import wilson_interval

Counts = NDArray[np.float64]
_SCORE_BINS = 4096
_FEWEST_BINS = 64
_SUREST_LOG_ODDS = 30.0
_NORMAL_95 = 1.959964
_ROC_POINTS, _LEAST_CALIBRATED_ROWS = 101, 20


def interval_of_share(share: float, error: float) -> tuple[float, float] | None:
    """95%. It is even in the log-odds, and so stays between 0 and 1."""
    if not (0 < share < 1 and 0 < error < math.inf):
        return None
    odds, factor = share / (1 - share), math.exp(min(100, _NORMAL_95 * error / (share * (1 - share))))
    return odds / (odds + factor), odds / (odds + 1 / factor)


class LabelMetrics(Drawable):
    counts: Tensor
    """For each label: the rows that have it, that were given it, and both."""
    histogram: Tensor
    """Rows by whether they have a label, that label, and the bin of its score."""

    def __init__(
        self, labels: int, positive: int, commonest: int | None, odds: float = 1.0, has_interval: bool = True
    ) -> None:
        """`commonest` is the label of most training rows. Where that is not known, the test set's stands in.

        The odds of the positive label are those of its score times `odds`. An interval needs independent rows.
        """
        super().__init__()
        self._odds, self._has_interval = odds, has_interval
        self._judged, self._commonest = [positive] if labels == 2 else list(range(labels)), commonest
        bins = max(_FEWEST_BINS, _SCORE_BINS // len(self._judged))
        self.register_buffer("counts", torch.zeros(3, labels, dtype=torch.int64))
        self.register_buffer("histogram", torch.zeros(2, len(self._judged), bins, dtype=torch.int64))

    def update(self, output: Tensor, target: Tensor) -> None:
        answers, (_, judged, bins) = output.argmax(dim=1), self.histogram.shape
        for row, labels in enumerate((target, answers, target[answers == target])):
            self.counts[row] += labels.bincount(minlength=output.shape[1])
        log_odds = output.double().softmax(dim=1)[:, self._judged].logit().nan_to_num(0)
        # The bins are narrowest around even odds, where an unsure model has all of its scores.
        spread = (4 * log_odds.clamp(-_SUREST_LOG_ODDS, _SUREST_LOG_ODDS)).asinh() / math.asinh(4 * _SUREST_LOG_ODDS)
        has_label = target[:, None] == torch.tensor(self._judged, device=target.device)
        curves = has_label * judged + torch.arange(judged, device=target.device)
        cells = curves * bins + ((spread + 1) / 2 * (bins - 1)).round().long()
        self.histogram += cells.flatten().bincount(minlength=self.histogram.numel()).view_as(self.histogram)

    def compute(self) -> dict[str, float]:
        """With more than two labels, recall, precision and AUC are means over the labels."""
        having, given, right = self.counts.double()
        without, within = self.histogram.double()
        pairs_in_order = (within * (without.cumsum(dim=1) - without / 2)).sum(dim=1)
        majority = having.max() if self._commonest is None else having[self._commonest]
        return {
            "balanced_accuracy": float((right / having).nanmean()) if having.count_nonzero() > 1 else math.nan,
            "recall": float((right / having)[self._judged].nanmean()),
            "precision": float((right / given)[self._judged].nanmean()),
            "auc": float((pairs_in_order / within.sum(dim=1) / without.sum(dim=1)).nanmean()),
            "majority_baseline": float(majority / having.sum()),
        }

    def curves(self) -> Curves:
        if self.counts.shape[1] > 2:
            rows, right = max(1, int(self.counts[0].sum())), int(self.counts[2].sum())
            return Curves(
                metric="accuracy", interval=wilson_interval(right / rows, rows) if self._has_interval else None
            )
        without, within = self.histogram[:, 0].cpu().numpy().astype(np.float64)
        if not (without.any() and within.any()):
            return Curves(metric="auc")
        interval = _interval_of_auc(without, within) if self._has_interval else None
        return Curves(
            metric="auc", interval=interval, roc=_roc(without, within), calibration=self._calibration(without, within)
        )

    def _calibration(self, without: Counts, within: Counts) -> list[tuple[float, float, int]]:
        """In tenths of the rows, or in fewer parts if they are few."""
        odds = self._odds * np.exp(np.sinh(np.linspace(-1, 1, len(within)) * math.asinh(4 * _SUREST_LOG_ODDS)) / 4)
        rows = without + within
        parts = int(np.clip(rows.sum() // _LEAST_CALIBRATED_ROWS, 1, 10))
        places = np.minimum(parts - 1, (rows.cumsum() - rows / 2) / rows.sum() * parts).astype(int)
        expected, found, counts = (np.bincount(places, it) for it in (rows * odds / (1 + odds), within, rows))
        return [(e / n, f / n, int(n)) for e, f, n in zip(expected, found, counts, strict=True) if n]


def _interval_of_auc(without: Counts, within: Counts) -> tuple[float, float] | None:
    """DeLong's."""
    below, above = (without.cumsum() - without / 2) / without.sum(), 1 - (within.cumsum() - within / 2) / within.sum()
    auc, pairs = float(below @ within / within.sum()), ((within, below), (without, above))
    if min(within.sum(), without.sum()) < 2:
        return None
    return interval_of_share(auc, math.sqrt(sum(n @ (it - auc) ** 2 / n.sum() / (n.sum() - 1) for n, it in pairs)))


def _roc(without: Counts, within: Counts) -> list[tuple[float, float]]:
    wrong, right = (np.append(0, it[::-1].cumsum()) / it.sum() for it in (without, within))
    places = np.unique(np.searchsorted(wrong + right, np.linspace(0, 2, _ROC_POINTS)).clip(max=len(wrong) - 1))
    return [(round(wrong[at], 4), round(right[at], 4)) for at in places]


class ValueMetrics(nn.Module):
    sums: Tensor
    """Of rows, of the standardised targets, of their squares and of the squared errors."""

    def __init__(self, deviation: float) -> None:
        super().__init__()
        self._deviation = deviation
        self.register_buffer("sums", torch.zeros(4, dtype=torch.float64))

    def update(self, output: Tensor, target: Tensor) -> None:
        values = target.double()
        self.sums += torch.stack([torch.ones_like(values), values, values**2, (output[:, 0] - values) ** 2]).sum(dim=1)

    def compute(self) -> dict[str, float]:
        mean, square, error = (self.sums[1:] / self.sums[0]).tolist()
        variance = square - mean**2
        return {
            "rmse": math.sqrt(error) * self._deviation,
            "r2": 1 - error / variance if variance > 1e-12 * square else math.nan,
        }


class ExplainedShare(Drawable):
    """The interval of R². It has its own tallies, so that if a mask cannot carry their powers, only it is lost."""

    products: Tensor
    """Summed over rows, of each pair among 1, the standardised target, its square and the squared error."""

    def __init__(self, has_interval: bool = True) -> None:
        super().__init__()
        self._has_interval = has_interval
        self.register_buffer("products", torch.zeros(4, 4, dtype=torch.float64))

    def update(self, output: Tensor, target: Tensor) -> None:
        values = target.double()
        parts = torch.stack([torch.ones_like(values), values, values**2, (output[:, 0] - values) ** 2])
        self.products += parts @ parts.T

    def compute(self) -> dict[str, float]:
        return {}

    def curves(self) -> Curves:
        """By the delta method, for the logarithm of what is left unexplained."""
        rows = float(self.products[0, 0])
        means = self.products.cpu().numpy() / max(1, rows)
        _, mean, square, error = means[0]
        if not (self._has_interval and rows > 2 and error > 0 and (variance := square - mean**2) > 0):
            return Curves(metric="r2")
        influence = np.array([-(mean**2), 2 * mean, -1, variance / error]) / variance
        factor = math.exp(min(100, _NORMAL_95 * math.sqrt(max(0, influence @ means @ influence) / rows)))
        return Curves(metric="r2", interval=(1 - error / variance * factor, 1 - error / variance / factor))
