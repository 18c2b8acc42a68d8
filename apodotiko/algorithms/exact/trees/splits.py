"""The best split of each node, from its histograms of gradients and Hessians (Chen and Guestrin, 2016)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Floats
from apodotiko.algorithms.exact.trees.forest import MOST_BINS, UNIT

_PENALTY = 1 * UNIT
_CACHED_BINS = 2**15
_LEAST_GAIN = 1e-6 * UNIT


class Splits(NamedTuple):
    """One entry for each node."""

    is_made: NDArray[np.bool_]
    gains: Floats
    columns: NDArray[np.int64]
    cuts: NDArray[np.int64]
    missing_right: NDArray[np.bool_]
    bins_right: NDArray[np.bool_]
    sides: Floats
    """By node, side, and gradient or Hessian. Where no split is made, the left has all."""


def leaf_values(sums: Floats) -> Floats:
    found: Floats = -sums[..., 0] / (sums[..., 1] + _PENALTY)
    return found


def best_splits(histograms: Floats, bins: NDArray[Any], are_numbers: NDArray[Any], least_weight: float) -> Splits:
    """`histograms` is by node, bin of all columns in a row, and gradient or Hessian. Of equal gains, the first wins."""
    size = max(1, _CACHED_BINS // histograms.shape[1])
    parts = (
        _of_some(histograms[at : at + size], bins, are_numbers, least_weight) for at in range(0, len(histograms), size)
    )
    return Splits(*map(np.concatenate, zip(*parts, strict=True)))


def _of_some(histograms: Floats, bins: NDArray[Any], are_numbers: NDArray[Any], least_weight: float) -> Splits:
    nodes, ends = np.arange(len(histograms)), bins.cumsum(dtype=np.int64)
    starts, column_of = ends - bins, np.repeat(np.arange(len(bins)), bins)
    totals, missing = histograms[:, : ends[0]].sum(axis=1), histograms[:, ends - 1]
    # By gradient or Hessian first, so that all that follows runs along the bins.
    lefts, orders = np.ascontiguousarray(histograms.transpose(2, 0, 1), np.int64), {}
    for column in np.flatnonzero(~are_numbers).tolist():  # In the order of their leaves, a best set is a prefix.
        known = slice(starts[column], ends[column] - 1)
        # A category that is too light for a leaf has no value to be ranked by.
        values = leaf_values(histograms[:, known]) * (histograms[:, known, 1] >= least_weight * UNIT)
        orders[column] = np.argsort(-values, axis=1, kind="stable")
        lefts[:, :, known] = np.take_along_axis(lefts[:, :, known], orders[column][None], axis=2)
    lefts[:, :, starts[1:]] -= totals.T[:, :, None].astype(np.int64)  # Each column's running sum begins anew.
    below = lefts.cumsum(axis=2).astype(np.float64)
    gains = _gains(below, totals, least_weight)
    places, missing_left = gains.argmax(axis=1), np.zeros(len(nodes), bool)
    best, left = gains[nodes, places], below[:, nodes, places].T
    if len(gapped := np.flatnonzero((missing[:, :, 1].max(axis=0) > 0)[column_of])):
        with_missing = below[:, :, gapped] + missing[:, column_of[gapped]].transpose(2, 0, 1)
        gains = _gains(with_missing, totals, least_weight)
        at = gains.argmax(axis=1)
        missing_left = gains[nodes, at] > best
        best, places = np.maximum(best, gains[nodes, at]), np.where(missing_left, gapped[at], places)
        left = np.where(missing_left[:, None], with_missing[:, nodes, at].T, left)
    best -= totals[:, 0] ** 2 / (totals[:, 1] + _PENALTY)
    is_made, columns = best > _LEAST_GAIN, column_of[places]
    cuts, left = places - starts[columns], np.where(is_made[:, None], left, totals)
    # Where the training had no missing value, a later one follows the most rows.
    missing_right = np.where(missing[nodes, columns, 1] > 0, ~missing_left, 2 * left[:, 1] < totals[:, 1]) & is_made
    bins_right = np.zeros((len(nodes), MOST_BINS), bool)
    for node in np.flatnonzero(is_made & ~are_numbers[columns]):
        bins_right[node, orders[columns[node]][node, cuts[node] + 1 :]] = True
    sides = np.stack([left, totals - left], axis=1)
    return Splits(is_made, np.where(is_made, best, 0), columns, cuts, missing_right, bins_right, sides)


def _gains(lefts: Floats, totals: Floats, least_weight: float) -> Floats:
    (left_gradients, left_weights), (right_gradients, right_weights) = lefts, totals.T[:, :, None] - lefts
    gains = left_gradients**2 / (left_weights + _PENALTY) + right_gradients**2 / (right_weights + _PENALTY)
    gains[np.minimum(left_weights, right_weights) < least_weight * UNIT] = -np.inf
    found: Floats = gains
    return found
