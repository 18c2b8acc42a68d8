"""Names the terms because of which a regression has no estimate."""

import numpy as np

from apodotiko.algorithms.exact.procedure import Floats, NoResultError
from apodotiko.algorithms.exact.regression.terms import Term, named

_LEAST_PIVOT = 1e-10
_RIDGE = "set spec.task.config.ridge"


def require_independent(terms: list[Term], information: Floats, is_stratified: bool) -> None:
    """Takes the terms in order, and stops at the first that the earlier ones explain."""
    factor, scale = np.zeros_like(information), max(1e-3, information.diagonal().max())
    for at, term in enumerate(terms):
        rest = information[at:, at] - factor[at:, :at] @ factor[at, :at]
        if rest[0] > _LEAST_PIVOT * scale:
            factor[at:, at] = rest / np.sqrt(rest[0])
            continue
        weights = np.abs(np.linalg.solve(information[:at, :at], information[:at, at]))
        others = [it for it, weight in zip(terms, weights, strict=False) if weight > 1e-4 and it.column]
        if not others:
            where = "among those at risk at any one site" if is_stratified else "enough"
            raise NoResultError(f"{named([term])}: does not vary {where}; leave it out of spec.task.config.predictors")
        cure = f"leave one of them out of spec.task.config.predictors, or {_RIDGE}"
        raise NoResultError(f"the columns are collinear: {named([term])} follows from {named(others)}; {cure}")


def separation(terms: list[Term], moves: Floats, target: str) -> NoResultError:
    culprits = moving(terms, moves)
    if all(it.is_site for it in culprits):
        cure = "leave spec.task.config.siteEffects out"
    else:
        cure = f"leave it out, merge its rare categories, or {_RIDGE}"
        if column := next((it.public_name for it in culprits if it.place is not None and not it.is_site), None):
            cure += f"; `describe --by {column}` shows each category's outcomes"
    problem = f"{named(culprits)} predicts {target} perfectly for some rows, so an estimate is infinite"
    return NoResultError(f"separation: {problem}; {cure}")


def no_convergence(terms: list[Term], moves: Floats, steps: int) -> NoResultError:
    problem = f"after {steps} steps the estimate for {named(moving(terms, moves))} still moves"
    return NoResultError(f"no convergence: {problem}; look for extreme values or near copies there, or {_RIDGE}")


def moving(terms: list[Term], moves: Floats) -> list[Term]:
    sizes = np.nan_to_num(np.abs(moves)) * [bool(it.column) for it in terms]
    return [terms[at] for at in np.argsort(-sizes) if terms[at].column and sizes[at] >= sizes.max() / 5]
