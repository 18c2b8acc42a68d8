"""Ways to deal one labelled data set out to clients."""

import math

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.tasks.benchmarks.outline import Split

Rows = NDArray[np.int64]
_PARTITIONS_OF = {"sizeRatio": ("iid", "dirichlet"), "shards": ("shards",), "alpha": ("dirichlet",)}


def require_options_of_partition(split: Split) -> None:
    """An option that is passed over would give another split than the one that the file describes."""
    given, usual = split.manifest(), Split().manifest()
    for option, partitions in _PARTITIONS_OF.items():
        if given.get(option) != usual.get(option) and split.partition not in partitions:
            cure = f"write partition: {' or '.join(partitions)}, or remove it"
            raise InputError(f"spec.task.config.{option}: has no effect on the partition {split.partition}; {cure}")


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
