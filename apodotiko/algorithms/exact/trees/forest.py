"""Trees as full heaps: node n has the children 2n + 1 and 2n + 2. Where nothing is split, all rows go left."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Floats, Tensors
from apodotiko.json_type import Json

MOST_BINS = 256
UNIT = 2.0**20
"""Gradients are whole multiples of its inverse, so that their sums are exact."""


def outputs_of(settings: Json) -> int:
    labels = settings["target"].get("labels", 1)
    return 1 if labels <= 2 else int(labels)


def category_places(columns: list[Json]) -> int:
    """The most bins of any column of categories."""
    return max((len(it["categories"]) + 2 for it in columns if "categories" in it), default=0)


def scaling_of(settings: Json) -> tuple[float, float]:
    """For a target that is a number. Both are round in binary, so the surveys' last digits change no tree."""
    scale = 2.0 ** np.round(np.log2(settings["target"]["deviation"]))
    return float(np.round(settings["target"]["mean"] / scale) * scale), float(scale)


@dataclass(frozen=True)
class Forest:
    """Each is by tree, output and node. A column's last bin holds its missing values."""

    columns: NDArray[np.int16]
    """-1 where nothing is split."""
    cuts: NDArray[np.uint8]
    """A number goes right if its bin is above this."""
    missing_right: NDArray[np.bool_]
    categories_right: NDArray[np.uint8]
    """A bit for each bin."""
    leaves: NDArray[np.float32]

    @classmethod
    def blank(cls, settings: Json, trees: int) -> Self:
        nodes = trees, outputs_of(settings), 2 ** settings["depth"] - 1
        bits = np.zeros((*nodes, -(-category_places(settings["columns"]) // 8)), np.uint8)
        leaves = np.zeros((*nodes[:2], nodes[2] + 1), np.float32)
        return cls(np.full(nodes, -1, np.int16), np.zeros(nodes, np.uint8), np.zeros(nodes, bool), bits, leaves)

    @classmethod
    def of(cls, tensors: Tensors) -> Self:
        return cls(*(tensors[name] for name in cls.__dataclass_fields__))

    @property
    def tensors(self) -> Tensors:
        return dict(vars(self))

    def __len__(self) -> int:
        return len(self.leaves)

    def first(self, count: int) -> Self:
        return type(self)(*(it[:count] for it in vars(self).values()))

    def followed_by(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def rights(self, tree: int, output: int, level: int, bins: NDArray[Any], are_numbers: NDArray[Any]) -> NDArray[Any]:
        """For each node of the level and each bin: whether its rows go right."""
        nodes = tree, output, slice(2**level - 1, 2 ** (level + 1) - 1)
        columns = self.columns[nodes]
        by_bits = np.unpackbits(self.categories_right[nodes], axis=1, count=MOST_BINS) if not are_numbers.all() else 0
        rights = np.where(are_numbers[columns, None], np.arange(MOST_BINS) > self.cuts[nodes][:, None], by_bits)
        rights[np.arange(len(columns)), bins[columns] - 1] = self.missing_right[nodes]
        return (rights * (columns >= 0)[:, None]).astype(np.uint8)

    def as_model(self, settings: Json, edges: list[Floats], base: Floats) -> Tensors:
        """The state of the task's model, which has room for all trees and reads standardised numbers."""
        full, target = self.followed_by(self.blank(settings, settings["trees"] - len(self))), settings["target"]
        thresholds = np.full((len(edges) + 1, MOST_BINS), np.finfo(np.float32).max, np.float32)
        for row, column, own in zip(thresholds, settings["columns"], edges, strict=False):
            row[: len(own)] = (own - column.get("centre", column.get("mean", 0))) / column.get("deviation", 1)
        leaves = full.leaves
        if "labels" not in target:
            centre, scale = scaling_of(settings)
            leaves = leaves * (scale / target["deviation"])
            base = (base * scale + centre - target["mean"]) / target["deviation"]
        return {
            "columns": full.columns,
            "thresholds": thresholds[full.columns, full.cuts],
            "missing_right": full.missing_right,
            "categories_right": np.unpackbits(full.categories_right, -1, category_places(settings["columns"])).view(
                bool
            ),
            "leaves": leaves.astype(np.float32),
            "base": base.astype(np.float32),
            "grown": np.array([len(self)]),
        }
