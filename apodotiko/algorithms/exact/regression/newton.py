"""Maximum likelihood by Newton's method. The first step counts, and a last one follows if persons have several rows."""

from dataclasses import replace

import numpy as np

from apodotiko.algorithms.exact.procedure import (
    Conclusion,
    Floats,
    NoResultError,
    Procedure,
    Rows,
    Step,
    Summer,
    Sums,
    real,
    whole,
)
from apodotiko.algorithms.exact.regression import diagnosis
from apodotiko.algorithms.exact.regression.counted import Counted
from apodotiko.algorithms.exact.regression.summing import RegressionSummer
from apodotiko.algorithms.exact.regression.terms import Fitted, named, terms_of
from apodotiko.json_type import Json

_MOST_NEWTON_STEPS = 60
_SETTLED_MOVE, _SETTLED_GAIN = 1e-8, 1e-14
# Near a maximum each gain is about the square of the last. On the way to infinity it is a third of the last.
_VANISHING_GAIN, _SLOW_FALL, _LASTING_MOVE = 1e-6, 0.1, 1e-4
_EVENTS_FOR_A_TERM, _MOST_DISPERSION = 10, 1.2
_SHRUNK = "the ridge shrinks the estimates towards 0, and the intervals and p-values do not allow for that"


class Regression(Procedure):
    def most_steps(self, options: Json) -> int:
        return _MOST_NEWTON_STEPS + 2

    def most_values(self, settings: Json) -> int:
        return 2 * len(terms_of(settings)) ** 2

    def summer(self, settings: Json, rows: Rows, least: int) -> Summer:
        return RegressionSummer(settings, rows, least)

    def begin(self, settings: Json) -> Step:
        gaps = whole(len(settings["columns"]) + 1 + ("time" in settings))
        terms = len(terms_of(settings))
        return Step({}, {"counts": whole(5), "gaps": gaps, "persons": whole(terms), "moments": real(terms + 1, 2)})

    def advance(self, settings: Json, step: Step, sums: Sums) -> Step | Conclusion:
        if "counts" not in step.asks:
            fit = _Fit(settings, step)
            return fit.with_robust_errors(sums["spread"]) if "spread" in step.asks else fit.stepped(sums)
        counted = Counted(settings, sums)
        count = len((tensors := counted.tensors())["terms"])
        asks = {"likelihood": real(1), "gradient": real(count), "information": real(count, count)}
        asks |= {"pearson": real(1)} if settings["model"] == "poisson" else {}
        return Step({"findings": counted.findings(), "warnings": counted.warnings(), "steps": 0}, asks, tensors)


class _Fit:
    def __init__(self, settings: Json, step: Step) -> None:
        self._settings, self._step, self._model = settings, step, settings["model"]
        every = terms_of(settings)
        self._terms, self._coefficients = [every[at] for at in step.tensors["terms"]], step.tensors["coefficients"]
        self._counts = step.notes["findings"]["rows"]
        # A Cox model's baseline hazards take the place of the intercept.
        self._free = slice(int(self._model == "cox"), None)
        are_shrunk = np.array([bool(it.column) and not it.is_site for it in self._terms])
        self._penalties = settings["ridge"] * self._counts["used"] * are_shrunk

    def stepped(self, sums: Sums) -> Step | Conclusion:
        step, free, coefficients = self._step, self._free, self._coefficients
        notes = step.notes | {"steps": step.notes["steps"] + 1}
        likelihood = float(sums["likelihood"][0] - self._penalties @ coefficients**2 / 2)
        information = (sums["information"] + np.diag(self._penalties))[free, free]
        is_finite = np.isfinite([likelihood, *sums["gradient"], information.sum()]).all()
        if "before" not in step.memory:
            diagnosis.require_independent(self._terms[free], information, self._model == "cox")
        elif not is_finite or likelihood < notes["likelihood"] - 1e-9 * (1 + abs(likelihood)):
            before = step.memory["before"]
            return self._at((before + coefficients) / 2, before, replace(step, notes=notes | {"gain": 0}, loss=None))
        gradient, move = sums["gradient"] - self._penalties * coefficients, np.zeros(len(coefficients))
        strengths, directions = np.linalg.eigh(information)
        if strengths[0] <= 1e-13 * max(1, strengths[-1]):
            move[free] = directions[:, 0]
            raise diagnosis.separation(self._terms, move, self._settings["target"]["name"])
        inverse = directions / strengths @ directions.T
        move[free] = inverse @ gradient[free]
        gain, size = float(gradient @ move), np.abs(move).max()
        if size < _SETTLED_MOVE or (gain < _SETTLED_GAIN and size < _LASTING_MOVE):
            notes |= {"pearson": float(sums["pearson"][0])} if "pearson" in step.asks else {}
            return self._settled(coefficients + move, inverse, float(sums["likelihood"][0]), notes)
        if 0 < _SLOW_FALL * notes.get("gain", 0) < gain < _VANISHING_GAIN and size > _LASTING_MOVE:
            raise diagnosis.separation(self._terms, self._in_own_terms(move), self._settings["target"]["name"])
        loss = -float(sums["likelihood"][0]) / self._counts["used"] * (2 if self._model == "linear" else 1)
        notes |= {"likelihood": likelihood, "gain": gain}
        return self._at(coefficients + move, coefficients, replace(step, notes=notes, loss=("training", loss)))

    def with_robust_errors(self, spread: Floats) -> Conclusion:
        """The sandwich, with the corrections for few persons that statsmodels makes, and for Cox none as in R."""
        inverse, rows, persons = self._step.memory["inverse"], self._counts["used"], self._counts["persons"]
        factor = persons / (persons - 1) * (rows - 1) / (rows - self._spent(inverse)) if self._model != "cox" else 1
        covariance = factor * inverse @ spread[self._free, self._free] @ inverse
        return self._concluded(self._coefficients, covariance, {"errors": "robust"}, self._step.notes)

    def _at(self, coefficients: Floats, before: Floats, step: Step) -> Step:
        if step.notes["steps"] >= _MOST_NEWTON_STEPS:
            raise diagnosis.no_convergence(self._terms, self._in_own_terms(coefficients - before), _MOST_NEWTON_STEPS)
        return replace(step, tensors=step.tensors | {"coefficients": coefficients}, memory={"before": before})

    def _in_own_terms(self, move: Floats) -> Floats:
        """A rare category's standardised coefficient hardly moves, however far its own does."""
        return np.where([it.place is None for it in self._terms], move, move / self._step.tensors["deviations"])

    def _spent(self, inverse: Floats) -> float:
        """The degrees of freedom that the terms take, which a ridge lowers."""
        return float(len(inverse) - inverse.diagonal() @ self._penalties[self._free])

    def _settled(self, coefficients: Floats, inverse: Floats, likelihood: float, notes: Json) -> Step | Conclusion:
        rows = self._counts["used"]
        if self._model == "linear" and -likelihood < 1e-12 * rows:
            culprits = named(diagnosis.moving(self._terms, coefficients))
            cure = "leave it out of spec.task.config.predictors"
            raise NoResultError(f"{self._settings['target']['name']} follows exactly from {culprits}; {cure}")
        if self._counts["persons"] < rows or self._settings["is_robust"]:
            tensors, count = self._step.tensors | {"coefficients": coefficients}, len(coefficients)
            return Step(notes, {"spread": real(count, count)}, tensors, {"inverse": inverse})
        if self._model != "linear":
            return self._concluded(coefficients, inverse, {}, notes)
        left = rows - self._spent(inverse)
        return self._concluded(coefficients, -2 * likelihood / left * inverse, {"degreesOfFreedom": left}, notes)

    def _concluded(self, coefficients: Floats, covariance: Floats, more: Json, notes: Json) -> Conclusion:
        means, deviations = self._step.tensors["means"], self._step.tensors["deviations"]
        to_design, whole_covariance = np.diag(1 / deviations), np.zeros((len(means),) * 2)
        to_design[0, 1:], whole_covariance[self._free, self._free] = -(means / deviations)[1:], covariance
        covariance = to_design @ whole_covariance @ to_design.T
        fitted = Fitted(self._settings, self._terms, to_design @ coefficients, covariance)
        findings = notes["findings"] | {"errors": "model", "coefficients": fitted.table()} | more
        warnings = notes["warnings"] + ([_SHRUNK] if self._settings["ridge"] else self._too_few_events())
        warnings += self._overdispersed(notes["pearson"]) if "pearson" in notes and not more else []
        message = f"the estimates converged on {self._counts['used']:,} rows"
        return Conclusion(fitted.tensors(means), findings, message, warnings)

    def _overdispersed(self, pearson: float) -> list[str]:
        left = max(1, self._counts["used"] - len(self._terms))
        if pearson / left < max(_MOST_DISPERSION, 1 + 3 * np.sqrt(2 / left)):
            return []
        spread = f"the counts vary {pearson / left:.1f} times as much as a Poisson model assumes"
        return [f"{spread}, so the intervals and p-values are too small; set spec.task.config.robustErrors"]

    def _too_few_events(self) -> list[str]:
        if (events := self._counts.get("events")) is None:
            return []
        rarer, terms = events if self._model == "cox" else min(events, self._counts["used"] - events), len(self._terms)
        if rarer >= _EVENTS_FOR_A_TERM * (terms - 1):
            return []
        few = f"{rarer:,} rows have the {'event' if rarer == events else 'rarer outcome'}, for {terms - 1} terms"
        return [f"only {few}; with under {_EVENTS_FOR_A_TERM} for each, the estimates are unsteady and lean outwards"]
