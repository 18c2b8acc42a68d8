"""The server's side of boosting. The first steps agree on the bins, and each later one grows a level of a tree.

Of two siblings only the lighter is asked for, since the other is their parent less it.
"""

from typing import Literal

import numpy as np

from apodotiko.algorithms.exact.cells import Cells
from apodotiko.algorithms.exact.procedure import (
    Conclusion,
    Floats,
    NoResultError,
    Procedure,
    Rows,
    Step,
    Summer,
    Sums,
    Tensors,
    whole,
)
from apodotiko.algorithms.exact.trees import bins
from apodotiko.algorithms.exact.trees.forest import UNIT, Forest, outputs_of, scaling_of
from apodotiko.algorithms.exact.trees.splits import Splits, best_splits, leaf_values
from apodotiko.errors import counted
from apodotiko.json_type import Json


class Boosting(Procedure):
    def most_steps(self, options: Json) -> int:
        return int(bins.STEPS + options["trees"] * options["depth"] + 1)

    def most_values(self, settings: Json) -> int:
        sizes = (
            len(it["categories"]) + 2 if "categories" in it else settings["bins"] + 1 for it in settings["columns"]
        )
        return int(2 * sum(sizes) * outputs_of(settings) * 2 ** max(0, settings["depth"] - 2))

    def summer(self, settings: Json, rows: Rows, least: int) -> Summer:
        from apodotiko.algorithms.exact.trees.summing import BoostingSummer  # The aggregator has no numba.

        return BoostingSummer(settings, rows, least)

    def begin(self, settings: Json) -> Step:
        cells, targets = Cells.first(len(settings["columns"])), whole(2 + settings["target"].get("labels", 1))
        return Step({}, {"cells": cells.ask, "targets": targets}, cells.asked)

    def advance(self, settings: Json, step: Step, sums: Sums) -> Step | Conclusion:
        if "cells" not in step.asks:
            return _Growth(settings, step).advance(sums)
        count, most = len(settings["columns"]), settings["bins"]
        cells = Cells.of(step.memory) if step.memory else Cells.first(count)
        cells = bins.still_open(cells.split(sums["cells"]), count, most)
        if cells.is_open.any():
            return Step({}, step.asks | {"cells": cells.ask}, cells.asked, cells.memory)
        return _first_root(settings, bins.edges_of(cells, count, most), sums["targets"])


def _first_root(settings: Json, edges: list[Floats], targets: Floats) -> Step:
    (trained, validated), totals, labels = map(int, targets[:2]), targets[2:], settings["target"].get("labels")
    if not trained:
        raise NoResultError(f"no row that has a {settings['target']['name']} is left to train on")
    logs = np.log(np.maximum(totals, 0.5))
    base = totals / trained / UNIT if not labels else np.diff(logs) if labels == 2 else logs - logs.mean()
    counts = [2 + len(column.get("categories", own)) for column, own in zip(settings["columns"], edges, strict=True)]
    tensors = {"edges": np.concatenate(edges), "bins": np.array(counts), "base": base}
    notes = {"rows": {"used": trained, "validation": validated}, "best": None}
    step = Step(notes, {}, tensors | Forest.blank(settings, 0).tensors, {"gains": np.zeros((0, len(counts)))})
    return _Growth(settings, step).root()


class _Growth:
    def __init__(self, settings: Json, step: Step) -> None:
        self._settings, self._notes, self._tensors = settings, dict(step.notes), step.tensors
        self._memory, self._forest, self._bins = step.memory, Forest.of(step.tensors), step.tensors["bins"]
        self._gains = step.memory["gains"]
        self._loss: tuple[Literal["validation"], float] | None = None
        self._are_numbers = np.array(["categories" not in it for it in settings["columns"]])

    def root(self) -> Step:
        """It also asks how the trees so far do."""
        done, outputs = len(self._forest), outputs_of(self._settings)
        nodes = np.column_stack([np.arange(outputs), np.zeros(outputs, int)])[
            : outputs * (done < self._settings["trees"])
        ]
        return self._asking((done, 0), nodes, {})

    def advance(self, sums: Sums) -> Step | Conclusion:
        tree, level = self._notes["at"]
        if level == 0:
            if self._is_done(tree, float(sums["loss"][0])):
                return self._concluded()
            self._forest = self._forest.followed_by(Forest.blank(self._settings, 1))
            self._gains = np.vstack([self._gains, np.zeros(len(self._bins))])
        nodes, histograms = self._tensors["nodes"], sums["histograms"]
        if level:
            nodes = np.concatenate([nodes, nodes ^ [0, 1]])
            histograms = np.concatenate([histograms, self._memory["parents"] - histograms])
        splits = best_splits(histograms, self._bins, self._are_numbers, self._settings["least_weight"])
        self._note(nodes, splits, tree, level)
        if level == 0 and not splits.is_made.any():
            self._forest = self._forest.first(tree)
            return self._concluded()
        may_split = splits.is_made & (splits.sides[:, :, 1].max(axis=1) >= 2 * self._settings["least_weight"] * UNIT)
        if level + 1 == self._settings["depth"] or not may_split.any():
            return self.root()
        parents = np.flatnonzero(may_split)
        parents = parents[np.lexsort(nodes[parents].T[::-1])]
        lighter = nodes[parents] * [1, 2] + splits.sides[parents, :, 1].argmin(axis=1)[:, None] * [0, 1]
        return self._asking((tree, level + 1), lighter, {"parents": histograms[parents]})

    def _asking(self, at: tuple[int, int], nodes: np.ndarray, memory: Tensors) -> Step:
        asks = {"histograms": whole(len(nodes), int(self._bins.sum()), 2)} if len(nodes) else {}
        tensors = self._tensors | self._forest.tensors | {"nodes": nodes}
        asks |= {} if at[1] else {"loss": whole(1)}
        return Step(self._notes | {"at": at}, asks, tensors, memory | {"gains": self._gains}, self._loss)

    def _is_done(self, trees: int, loss: float) -> bool:
        best, validated, target = self._notes["best"], self._notes["rows"]["validation"], self._settings["target"]
        if validated:
            unit = 1 if "labels" in target else (scaling_of(self._settings)[1] / target["deviation"]) ** 2
            self._loss = "validation", loss / UNIT / validated * unit
            if trees and (best is None or loss < best["loss"]):
                best = self._notes["best"] = {"trees": trees, "loss": loss}
        return bool(trees >= self._settings["trees"] or (best and trees - best["trees"] >= self._settings["patience"]))

    def _note(self, nodes: np.ndarray, splits: Splits, tree: int, level: int) -> None:
        """A child's value goes to its leftmost leaf, where its rows end unless it is split later."""
        forest, (outputs, places), made = self._forest, nodes.T, splits.is_made
        at = tree, outputs[made], 2**level - 1 + places[made]
        forest.columns[at], forest.cuts[at] = splits.columns[made], splits.cuts[made]
        forest.missing_right[at] = splits.missing_right[made]
        forest.categories_right[at] = np.packbits(splits.bins_right[made], axis=1)[
            :, : forest.categories_right.shape[3]
        ]
        leaves = (2 * places[:, None] + [0, 1]) << (self._settings["depth"] - level - 1)
        forest.leaves[tree, outputs[:, None], leaves] = self._settings["learning_rate"] * leaf_values(splits.sides)
        np.add.at(self._gains[tree], splits.columns, splits.gains)

    def _concluded(self) -> Conclusion:
        settings, best, grown = self._settings, self._notes["best"], len(self._forest)
        kept = best["trees"] if best else grown
        if not kept:
            rows = counted(self._notes["rows"]["used"], "row")
            raise NoResultError(
                f"no column splits the {rows} that are trained on; trees need more, so try a regression"
            )
        edges = np.split(self._tensors["edges"], ((self._bins - 2) * self._are_numbers).cumsum()[:-1])
        tensors = self._forest.first(kept).as_model(settings, edges, self._tensors["base"])
        gains = self._gains[:kept].sum(axis=0)
        shares = zip(settings["columns"], (gains / gains.sum()).tolist(), strict=True)
        importance = [{"column": it["name"], "share": share} for it, share in sorted(shares, key=lambda it: -it[1])]
        findings = {"rows": self._notes["rows"], "trees": kept, "importance": importance}
        message = counted(kept, "tree is", "trees are") + " grown"
        if kept < grown:
            message += f"; {grown - kept} more did no better on the validation rows"
        return Conclusion(tensors, findings, message)
