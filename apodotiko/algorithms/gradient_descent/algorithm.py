"""Which mean the updates go through, and what they are changes of."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from apodotiko.algorithms.gradient_descent.thawing import thawed
from apodotiko.algorithms.gradient_descent.writer import Writer
from apodotiko.algorithms.interface import Advanced, Algorithm
from apodotiko.algorithms.plan import FoldPlan, Guard
from apodotiko.errors import ApodotikoError
from apodotiko.reductions.blocks import BlockReader
from apodotiko.reductions.interface import Contributions, Part, Reduction
from apodotiko.reductions.mean import WeightedMean
from apodotiko.reductions.robust import ClippedMean, TrimmedMean
from apodotiko.reductions.stretches import Combined, Stretches
from apodotiko.transport.tensors import Header

if TYPE_CHECKING:
    from apodotiko.actions.action import Product, Workplace
    from apodotiko.actions.fit import FitResult


class GradientDescent(Algorithm):
    def compute(self, workplace: "Workplace") -> "Product[FitResult]":
        return workplace.descended()

    def reduction(self, guard: Guard | None) -> Reduction[Combined]:
        if guard is None:
            return WeightedMean()
        if guard.method == "clip":
            return ClippedMean(guard.clip_norm, guard.noise_multiplier)
        return TrimmedMean(0.5 if guard.method == "median" else guard.trim_fraction)

    def contribution(self, model: Header) -> Header:
        return model

    def grown(self, plan: FoldPlan, model: Header, contributions: Contributions) -> Header:
        return thawed(model, contributions, clips=plan.guard is not None and plan.guard.method == "clip")

    def advance(self, plan: FoldPlan, model: Header, combined: Combined, contributions: Contributions) -> Advanced:
        if plan.base_urls:
            combined = Combined(_with_bases(combined, plan.base_urls, contributions), contributions, combined.parts)
        writer = Writer(plan, model, combined, contributions)
        return Advanced(writer.write_model, writer.write_moments)


def _with_bases(changes: Combined, urls: list[str], updates: Contributions) -> Stretches:
    """Turns the mean change of each parameter into the mean of the models that the clients ended with."""
    parts, total = changes.parts, math.fsum(part.weight for part in changes.parts)
    weights = [math.fsum(it.weight for it in parts if it.base == number) / total for number in range(len(urls))]
    models = replace(updates, parts=[Part(*it) for it in enumerate(urls)], encoding="weights", rejected={}, marks={})
    reader = BlockReader(models)
    bases = reader.open(models.parts, updates.held)
    _require_all(models)
    for block in reader.blocks(bases):
        change, is_parameter = changes.take(block.rows.shape[1]), block.slot.name in reader.parameters
        yield block.slot, change + np.einsum("i,ij->j", weights, block.rows) if is_parameter else change
    _require_all(models)
    changes.confirm()


def _require_all(models: Contributions) -> None:
    if reason := next(iter(models.rejected.values()), None):
        raise ApodotikoError(f"a model that clients started from cannot be read: {reason}")
