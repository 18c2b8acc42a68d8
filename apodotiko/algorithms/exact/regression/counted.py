"""What a regression's first step tells: which rows count, which terms they support, and how to standardise those."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.algorithms.exact.procedure import NoResultError, Sums, Tensors
from apodotiko.algorithms.exact.regression.terms import Term, named, terms_of
from apodotiko.errors import counted
from apodotiko.json_type import Json

_PREDICTORS = "spec.task.config.predictors"
_ROBUST_PERSONS = 10


class Counted:
    def __init__(self, settings: Json, sums: Sums) -> None:
        self._settings, self._terms = settings, terms_of(settings)
        self._all_rows, self.rows, self._persons, negatives, self._empty_sites = map(int, sums["counts"])
        self._persons_of_terms = sums["persons"]
        names = [it["name"] for it in (*settings["columns"], settings["target"], settings.get("time")) if it]
        self._gaps = {name: int(count) for name, count in zip(names, sums["gaps"], strict=True) if count}
        if not self.rows:
            cure = f"leave the columns with the most out of {_PREDICTORS}"
            raise NoResultError(f"every row has a gap ({self._most_gaps()}); {cure}")
        if negatives:
            name, what = (settings["time"], "a time") if "time" in settings else (settings["target"], "a count")
            raise NoResultError(f"{name['name']} is {what}, and is below 0 in {counted(negatives, 'row')}; mend those")
        if not np.isfinite(sums["moments"]).all():
            raise NoResultError("a column holds numbers that are too large to sum; look for a code or a slip")
        self._totals, self._means = sums["moments"][:, 0], sums["moments"][:, 0] / self.rows
        self._variances = sums["moments"][:, 1] / self.rows - self._means**2
        self._is_constant = self._variances <= 1e-12 * (1 + self._means**2)
        self._references = [self._reference(it) for it in settings["columns"] if "categories" in it]
        # A category that no complete row has is no term.
        supported = [at for at, it in enumerate(self._terms) if it.place is None or self._totals[at]]
        self._chosen = [at for at in supported if at not in self._references]
        self._check()

    def tensors(self) -> Tensors:
        """Of the first Newton step. Each term is standardised as lifelines does, which the ridge depends on."""
        chosen, model, mean = self._chosen, self._settings["model"], self._means[-1]
        mean *= self._settings["target"]["deviation"] if model == "poisson" else 1
        deviations: NDArray[Any] = np.sqrt(self._variances[chosen] * self.rows / (self.rows - 1))
        means, coefficients = self._means[chosen], np.zeros(len(chosen))
        means[0], deviations[0] = 0, 1
        coefficients[0] = {"linear": mean, "poisson": np.log(mean), "logistic": np.log(mean / (1 - mean))}.get(model, 0)
        return {"terms": np.array(chosen), "means": means, "deviations": deviations, "coefficients": coefficients}

    def findings(self) -> Json:
        references = {self._terms[at].column["name"]: self._terms[at].category for at in self._references}
        events = {"events": round(self._totals[-1])} if "event" in self._settings["target"] else {}
        rows = {"all": self._all_rows, "used": self.rows, "persons": self._persons} | events
        return {"rows": rows, "gaps": self._gaps, "references": references}

    def warnings(self) -> list[str]:
        said = []
        if self.rows < self._all_rows:
            share = f"{self._all_rows - self.rows:,} of {self._all_rows:,} rows"
            said.append(f"{share} have a gap, and are left out: {self._most_gaps()}")
        if self._empty_sites:
            sites = counted(self._empty_sites, "site has", "sites have")
            said.append(f"{sites} no complete row, and no part in the estimates; look for a column that is empty there")
        counts = ((self._terms[at], self._persons_of_terms[at]) for at in (*self._chosen[1:], *self._references))
        if self._persons < self.rows and (thin := [term for term, count in counts if count < _ROBUST_PERSONS]):
            few = f"fewer than {_ROBUST_PERSONS} persons are behind a term of {named(thin)}"
            said.append(f"{few}, so its robust interval and p-value are too small; merge rare categories")
        if pooled := [it for it in map(self._terms.__getitem__, self._chosen) if _is_other(it)]:
            cure = "to give one its own term, list the column's categories in spec.task.config.dictionary"
            said.append(f"in {named(pooled)}, the categories that are too rare to be named make one term; {cure}")
        return said

    def _most_gaps(self) -> str:
        most = sorted(self._gaps.items(), key=lambda it: -it[1])
        return ", ".join(f"{name} lacks {count:,}" for name, count in most[:8]) + " and more" * (len(most) > 8)

    def _reference(self, column: Json) -> int:
        """The first category that has rows, unless one is given."""
        own = [at for at, it in enumerate(self._terms) if it.column is column]
        if (given := column.get("reference")) is None:
            return next(at for at in own if self._totals[at])
        if not self._totals[own[given]]:
            raise NoResultError(f"spec.task.config.reference: no complete row has that of {column['name']}")
        return own[given]

    def _check(self) -> None:
        if self._is_constant[-1] and (self._settings["model"] != "cox" or not self._totals[-1]):
            lacks = f"all {self.rows:,} complete rows have the same {self._settings['target']['name']}"
            raise NoResultError(lacks + f" (gaps: {self._most_gaps()})" * bool(self._gaps))
        constant = [self._terms[at] for at in (*self._chosen[1:], *self._references) if self._is_constant[at]]
        if constant := [it for it in constant if not it.is_site]:
            where = f"is the same in all {self.rows:,} complete rows"
            raise NoResultError(f"{named(constant)}: {where}, and so has no effect; leave it out of {_PREDICTORS}")
        if self._persons <= (1 if self._settings["ridge"] else len(self._chosen)):
            cure = f"name fewer in {_PREDICTORS}, or set spec.task.config.ridge"
            has = f"only {counted(self._persons, 'person has', 'persons have')} complete rows"
            raise NoResultError(f"the model has {len(self._chosen)} terms, and {has}; {cure}")


def _is_other(term: Term) -> bool:
    return term.place is not None and term.place == len(term.column["categories"])
