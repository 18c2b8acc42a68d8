"""The model for tables, and how it is trained where the file does not say.

Most tables are close to linear and few are large. So the model starts as a linear one, and a weight decay that fades
with the number of rows lets it bend only as far as the data supports.

The optimiser is SGD. Adam starts afresh in every fit and takes steps of one size whatever the gradient, so a site that
has a single label pulls as hard when it is right as when it is wrong, and the mean settles in the wrong place.
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from apodotiko.counts import PrivateTraining

_RAMPS = 12
_RAMP_WIDTH = 0.4
"""In standard deviations, as is the next."""
_LARGEST_INPUT = 5.0
_LARGEST_PRIVATE_INPUT = 3.0
_MOST_RAMPED_COLUMNS = 200

_STEPS_PER_EPOCH = 10
_LARGEST_BATCH = 4096
_PRIOR_ROWS = 6
_STRONGEST_DECAY = 0.05
_MOST_GRADIENTS = 10**7


def perceptron(widths: list[int]) -> nn.Sequential:
    return nn.Sequential(*[layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())][:-1])


class TableNetwork(nn.Module):
    """A linear model plus a perceptron. Both also see each number cut into ramps, so that a curve is cheap to learn."""

    numbers: Tensor
    knots: Tensor

    def __init__(self, inputs: int, numbers: list[int], hidden: list[int], first_scores: Tensor) -> None:
        """`numbers` are the places of the inputs that are standardised numbers."""
        super().__init__()
        ramped = numbers if hidden and len(numbers) <= _MOST_RAMPED_COLUMNS else []
        self.register_buffer("numbers", torch.tensor(ramped, dtype=torch.int64), persistent=False)
        self.register_buffer("knots", _RAMP_WIDTH * (torch.arange(_RAMPS) - _RAMPS / 2), persistent=False)
        width = inputs + _RAMPS * len(ramped)
        self.linear = nn.Linear(width, len(first_scores))
        self.deep = perceptron([width, *hidden, len(first_scores)]) if hidden else None
        with torch.no_grad():
            self.linear.weight.zero_()
            self.linear.bias.copy_(first_scores)

    def forward(self, inputs: Tensor) -> Tensor:
        if len(self.numbers):
            # Each ramp follows its number between two knots, and is 0 at the column's mean.
            ramps = (inputs[:, self.numbers, None] - self.knots).clamp(0.0, _RAMP_WIDTH)
            inputs = torch.cat([inputs, (ramps - (-self.knots).clamp(0.0, _RAMP_WIDTH)).flatten(1)], dim=1)
        scores: Tensor = self.linear(inputs)
        if self.deep is not None:
            scores = scores + self.deep(inputs.clamp(-_LARGEST_INPUT, _LARGEST_INPUT))
        return scores


class ClampedNetwork(TableNetwork):
    """For a budget. It has no ramps, since every weight gets noise, and a noisy scale may put a number far out."""

    def __init__(self, inputs: int, hidden: list[int], first_scores: Tensor) -> None:
        super().__init__(inputs, [], hidden, first_scores)

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs.clamp(-_LARGEST_PRIVATE_INPUT, _LARGEST_PRIVATE_INPUT))


def logits(scores: Tensor, agreement: dict[str, Any]) -> Tensor:
    """With balanced labels, the scores are the logits of a world in which all labels are equally common."""
    priors = agreement.get("model", {})
    return scores + scores.new_tensor(priors["shares"]).log() if priors.get("balanced") else scores


def local_training_for(own_rows: int, all_rows: int) -> dict[str, Any]:
    """Every site takes the same number of steps. With more steps as well as more weight, a large site counts twice."""
    return {
        "optimizer": "sgd",
        "learningRate": 0.1,
        "learningRateDecay": 0.99,
        "momentum": 0.9,
        "maxGradientNorm": 1.0,
        "batchSize": min(_LARGEST_BATCH, max(1, math.ceil(own_rows / _STEPS_PER_EPOCH))),
        "weightDecay": min(_STRONGEST_DECAY, _PRIOR_ROWS / max(1, all_rows)),
    }


def private_training_for(columns: int, rows: int, hidden: list[int]) -> PrivateTraining:
    """More rows bear longer steps, as the noise stays the same. A sample saves only time, so small tables take none."""
    rate = min(max(0.02 * math.sqrt(rows / 500), 0.01), 0.03 if hidden else 0.15)
    return PrivateTraining(max(1.0, math.sqrt(columns + 1) / 2), rate, passes=max(20.0, _MOST_GRADIENTS / max(1, rows)))
