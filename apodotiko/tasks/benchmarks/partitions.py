"""Ways to deal one labelled data set out to clients."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from apodotiko.resources.schema import Schema

Rows = NDArray[np.int64]


class Split(Schema):
    partition: Literal["iid", "shards", "dirichlet"] = "iid"
    """How samples are dealt to clients."""
    size_ratio: float = Field(1.0, ge=1, le=1e6)
    """iid and dirichlet: about how many times more samples the last client has than the first."""
    shards: int | None = Field(None, ge=1, le=1_000_000)
    """shards: how many pieces the data, sorted by label, is cut into. Default: 1.5 for each client."""
    alpha: float = Field(0.5, ge=0.001, le=1e6)
    """dirichlet: the lower, the fewer labels a client sees."""
    validation_fraction: float = Field(0.0, ge=0, lt=1)
    """The share of the training samples that is held out as a validation set."""


def deal(labels: Rows, count: int, split: Split, seed: int) -> list[Rows]:
    """Every sample goes to exactly one of `count` clients."""
    # numpy promises this generator's stream for good, and clients may run different releases.
    random = np.random.RandomState(seed)
    sizes = np.geomspace(1, split.size_ratio, count)
    if split.partition == "shards":
        shards = np.array_split(np.argsort(labels, kind="stable"), split.shards or math.ceil(1.5 * count))
        hands = np.array_split(random.permutation(len(shards)), count)
        return [np.concatenate([labels[:0], *(shards[shard] for shard in hand)]) for hand in hands]
    if split.partition == "iid":
        return _cut(random.permutation(len(labels)), sizes)
    by_label = [
        _cut(random.permutation(np.flatnonzero(labels == label)), _dirichlet(random, split.alpha, count) * sizes)
        for label in np.unique(labels)
    ]
    return [np.concatenate(pieces) for pieces in zip(*by_label, strict=True)]


def _dirichlet(random: np.random.RandomState, alpha: float, count: int) -> NDArray[np.float64]:
    """In logarithms, since at a small alpha every gamma draw can underflow to zero."""
    logs = np.log(random.gamma(alpha + 1, size=count)) + np.log1p(-random.random_sample(count)) / alpha
    shares: NDArray[np.float64] = np.exp(logs - logs.max())
    return shares


def _cut(rows: Rows, shares: NDArray[np.float64]) -> list[Rows]:
    return np.split(rows, np.round(np.cumsum(shares)[:-1] / shares.sum() * len(rows)).astype(int))
