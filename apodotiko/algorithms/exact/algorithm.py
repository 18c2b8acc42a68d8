"""Carries a procedure out as a training's rounds: one step in each.

It makes sure that all steps have summed the same rows. To leave one site out at a time, it runs the procedure once
without each site, which then measures that model. The fit on all sites comes last, and its model is published.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from apodotiko.algorithms.exact import files
from apodotiko.algorithms.exact.files import Standing
from apodotiko.algorithms.exact.procedure import Conclusion, NoResultError, Procedure, Step, Sums, Tensors, real, whole
from apodotiko.algorithms.interface import Advanced, Algorithm
from apodotiko.algorithms.plan import FoldPlan, Guard
from apodotiko.json_type import Json
from apodotiko.progress import Progress
from apodotiko.reductions.exact import ExactSum
from apodotiko.reductions.interface import Contributions, Reduction
from apodotiko.reductions.stretches import Combined
from apodotiko.transport.tensors import Header

if TYPE_CHECKING:
    from apodotiko.actions.action import Product, Workplace
    from apodotiko.actions.fit import FitResult

FINGERPRINT, MEASURES = "fingerprint", "measures"
"""The sums of the rows' count and hashes; and of a left-out site's rows, figure and interval, each with a flag."""
_CHANGED = "the clients' rows changed between two steps, so the sums do not fit together; train again"


class ExactAlgorithm(Algorithm):
    waits_for_all = True

    def __init__(self, procedure: Procedure) -> None:
        self.procedure = procedure

    def compute(self, workplace: "Workplace") -> "Product[FitResult]":
        return workplace.summed()

    def reduction(self, guard: Guard | None) -> Reduction[Combined]:
        return ExactSum() if self.procedure.is_noisy else ExactSum(files.LARGEST_SUM)

    def contribution(self, model: Header) -> Header:
        return files.contribution_header(Standing.of(model).step.asks, self.procedure.is_noisy)

    def first(self, settings: Json, attempt: str, to_leave_out: list[str]) -> Standing:
        """A warm client reads its rows anew for another `attempt`."""
        return self._next_fit({"settings": settings, "attempt": attempt, "to_leave_out": to_leave_out, "left_out": []})

    def advance(self, plan: FoldPlan, model: Header, combined: Combined, contributions: Contributions) -> Advanced:
        def read(url: str | None) -> Tensors:
            if url is None:
                return {}
            with contributions.open(url) as stream:
                return files.stored_tensors(stream, stream.header())

        standing = Standing.of(model, read(plan.model_url), read(plan.moments_url))
        totals = files.summed(standing.step.asks, combined.tensors(), self.procedure.is_noisy)
        following, tensors, progress = self.step(standing, Sums(totals, plan.noise, plan.is_last))
        memory = files.as_arrays(following.step.memory)
        return Advanced(following.arrays(model.metadata, tensors).write, memory.write, progress)

    def step(self, standing: Standing, sums: Sums) -> tuple[Standing, Tensors, Progress]:
        """With the state of the task's model, if there is one."""
        course, site = standing.course, left_out_site(standing.course)
        if MEASURES in standing.step.asks:
            return self._without(course, _measured(sums[MEASURES])), {}, Progress()
        if FINGERPRINT in standing.step.asks:
            course = {FINGERPRINT: sums[FINGERPRINT].tolist()} | course
            if course[FINGERPRINT] != sums[FINGERPRINT].tolist():
                return standing, {}, Progress(failure=_CHANGED)
        try:
            with np.errstate(all="ignore"):
                result = self.procedure.advance(course["settings"], standing.step, sums)
        except NoResultError as error:
            if site is None:
                return standing, {}, Progress(failure=str(error))
            return self._without(course, {"failure": str(error)}), {}, Progress()
        if isinstance(result, Step):
            split, loss = result.loss if result.loss and site is None else ("training", math.nan)
            return self._asking(course, result), {}, Progress(split, loss if math.isfinite(loss) else None)
        if site is not None:
            return Standing(course, Step({}, {MEASURES: real(2, 4)})), result.tensors, Progress()
        return _concluded(course, result), result.tensors, Progress(result=result.message, warnings=result.warnings)

    def _without(self, course: Json, found: Json) -> Standing:
        """Notes how the model did at the site that it had left out."""
        site, *others = course["to_leave_out"]
        done = [*course["left_out"], {"site": site} | found]
        return self._next_fit(course | {"to_leave_out": others, "left_out": done})

    def _next_fit(self, course: Json) -> Standing:
        course = {name: it for name, it in course.items() if name != FINGERPRINT}
        return self._asking(course, self.procedure.begin(course["settings"]))

    def _asking(self, course: Json, step: Step) -> Standing:
        asks = step.asks | ({} if self.procedure.is_noisy else {FINGERPRINT: whole(2)})
        return Standing(course, replace(step, asks=asks))


def left_out_site(course: Json) -> str | None:
    return next(iter(course["to_leave_out"]), None)


def _measured(measures: np.ndarray) -> Json:
    values, are_given = measures
    names = "rows", "value", "lower", "upper"
    return {name: float(it) for name, it, is_given in zip(names, values, are_given, strict=True) if is_given > 0}


def _concluded(course: Json, conclusion: Conclusion) -> Standing:
    findings = conclusion.findings | {"warnings": conclusion.warnings, "leftOut": course["left_out"]}
    return Standing(course | {"findings": findings}, Step({}, {}))
