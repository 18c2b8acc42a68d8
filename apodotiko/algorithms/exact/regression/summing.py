"""A client's side of a regression."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from apodotiko.algorithms.exact.procedure import Floats, Rows, Step, Summer, Tensors, classes_of, count_of
from apodotiko.algorithms.exact.regression.likelihoods import Cox, generalised_linear, linear_parts
from apodotiko.algorithms.exact.regression.terms import design, gaps_of, outcomes_of, terms_of
from apodotiko.json_type import Json

_BLOCK_VALUES = 2**20
_ROWS_FOR_A_TERM = 3


class RegressionSummer(Summer):
    def __init__(self, settings: Json, rows: Rows, least: int) -> None:
        self._settings, self._model, self._least, self._terms = settings, settings["model"], least, terms_of(settings)
        gaps = gaps_of(settings, rows)
        self._all_rows, self._gaps = len(rows), np.array([it.sum() for it in gaps])
        complete = np.flatnonzero(~np.logical_or.reduce(gaps))
        self.rows = rows.only(complete if rows.time is None else complete[rows.time[complete].argsort(kind="stable")])
        self._outcomes = outcomes_of(settings, self.rows)

    def sums(self, step: Step) -> Tensors:
        if "counts" in step.asks:
            return self._counts()
        if not len(self.rows):
            return {}
        coefficients = step.tensors["coefficients"]
        with np.errstate(all="ignore"):
            if "spread" in step.asks:
                by_person = np.zeros((self.rows.persons.max() + 1, len(coefficients)))
                for some, scores in self._scores(step):
                    np.add.at(by_person, self.rows.persons[some], scores)
                return {"spread": by_person.T @ by_person}
            if self._model == "cox":
                parts = self._cox(step).parts()
            else:
                blocks = ((inputs, self._outcomes[some]) for some, inputs in self._blocks(step))
                parts = generalised_linear(self._model, blocks, coefficients)
        return {name: np.asarray(it) for name, it in parts._asdict().items() if name in step.asks}

    def objection(self) -> str:
        """The information's row for a category holds the sums of all columns over just that category's persons."""
        rows, least = self.rows, self._least
        if least <= 1 or not len(rows):
            return ""
        own = [it for it in zip(self._settings["columns"], rows.columns, strict=True) if not it[0].get("is_site")]
        classes = [[it for it in classes_of(*pair) if it.any()] for pair in own]
        terms = sum(len(it) - 1 if "categories" in column else 1 for (column, _), it in zip(own, classes, strict=True))
        if len(rows) < _ROWS_FOR_A_TERM * (1 + terms):
            return f"it has fewer than {_ROWS_FOR_A_TERM} complete rows for each term; leave out columns or the site"
        names = [*(column["name"] for column, _ in own), self._settings["target"]["name"]]
        for name, some in zip(names, [*classes, classes_of({}, self._outcomes)], strict=True):
            if any(rows.are_few(it, least) for it in some):
                cure = "merge rare categories in spec.task.config.map, or leave out the column or the site"
                return f"fewer than {least} of its persons stand out in {name}; {cure}"
        return ""

    def _counts(self) -> Tensors:
        rows, outcomes = self.rows, self._outcomes
        below_zero = rows.time if self._model == "cox" else outcomes if self._model == "poisson" else None
        negatives = 0 if below_zero is None else (below_zero < 0).sum()
        persons = count_of(rows.persons)
        outcomes = outcomes / self._settings["target"]["deviation"] if self._model == "poisson" else outcomes
        values = (np.asarray(it, np.float64) for it in chain((term.values(rows) for term in self._terms), [outcomes]))
        chosen = (rows.persons[it.values(rows) != 0] if it.place is not None else rows.persons for it in self._terms)
        return {
            "counts": np.array([self._all_rows, len(rows), persons, negatives, self._all_rows > 0 == len(rows)]),
            "persons": np.array([count_of(it) for it in chosen]),
            "gaps": self._gaps,
            "moments": np.array([(it.sum(), it @ it) for it in values]),
        }

    def _blocks(self, step: Step, size: int | None = None) -> Iterator[tuple[slice, Floats]]:
        """Of the design, with each term standardised."""
        terms = [self._terms[at] for at in step.tensors["terms"]]
        size = size or _BLOCK_VALUES // len(terms)
        for some in (slice(start, start + size) for start in range(0, len(self.rows), size)):
            yield some, (design(terms, self.rows, some) - step.tensors["means"]) / step.tensors["deviations"]

    def _cox(self, step: Step) -> Cox:
        assert self.rows.time is not None
        ((_, inputs),) = self._blocks(step, len(self.rows))
        return Cox(inputs, self.rows.time, self._outcomes, step.tensors["coefficients"])

    def _scores(self, step: Step) -> Iterator[tuple[slice, Floats]]:
        if self._model == "cox":
            yield slice(None), self._cox(step).scores()
            return
        for some, inputs in self._blocks(step):
            _, residuals, _ = linear_parts(self._model, inputs @ step.tensors["coefficients"], self._outcomes[some])
            yield some, residuals[:, None] * inputs
