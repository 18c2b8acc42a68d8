"""A client's side of boosting. It keeps each row's score and node, and catches up on whatever steps it has missed."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact import cells
from apodotiko.algorithms.exact.procedure import Floats, Rows, Step, Summer, Tensors
from apodotiko.algorithms.exact.trees import kernels
from apodotiko.algorithms.exact.trees.forest import MOST_BINS, UNIT, Forest, outputs_of, scaling_of
from apodotiko.errors import InputError
from apodotiko.json_type import Json


class BoostingSummer(Summer):
    def __init__(self, settings: Json, rows: Rows, least: int) -> None:
        assert rows.is_validation is not None
        self._settings, self._least, self._labels = settings, least, settings["target"].get("labels", 0)
        has_target = ~np.isnan(rows.target)
        trained, validated = (np.flatnonzero(has_target & it) for it in (~rows.is_validation, rows.is_validation))
        self.rows, self._trained = rows.only(np.concatenate([trained, validated])), len(trained)
        centre, scale = (0, 1) if self._labels else scaling_of(settings)
        self._targets = (self.rows.target - centre) / scale
        self._are_numbers = np.array(["categories" not in it for it in settings["columns"]])
        self._keys: list[cells.Keys] = []
        self._at, self._seen = (0, 0), 0
        """The tree and the level that the rows have reached, and a checksum of the trees in their scores."""
        self._fit: int | None = None
        """A checksum of the bins and the base score that all below is for."""

    def sums(self, step: Step) -> Tensors:
        if "cells" in step.asks:
            return self._first_sums(step)
        forest, (tree, level) = Forest.of(step.tensors), step.notes["at"]
        fit = zlib.crc32(b"".join(step.tensors[name].tobytes() for name in ("edges", "bins", "base")))
        if fit != self._fit:
            self._bin(step.tensors["edges"], step.tensors["bins"])
        if fit != self._fit or (tree, level) < self._at or self._checksum(forest) != self._seen:
            self._start(step.tensors["base"])
        self._fit = None  # Until all is in step again.
        self._catch_up(forest, tree, level)
        self._fit, self._seen = fit, self._checksum(forest)
        sums = {"loss": self._loss()} if "loss" in step.asks else {}
        return sums | ({"histograms": self._histograms(step.tensors["nodes"])} if "histograms" in step.asks else {})

    def objection(self) -> str:
        labels = self.rows.target[: self._trained]
        for label in range(self._labels if self._least > 1 else 0):
            if self.rows.are_few(np.flatnonzero(labels == label), self._least):
                return f"fewer than {self._least} of the persons that it trains on have one of the labels"
        return ""

    def _first_sums(self, step: Step) -> Tensors:
        if not self._keys:
            columns = zip(self.rows.columns, self._are_numbers, strict=True)
            self._keys = [
                cells.sorted_keys(it[: self._trained] if is_number else np.empty(0)) for it, is_number in columns
            ]
        targets, sums = self._targets[: self._trained], {"cells": cells.counts_in(self._keys, step.tensors)}
        totals = np.bincount(targets.astype(int), minlength=self._labels) if self._labels else [_whole(targets).sum()]
        return sums | {"targets": np.array([self._trained, len(self.rows) - self._trained, *totals])}

    def _bin(self, edges: Floats, counts: NDArray[Any]) -> None:
        known = [len(it["categories"]) + 2 for it in self._settings["columns"] if "categories" in it]
        if counts[~self._are_numbers].tolist() != known or not 2 <= counts.min() <= counts.max() <= MOST_BINS:
            raise InputError("the round's model has bins that do not fit the agreed columns")
        self._keys, self._counts, by_column = [], counts, np.empty((len(counts), len(self.rows)), np.uint8)
        own_edges = np.split(edges, ((counts - 2) * self._are_numbers).cumsum()[:-1])
        for bins, values, own, is_number in zip(
            by_column, self.rows.columns, own_edges, self._are_numbers, strict=True
        ):
            if is_number:
                padded = np.append(own, np.full(MOST_BINS - 1 - len(own), np.inf))
                kernels.fill_bins(values, padded, len(own) + 1, bins)
            else:
                bins[:] = values
        # The compiled loops check no index, so nothing that a coordinator sends may lead out of an array.
        self._bins = np.ascontiguousarray(np.minimum(by_column, (counts - 1).astype(np.uint8)[:, None]).T)

    def _start(self, base: Floats) -> None:
        self._scores = np.repeat(base.reshape(outputs_of(self._settings), 1), len(self.rows), axis=1)
        self._places, self._at = np.zeros(self._scores.shape, np.uint16), (0, 0)
        self._pairs: NDArray[np.int64] | None = None

    def _checksum(self, forest: Forest) -> int:
        """Of the trees that are in the scores."""
        return zlib.crc32(forest.leaves[: self._at[0]].tobytes())

    def _catch_up(self, forest: Forest, tree: int, level: int) -> None:
        depth = self._settings["depth"]
        if forest.columns.shape[2] != 2**depth - 1 or not 0 <= level < depth:
            raise InputError("the round's model has trees of another depth than spec.task.config.depth")
        while self._at < (tree, level):
            own_tree, own_level = self._at
            for output, places in enumerate(self._places):
                rights = forest.rights(own_tree, output, own_level, self._counts, self._are_numbers)
                columns = forest.columns[own_tree, output, 2**own_level - 1 :].clip(0).astype(np.uint16)
                kernels.descend(self._bins, places, columns, rights)
            self._at = own_tree, own_level + 1
            if own_level + 1 == depth:
                for scores, leaves, places in zip(self._scores, forest.leaves[own_tree], self._places, strict=True):
                    scores += leaves.take(places)
                self._places[:], self._at, self._pairs = 0, (own_tree + 1, 0), None

    def _histograms(self, nodes: NDArray[Any]) -> NDArray[np.int64]:
        """`nodes` has each one's output and place, in that order."""
        if self._pairs is None:
            self._pairs = self._gradients()
        starts = (self._counts.cumsum() - self._counts).astype(np.uint32)
        sums = np.zeros((len(nodes), self._counts.sum(), 2), np.int64)
        firsts = np.searchsorted(nodes[:, 0], np.arange(len(self._places) + 1))
        for places, pairs, first, end in zip(self._places, self._pairs, firsts, firsts[1:], strict=False):
            if first < end:
                slots = np.full(2 ** self._at[1], end - first, np.uint16)
                slots[nodes[first:end, 1]] = np.arange(end - first)
                kernels.add_histograms(self._bins, places, slots, pairs, starts, sums[first:end])
        return sums

    def _gradients(self) -> NDArray[np.int64]:
        """By output, row, and gradient or Hessian. With several labels the Hessian is doubled, as XGBoost has it."""
        scores, targets = self._scores[:, : self._trained], self._targets[: self._trained]
        pairs = np.empty((*scores.shape, 2), np.int64)
        if not self._labels:
            pairs[..., 0], pairs[..., 1] = _whole(scores - targets), UNIT
            return pairs
        if self._labels == 2:
            chances, truths, factor = 0.5 + 0.5 * np.tanh(scores / 2), targets, 1
        else:
            chances, truths, factor = np.exp(scores - scores.max(axis=0)), targets == np.arange(len(scores))[:, None], 2
            chances /= chances.sum(axis=0)
        pairs[..., 0], pairs[..., 1] = _whole(chances - truths), _whole(factor * chances * (1 - chances)).clip(1)
        return pairs

    def _loss(self) -> NDArray[np.float64]:
        """Of the validation rows."""
        scores, targets = self._scores[:, self._trained :], self._targets[self._trained :]
        if not self._labels:
            losses = (scores[0] - targets) ** 2
        elif self._labels == 2:
            losses = np.logaddexp(0, scores[0]) - targets * scores[0]
        else:
            losses = np.logaddexp.reduce(scores) - scores[targets.astype(int), np.arange(len(targets))]
        return np.array([_whole(losses).sum()])


def _whole(values: Floats) -> Floats:
    return np.rint(values * UNIT)
