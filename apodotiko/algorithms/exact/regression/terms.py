"""A regression's terms: the intercept, each number, and each category of each column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import Floats, Rows, Tensors, is_missing
from apodotiko.json_type import Json

INTERCEPT = "intercept"
OTHER = "(other)"


@dataclass(frozen=True)
class Term:
    column: Json
    """As the settings describe it. The intercept has none."""
    number: int = -1
    """That column's."""
    place: int | None = None
    """Of its category. One past the last stands for all others."""

    @property
    def is_site(self) -> bool:
        return bool(self.column.get("is_site"))

    @property
    def category(self) -> str | None:
        return None if self.place is None else str([*self.column["categories"], OTHER][self.place])

    @property
    def name(self) -> str:
        return str(self.column.get("name", INTERCEPT)) + ("" if self.place is None else f"={self.category}")

    @property
    def public_name(self) -> str:
        """For status, which quotes no cell."""
        return self.name if self.is_site else str(self.column.get("name", INTERCEPT))

    def values(self, rows: Rows, some: slice = slice(None)) -> NDArray[Any]:
        """A number is scaled as the model's input is."""
        if not self.column:
            return np.ones(len(rows.target[some]))
        cells = rows.columns[self.number][some]
        return _scaled(cells, self.column) if self.place is None else np.asarray(cells == self.place)


def terms_of(settings: Json) -> list[Term]:
    terms = [Term({})]
    for number, column in enumerate(settings["columns"]):
        places = range(len(column["categories"]) + 1) if "categories" in column else [None]
        terms += [Term(column, number, place) for place in places]
    return terms


def design(terms: list[Term], rows: Rows, some: slice = slice(None)) -> Floats:
    return np.array([term.values(rows, some) for term in terms], np.float64).T


def gaps_of(settings: Json, rows: Rows) -> list[NDArray[np.bool_]]:
    """For each column, then the target, and then the time if there is one."""
    gaps = [is_missing(*pair) for pair in zip(settings["columns"], rows.columns, strict=True)]
    return gaps + [np.isnan(it) for it in (rows.target, rows.time) if it is not None]


def outcomes_of(settings: Json, rows: Rows) -> Floats:
    """1 for the event, a count as it is, and any other number scaled as the model's output is."""
    target = settings["target"]
    if "event" in target:
        return np.asarray(rows.target == target["event"], np.float64)
    return rows.target if settings["model"] == "poisson" else _scaled(rows.target, target)


def _scaled(values: Floats, column: Json) -> Floats:
    return (values - float(column["mean"])) / float(column["deviation"])


def named(terms: list[Term]) -> str:
    names = list(dict.fromkeys(term.public_name for term in terms))
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


@dataclass(frozen=True)
class Fitted:
    """Coefficients of the `design` of some terms, of which the first is the intercept."""

    settings: Json
    terms: list[Term]
    coefficients: Floats
    covariance: Floats

    def table(self) -> list[Json]:
        """In the columns' own units. A Cox model has no intercept."""
        to_own, target = np.eye(len(self.terms)), self.settings["target"]
        for at, term in enumerate(self.terms):
            if term.column and term.place is None:
                to_own[[at, 0], at] = np.array([1, -term.column["mean"]]) / term.column["deviation"]
        is_linear = self.settings["model"] == "linear"
        to_own *= target["deviation"] if is_linear else 1
        estimates, errors = to_own @ self.coefficients, np.sqrt(np.diag(to_own @ self.covariance @ to_own.T))
        estimates[0] += target["mean"] if is_linear else 0
        rows = [
            {"term": term.name, "column": term.column.get("name"), "category": term.category}
            | {"estimate": float(estimate), "standardError": float(error)}
            for term, estimate, error in zip(self.terms, estimates, errors, strict=True)
        ]
        return rows[self.settings["model"] == "cox" :]

    def tensors(self, shares: Floats) -> Tensors:
        """Of the task's model, whose inputs mark no other category. A new row is taken to be at the average site.

        `shares` are the means of the terms.
        """
        by_term = {(it.number, it.place): value for it, value in zip(self.terms, self.coefficients, strict=True)}
        at_sites = np.array([it.is_site for it in self.terms])
        bias, weights = self.coefficients[0] + self.coefficients[at_sites] @ shares[at_sites], []
        for number, column in enumerate(self.settings["columns"]):
            if "categories" not in column:
                weights += [by_term[number, None], 0.0]
            elif not column.get("is_site"):
                *named_ones, other = (by_term.get((number, at), 0.0) for at in range(len(column["categories"]) + 1))
                weights, bias = [*weights, *(it - other for it in named_ones), 0.0], bias + other
        return {"weight": np.array(weights, np.float32), "bias": np.array([bias], np.float32)}
