"""A client's side of a description.

A quantile is found by counts that may differ by one person. So without a mask, a site first replaces its numbers by the
means of runs of enough persons. Where a count would be of too few persons, it withholds the column.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact import cells
from apodotiko.algorithms.exact.description import survival
from apodotiko.algorithms.exact.description.layout import CODES, Layout
from apodotiko.algorithms.exact.procedure import Floats, Rows, Step, Summer, Tensors, classes_of, count_of, is_missing
from apodotiko.json_type import Json

Chosen = NDArray[np.bool_]


class DescriptionSummer(Summer):
    def __init__(self, settings: Json, rows: Rows, least: int) -> None:
        self.rows, self._layout, self._least = rows, Layout(settings), least
        groups = np.zeros(len(rows)) if settings["by"] is None else rows.columns[settings["by"]]
        self._groups: list[Chosen] = [groups == at for at in range(len(self._layout.groups))]
        # One more than too few persons can have.
        self._run = int(np.sort(np.bincount(rows.persons))[::-1][: least - 1].sum()) + 1
        self._timed: list[Chosen] = []
        if rows.time is not None:
            has_both = ~np.isnan(rows.time) & ~np.isnan(rows.target)
            is_event = rows.target == settings["target"]["event"]
            self._timed = [group & has_both & it for group in self._groups for it in (~is_event, is_event)]
        self._withheld = [*map(self._withholds, self._layout.columns, rows.columns), self._are_few(self._timed)]
        # The target and the time are the last columns. Less the curves, they would show the rows that have just one.
        for at, values in ((-3, rows.target), (-2, rows.time)) if rows.time is not None else ():
            self._withheld[at] |= self._are_few([it & ~has_both & ~np.isnan(values) for it in self._groups])
        self._keys = self._series()

    def sums(self, step: Step) -> Tensors:
        sums = {"cells": cells.counts_in(self._keys, step.tensors)} if "cells" in step.asks else {}
        return sums | (self._first_sums() if "tally" in step.asks else {})

    def objection(self) -> str:
        return f"fewer than {self._least} of its persons are in one of the groups" * self._are_few(self._groups)

    def _are_few(self, sets: list[NDArray[Any]]) -> bool:
        return self._least > 1 and any(self.rows.are_few(it, self._least) for it in sets)

    def _withholds(self, column: Json, values: np.ndarray) -> bool:
        if self._least <= 1:
            return False
        for group in self._groups:
            own, places = values[group], np.flatnonzero(group)
            if self._are_few([places[it] for it in (*classes_of(column, own), ~is_missing(column, own))]):
                return True
        return False

    def _are_codes(self, values: Floats) -> bool:
        """Of any other number, how many have just a 0 or a 1 is nobody's business."""
        if not np.isin(values[~np.isnan(values)], range(CODES)).all():
            return False
        return not self._are_few([group & (values == it) for group in self._groups for it in range(CODES)])

    def _first_sums(self) -> Tensors:
        layout, rows = self._layout, self.rows
        counts = np.zeros((len(self._groups), len(layout.columns), layout.most_places), np.int64)
        moments = np.zeros((*counts.shape[:2], 2))
        for at, (column, values) in enumerate(zip(layout.columns, rows.columns, strict=True)):
            are_codes = "categories" not in column and self._are_codes(values)
            for number, own in enumerate(() if self._withheld[at] else (values[it] for it in self._groups)):
                if "categories" in column:
                    counts[number, at] = np.bincount(own, minlength=layout.most_places)
                    continue
                places = np.where(np.isnan(own), CODES + 1, own if are_codes else CODES).astype(int)
                scaled = (own[places <= CODES] - column["mean"]) / column["deviation"]
                counts[number, at] = np.bincount(places, minlength=layout.most_places)
                moments[number, at] = scaled.sum(), scaled @ scaled
        negatives = 0 if rows.time is None else (rows.time < 0).sum()
        others = [count_of(rows.persons), negatives, self._least > 1 and len(rows) > 0]
        sizes = np.array([it.sum() for it in self._groups])
        sums = {"tally": counts, "moments": moments, "sizes": sizes}
        if rows.time is not None and self._least > 1 and not self._withheld[-1]:
            sums["logRank"] = self._log_rank_sums(rows.time)
        return sums | {"withheld": np.array(self._withheld), "others": np.array(others)}

    def _log_rank_sums(self, times: Floats) -> Floats:
        """From the true times. Blurred ones would differ between groups just by how they were blurred."""
        own = [times[it] for it in self._timed]
        known = np.unique(np.concatenate(own))
        counts = np.array([np.bincount(np.searchsorted(known, it), minlength=len(known)) for it in own], float)
        return survival.log_rank_sums(counts.reshape(len(self._groups), 2, len(known)).transpose(0, 2, 1))

    def _series(self) -> list[cells.Keys]:
        rows, none = self.rows, np.empty(0)
        by_group = [
            [none if self._withheld[at] else self._blurred(rows.columns[at][group]) for at in self._layout.numbers]
            for group in self._groups
        ]
        together = [np.concatenate(it) for it in zip(*by_group, strict=True)]
        times = [
            none if self._withheld[-1] or rows.time is None else self._blurred(rows.time[it]) for it in self._timed
        ]
        return [cells.sorted_keys(it) for some in (*by_group, together, times) for it in some]

    def _blurred(self, values: Floats) -> Floats:
        known = np.sort(values[~np.isnan(values)])
        if self._least <= 1 or not len(known):
            return known
        runs = np.array_split(known, max(1, len(known) // self._run))
        return np.concatenate([it if it[0] == it[-1] else np.full(len(it), it.mean()) for it in runs])
