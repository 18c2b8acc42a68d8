"""What one client's rows add to a log-likelihood and its derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apodotiko.algorithms.exact.procedure import Floats


class Parts(NamedTuple):
    likelihood: float
    gradient: Floats
    information: Floats
    """The Hessian with its sign turned."""
    pearson: float = 0.0
    """The squared residuals, each over its variance."""


def linear_parts(model: str, scores: Floats, outcomes: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row of a generalised linear model: its log-likelihood, its residual, and the outcome's variance."""
    if model == "linear":
        return -((outcomes - scores) ** 2) / 2, outcomes - scores, np.ones(len(scores))
    if model == "poisson":
        means = np.exp(scores)
        return outcomes * scores - means, outcomes - means, means
    # As logarithms, so that a chance near 1 keeps its distance from 1.
    of_event, of_none = -np.logaddexp(0, -scores), -np.logaddexp(0, scores)
    residuals = np.where(outcomes, np.exp(of_none), -np.exp(of_event))
    return np.where(outcomes, of_event, of_none), residuals, np.exp(of_event + of_none)


def generalised_linear(model: str, blocks: Iterator[tuple[Floats, Floats]], coefficients: Floats) -> Parts:
    """`blocks` gives stretches of the design with their outcomes."""
    likelihood, pearson = 0.0, 0.0
    gradient, information = np.zeros(len(coefficients)), np.zeros((len(coefficients),) * 2)
    for inputs, outcomes in blocks:
        likelihoods, residuals, variances = linear_parts(model, inputs @ coefficients, outcomes)
        likelihood += float(likelihoods.sum())
        pearson += float(residuals @ (residuals / variances))
        gradient += residuals @ inputs
        information += inputs.T * variances @ inputs
    return Parts(likelihood, gradient, information, pearson)


class Cox:
    """One stratum's partial likelihood, with Efron's ties. The rows are sorted by time."""

    def __init__(self, inputs: Floats, times: Floats, events: Floats, coefficients: Floats) -> None:
        self._inputs, self._events = inputs, events
        _, starts, self._moments = np.unique(times, return_index=True, return_inverse=True)
        self._count, scores = len(starts), inputs @ coefficients
        scores -= scores.max()
        self._risks, self._rows = np.exp(scores), np.flatnonzero(events)
        self._when = self._moments[self._rows]
        self._ties = np.bincount(self._when, minlength=self._count)
        # Of d events at one time, the k-th has k/d of each of them out of its risk set.
        self._gone = (np.arange(len(self._when)) - np.searchsorted(self._when, self._when)) / self._ties[self._when]
        self._totals = self._at_risk(self._risks[:, None], starts)[:, 0]
        self._means = self._at_risk(self._risks[:, None] * inputs, starts) / self._totals[:, None]
        self._hazards = self._exposed(1 / self._totals[:, None])[:, 0]
        self._likelihood = float(scores[self._rows].sum() - np.log(self._totals).sum())

    def parts(self) -> Parts:
        expected, inputs = self._risks * self._hazards, self._inputs
        information = inputs.T * expected @ inputs - self._means.T @ self._means
        return Parts(self._likelihood, (self._events - expected) @ inputs, information)

    def scores(self) -> Floats:
        """Each row's share of the gradient."""
        means = (self._by_moment(self._means) / self._ties.clip(1)[:, None])[self._moments]
        expected = self._hazards[:, None] * self._inputs - self._exposed(self._means / self._totals[:, None])
        found: Floats = self._events[:, None] * (self._inputs - means) - self._risks[:, None] * expected
        return found

    def _at_risk(self, values: Floats, starts: np.ndarray) -> Floats:
        """For each event, the sum over its risk set."""
        later = values[::-1].cumsum(axis=0)[::-1][starts[self._when]]
        found: Floats = later - self._gone[:, None] * self._by_moment(values[self._rows])[self._when]
        return found

    def _exposed(self, values: Floats) -> Floats:
        """For each row, the sum over the events in whose risk sets it is."""
        spared = self._by_moment(self._gone[:, None] * values)[self._moments]
        found: Floats = self._by_moment(values).cumsum(axis=0)[self._moments] - self._events[:, None] * spared
        return found

    def _by_moment(self, values: Floats) -> Floats:
        totals = np.zeros((self._count, values.shape[1]))
        np.add.at(totals, self._when, values)
        return totals
