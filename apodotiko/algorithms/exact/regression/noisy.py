"""Linear, logistic and Poisson regression under a privacy budget, with intervals that include the noise.

Cutting gradients to a norm would bias the estimates. So a row gets a weight that follows from its inputs alone, and is
small enough for any likely residual. Such weighted equations have the same solution as the plain ones (Mallows).
The rare residual that is longer still is cut. So the room for residuals grows with the root of the persons, which
keeps what a long tail loses within the interval (as in Catoni's mean).

The first steps find that solution roughly, and turn the terms so that the information is round, which makes the most of
the noise. The later steps are all averaged. A person gives the mean of their rows.
"""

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
    Tensors,
    real,
)
from apodotiko.algorithms.exact.regression.diagnosis import moving
from apodotiko.algorithms.exact.regression.likelihoods import linear_parts
from apodotiko.algorithms.exact.regression.terms import Fitted, Term, design, gaps_of, named, outcomes_of, terms_of
from apodotiko.json_type import Json

_STEPS, _ROUGH_STEPS, _LEAST_AVERAGED = 12, 4, 2
# The squares add up to just under 1.
_OF_GRADIENT, _OF_INFORMATION, _OF_COUNTS = 0.74, 0.62, 0.18
_LEAST_ROOM, _ROOM_FOR_COUNTS = 3.5, 2.0
"""For a residual: in its deviations, and in units for a count."""
_NOISE_OVER_SAMPLING, _NOISE_OF_DISPERSION = 0.8, 0.1
"""Residuals get as much room as leaves the noise at these shares."""
_LONGEST_MOVE = 3.0
# As shares of the persons, each of whom adds about 1 to the information's strengths.
_MOST_NOISE, _SURELY_WEAK = 1.0, 0.02
_APPROVAL = (
    "name fewer in spec.task.config.predictors, raise the epsilon, or leave spec.privacy out and ask for approval"
)


class NoisyRegression(Procedure):
    is_noisy = True

    def most_steps(self, options: Json) -> int:
        return _STEPS

    def summer(self, settings: Json, rows: Rows, least: int) -> Summer:
        return _NoisySummer(settings, rows)

    def begin(self, settings: Json) -> Step:
        terms, target = _chosen(settings), settings["target"]
        count, coefficients = len(terms), np.zeros(len(terms))
        mean = {"logistic": target.get("share"), "poisson": max(target.get("mean", 0), 0.01)}.get(settings["model"])
        variance = 1.0 if mean is None else mean * (1 - mean) if "event" in target else mean
        coefficients[0] = 0 if mean is None else np.log(mean / (1 - mean) if "event" in target else mean)
        dispersion = max(1, target["deviation"] ** 2 / variance) if settings["model"] == "poisson" else 1
        # About as long as a typical row then is.
        turn = np.eye(count) * np.sqrt(count / (1 + len(settings["columns"])) / variance)
        scales = np.array([variance, dispersion, _LEAST_ROOM, _LEAST_ROOM])
        tensors = {"coefficients": coefficients, "turn": turn, "scales": scales}
        asks = {"gradient": real(count), "information": real(count * (count + 1) // 2), "counts": real(2)}
        return Step({"steps": 0}, asks, tensors)

    def advance(self, settings: Json, step: Step, sums: Sums) -> Step | Conclusion:
        steps, pool = step.notes["steps"] + 1, _Pool(settings, step, sums)
        if steps == 1:
            pool.require_enough_persons()
        if steps >= _STEPS or sums.are_last:
            if steps < _ROUGH_STEPS + _LEAST_AVERAGED:
                raise NoResultError("spec.privacy.epsilon: failed fits have used up the budget; begin a new training")
            return pool.concluded()
        tensors, memory = step.tensors | {"coefficients": pool.solution(is_rough=steps <= _ROUGH_STEPS)}, pool.memory
        if steps <= _ROUGH_STEPS:
            tensors, memory = tensors | pool.rounder(), {"persons": memory["persons"]}
        return Step({"steps": steps}, step.asks, tensors, memory)


def _chosen(settings: Json) -> list[Term]:
    """No counts tell which categories have rows. A row with another category has a gap."""

    def is_chosen(term: Term) -> bool:
        return term.place is None or term.place not in (
            term.column.get("reference") or 0,
            len(term.column["categories"]),
        )

    return list(filter(is_chosen, terms_of(settings)))


def _longest_residuals(model: str, variances: Floats, scales: Floats) -> Floats:
    """`scales` are a typical row's variance, the dispersion, and the rooms for a residual and a squared one."""
    if model == "logistic":
        return np.asarray((1 + np.sqrt(np.abs(1 - 4 * variances))) / 2)
    return np.asarray(scales[2] * np.sqrt(scales[1] * variances) + _ROOM_FOR_COUNTS * (model == "poisson"))


def _bounds(model: str, tensors: Tensors) -> tuple[float, float]:
    """The lengths of a typical row's gradient at its longest, and of its information."""
    scales, count = tensors["scales"], len(tensors["coefficients"])
    return float(np.sqrt(count / scales[0]) * _longest_residuals(model, scales[0], scales)), float(count)


class _NoisySummer(Summer):
    def __init__(self, settings: Json, rows: Rows) -> None:
        pairs = zip(settings["columns"], rows.columns, strict=True)
        others = [values == len(column["categories"]) for column, values in pairs if "categories" in column]
        self.rows, self._model = rows.only(~np.logical_or.reduce(gaps_of(settings, rows) + others)), settings["model"]
        self._inputs, self._outcomes = design(_chosen(settings), self.rows), outcomes_of(settings, self.rows)
        self._shares = 1 / np.bincount(self.rows.persons)[self.rows.persons]

    def sums(self, step: Step) -> Tensors:
        """The step is a stranger's, and may hold any numbers. So each row's part is bounded by its own length."""
        count = self._inputs.shape[1]
        shapes = {"coefficients": (count,), "turn": (count, count), "scales": (4,)}
        tensors = {name: step.tensors[name].astype(np.float64).reshape(shape) for name, shape in shapes.items()}
        with np.errstate(all="ignore"):
            inputs = _finite(self._inputs @ tensors["turn"].T)
            _, residuals, variances = linear_parts(self._model, self._inputs @ tensors["coefficients"], self._outcomes)
            scales, lengths = tensors["scales"], np.linalg.norm(inputs, axis=1)
            longest = _longest_residuals(self._model, variances, scales)
            gradient_bound, information_bound = _bounds(self._model, tensors)
            pulls, curvatures = lengths * longest / gradient_bound, variances * lengths**2 / information_bound
            weights = 1 / np.maximum(1, np.maximum(pulls, curvatures))
            pulls = _finite(weights * pulls * (residuals / longest).clip(-1, 1)).clip(-1, 1) * self._shares
            curvatures = _finite(weights * curvatures).clip(0, 1) * self._shares
            errors = _finite(residuals**2 / (variances * scales[1] * scales[3] ** 2)).clip(0, 1)
            directions = inputs / np.maximum(lengths, 1e-100)[:, None]
        information = directions.T * curvatures @ directions
        rows, columns = np.triu_indices(len(information))
        return {
            "gradient": _OF_GRADIENT * pulls @ directions,
            "information": _OF_INFORMATION * information[rows, columns] * np.where(rows == columns, 1, np.sqrt(2)),
            "counts": _OF_COUNTS * np.array([self._shares.sum(), self._shares @ errors]),
        }


def _finite(values: Floats) -> Floats:
    return np.where(np.abs(values) < 1e100, values, 0)


class _Pool:
    """The means of the steps since the terms were last turned, in the turned terms."""

    def __init__(self, settings: Json, step: Step, sums: Sums) -> None:
        self._settings, self._model, self._tensors = settings, settings["model"], step.tensors
        gradient_bound, information_bound = _bounds(self._model, step.tensors)
        self._turn, self._count = step.tensors["turn"], len(step.tensors["turn"])
        rows, columns = np.triu_indices(self._count)
        information = np.zeros_like(self._turn)
        information[rows, columns] = information[columns, rows] = sums["information"] / np.where(
            rows == columns, 1, 2**0.5
        )
        new = {
            "steps": np.array([1.0, sums.noise**2]),
            "place": np.linalg.solve(self._turn.T, step.tensors["coefficients"]),
            "gradient": sums["gradient"] * gradient_bound / _OF_GRADIENT,
            "information": information * information_bound / _OF_INFORMATION,
            "errors": sums["counts"][1:] / _OF_COUNTS,
            "persons": np.array([sums["counts"][0] / _OF_COUNTS, 1]),
        }
        self.memory = {name: it + step.memory.get(name, 0) for name, it in new.items()}
        steps, self._persons = self.memory["steps"][0], max(1, np.divide(*self.memory["persons"]))
        self._means = {name: it / steps for name, it in self.memory.items()}
        self._noise = noise = max(1e-9, np.sqrt(self.memory["steps"][1]) / steps)
        self._gradient_noise = noise * gradient_bound / _OF_GRADIENT
        self._information_noise = noise * information_bound / _OF_INFORMATION / np.sqrt(2)
        self._error_noise = noise / _OF_COUNTS
        are_shrunk = np.diag(np.arange(self._count) > 0)
        self._penalty = settings["ridge"] * self._persons * self._turn @ are_shrunk @ self._turn.T
        self._strengths, self._directions = np.linalg.eigh(self._means["information"] + self._penalty)
        self._gradient = self._means["gradient"] - self._penalty @ self._means["place"]

    def solution(self, is_rough: bool) -> Floats:
        """No direction counts as weaker than the noise could make it look, so that no step overshoots."""
        # A step that is mostly noise would lead to where the next sums tell less (James and Stein).
        signal = max(0.0, 1 - self._count * self._gradient_noise**2 / max(1e-300, self._gradient @ self._gradient))
        move = signal * self._inverse(self._noise_radius) @ self._gradient
        if is_rough and self._model != "linear":  # In units of a typical row's score.
            move /= max(1, np.linalg.norm(move) / np.sqrt(self._tensors["scales"][0]) / _LONGEST_MOVE)
        found: Floats = self._turn.T @ (self._means["place"] + move)
        return found

    def require_enough_persons(self) -> None:
        """After the first step, so that the rest of the budget is kept."""
        needed = self._noise_radius / np.sqrt(_STEPS - _ROUGH_STEPS) / _MOST_NOISE
        if self._persons + self._error_noise < needed / (1 + self._settings["ridge"]):
            need = f"at this epsilon, {self._count} terms need about {needed:,.0f} persons with complete rows"
            raise NoResultError(f"spec.privacy.epsilon: {need}, and there are about {self._persons:,.0f}; {_APPROVAL}")

    def rounder(self) -> Tensors:
        strengths = np.maximum(self._strengths, 0) + self._noise_radius
        turn = self._directions * np.sqrt((self._persons + self._noise_radius) / strengths) @ self._directions.T
        variance, dispersion, *_ = self._tensors["scales"]
        dispersion = np.clip(dispersion, self._dispersion(-2), self._dispersion(2))  # Noise alone does not move it.
        noise = self._noise / np.sqrt(_STEPS - _ROUGH_STEPS)
        room = _NOISE_OVER_SAMPLING * np.sqrt(self._persons / self._count) * _OF_GRADIENT / noise
        squared_room = np.sqrt(_NOISE_OF_DISPERSION * self._persons * _OF_COUNTS / noise)
        rooms = np.maximum([room, squared_room], _LEAST_ROOM)
        return {"turn": turn @ self._turn, "scales": np.array([variance, dispersion, *rooms])}

    def concluded(self) -> Conclusion:
        terms = _chosen(self._settings)
        least, warnings = self._noise_radius / 4, []
        if self._strengths[0] < least:
            weak = named(moving(terms, self._turn.T @ self._directions[:, 0]))
            if least < _SURELY_WEAK * self._persons:
                cure = "leave one out of spec.task.config.predictors, or set spec.task.config.ridge"
                raise NoResultError(f"{weak}: collinear, separated or with a category that hardly anybody has; {cure}")
            warnings.append(f"the noise hides how far {weak} tell the same, so their estimates may lean towards 0")
        if (lacking := self._settings["persons"] - self._persons) > max(self._persons / 25, 4 * self._error_noise):
            cure = "to give a category its term, list it in spec.task.config.dictionary"
            warnings.append(f"about {lacking:,.0f} persons have a gap or a rare category, and are left out; {cure}")
        inverse = self._inverse(least)
        move = inverse @ self._gradient
        # Weights of at most 1, and a mean over a person's rows, leave the gradient's spread below the information.
        information = self._directions * np.maximum(self._strengths, least) @ self._directions.T
        noise = self._gradient_noise**2 + self._information_noise**2 * (move @ move)
        covariance = inverse @ (self._dispersion(1) * information + noise * np.eye(self._count)) @ inverse
        coefficients = self._turn.T @ (self._means["place"] + move)
        fitted = Fitted(self._settings, terms, coefficients, self._turn.T @ covariance @ self._turn)
        columns = [it for it in self._settings["columns"] if "categories" in it]
        findings = {
            "rows": {"persons": round(self._persons), "all": max(round(self._persons), self._settings["persons"])},
            "references": {it["name"]: it["categories"][it.get("reference") or 0] for it in columns},
            "errors": "noisy",
            "coefficients": fitted.table(),
        }
        message = f"the estimates are from about {self._persons:,.0f} persons with complete rows, and have noise"
        shares = np.array([it.is_site / len(it.column.get("categories", [0])) for it in terms])
        return Conclusion(fitted.tensors(shares), findings, message, warnings)

    @property
    def _noise_radius(self) -> float:
        """How far the noise moves the information's strengths."""
        return float(2 * np.sqrt(self._count) * self._information_noise + 1e-9 * self._persons)

    def _inverse(self, least: float) -> Floats:
        found: Floats = self._directions / np.maximum(self._strengths, least) @ self._directions.T
        return found

    def _dispersion(self, deviations: float) -> float:
        """Of the residuals, so many deviations of the noise away from what was measured."""
        if self._model == "logistic":
            return 1.0
        share = max(0, self._means["errors"][0]) + deviations * self._error_noise
        dispersion = min(1, share / self._persons) * self._tensors["scales"][3] ** 2 * self._tensors["scales"][1]
        return float(max(dispersion, 1 if self._model == "poisson" else 1e-9))
