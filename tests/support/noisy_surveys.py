"""A task's way to its agreement under a budget, in this process and with seeded noise."""

import math
from unittest import mock

import numpy as np

from apodotiko.accountant import Noise, name_risk_for
from apodotiko.counts import Inquiry
from apodotiko_client.agent.noise import noised_counts

_WHOLE_BUDGET = 1.3
"""About the deviation of one release that takes all of an epsilon of 8."""


def privately_agreed(task, clients, seed=0):
    """Sets the task's agreement, and gives the shares of the budget that its surveys took."""
    task.is_private, draw, shares = True, np.random.default_rng(seed), []
    step = task.agree_privately(None, {})
    with mock.patch("apodotiko.gaussian._standard_normal", draw.standard_normal):
        while isinstance(step, Inquiry):
            noise = Noise(_WHOLE_BUDGET / math.sqrt(step.share), name_risk=name_risk_for(step.share, 1e-5))
            exact = {it.name: task.count_privately(it, step.question, True) for it in clients}
            answers = {name: noised_counts(it, noise, blank=it) for name, it in exact.items()}
            shares.append(step.share)
            step = task.agree_privately(step.question, answers)
    task.agreement = step
    return shares


def changes(one, other):
    """Between two exact answers of one shape, by total and by group and name."""
    assert one.shape == other.shape
    totals = [a - b for key in one.totals for a, b in zip(one.totals[key], other.totals[key], strict=True)]
    names = {
        group: [own.get(it, 0) - other.names[group].get(it, 0) for it in own | other.names[group]]
        for group, own in one.names.items()
    }
    return totals, names


def distance(one, other):
    totals, names = changes(one, other)
    return math.hypot(*totals, *(it for group in names.values() for it in group))
