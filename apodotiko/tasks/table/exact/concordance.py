"""How well a Cox model orders the rows. A target is a row's time, and 1 if the event ended it."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from apodotiko.actions.curves import Curves
from apodotiko.tasks.prediction import Drawable
from apodotiko.tasks.table.metrics import interval_of_share

_Ranks = NDArray[np.int64]
_SCALE = 1024
"""It keeps the squares of a large site within what a mask can carry."""


def partial_loss(output: Tensor, target: Tensor) -> Tensor:
    """The negative partial log-likelihood for each row, with Breslow's ties."""
    times, order = target[:, 0].sort()
    scores = output[order, 0].double()
    at_risk = scores.flip(0).logcumsumexp(0).flip(0)[torch.searchsorted(times, times)]
    return ((at_risk - scores) * target[order, 1]).mean()


class Concordance(Drawable):
    """Harrell's. A pair is of one site's rows, since each site has its own baseline hazard."""

    sums: Tensor
    """Over rows, of their pairs in order c and all their pairs n: c, n, c², cn and n². The unit is 1,024 pairs."""

    def __init__(self, has_interval: bool = True) -> None:
        super().__init__()
        self._has_interval = has_interval
        self.register_buffer("sums", torch.zeros(5, dtype=torch.float64))

    def update(self, output: Tensor, target: Tensor) -> None:
        times, events = target.cpu().numpy().T
        # A row that is censored at the time of an event has outlived it.
        ends = 2 * np.unique(times, return_inverse=True)[1] + (events == 0)
        risks, is_event = np.unique(output[:, 0].cpu().numpy(), return_inverse=True)[1], events != 0
        as_later = _pairs(ends[is_event], risks.max() - risks[is_event], ends, risks.max() - risks)
        as_earlier = _pairs(ends.max() - ends, risks, ends.max() - ends, risks) * is_event
        in_order, pairs = (as_later + as_earlier) / _SCALE
        sums = [in_order.sum(), pairs.sum(), in_order @ in_order, in_order @ pairs, pairs @ pairs]
        self.sums += self.sums.new_tensor(sums)

    def compute(self) -> dict[str, float]:
        return {"concordance": float(self.sums[0] / self.sums[1])}

    def curves(self) -> Curves:
        """By the infinitesimal jackknife."""
        in_order, pairs, squares, products, pair_squares = self.sums.tolist()
        if not (pairs and self._has_interval):
            return Curves(metric="concordance")
        share = in_order / pairs
        error = 2 * math.sqrt(max(0, squares - 2 * share * products + share**2 * pair_squares)) / pairs
        return Curves(metric="concordance", interval=interval_of_share(share, error))


def _pairs(times: _Ranks, values: _Ranks, asked_times: _Ranks, asked_values: _Ranks) -> NDArray[np.float64]:
    """For each that asks: of the earlier ones, how many have a lower value (a tie is half), and how many there are."""
    lower = (_below(times, values, asked_times, asked_values + tie) for tie in (0, 1))
    return np.array([sum(lower) / 2, np.searchsorted(np.sort(times), asked_times)])


def _below(times: _Ranks, values: _Ranks, asked_times: _Ranks, asked_values: _Ranks) -> _Ranks:
    """A lower value has the same first bits, and then a 0 in place of a 1."""
    span, counts = max(times.max(initial=0), asked_times.max()) + 1, np.zeros(len(asked_times), np.int64)
    for bit in range(int(asked_values.max()).bit_length()):
        keys, start = np.sort((values >> bit) * span + times), ((asked_values >> bit) - 1) * span
        counts += (np.searchsorted(keys, start + asked_times) - np.searchsorted(keys, start)) * (
            asked_values >> bit & 1
        )
    return counts
