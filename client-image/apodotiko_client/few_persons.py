"""A site's `leastCount` counts persons. Only the trainer knows whose the samples are, and which labels they have."""

from dataclasses import replace
from typing import Any

import numpy as np

from apodotiko.actions.action import Product
from apodotiko.actions.compare import CompareResult
from apodotiko.actions.evaluate import Evaluate, EvaluateResult
from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.engine.stopping import MAJORITY_ANSWERS, VALIDATION_LOSS
from apodotiko_client.private.rows import named_persons
from apodotiko_client.warm.batches import Data
from apodotiko_client.warm.running_job import RunningJob

_OF_ALL_LABELS = ("loss", "accuracy", MAJORITY_ANSWERS)


def by_persons(product: Product[Any], job: RunningJob, least: int) -> Product[Any]:
    """With its `least_samples`, and without the figures that would count a rare label outside a mask."""
    result, action = product.result, job.request.action
    if isinstance(job.algorithm, ExactAlgorithm) and action.trains:  # Its sums have their own rules.
        return product
    if not (job.read and result and getattr(result, "samples", 0)):
        return product
    needed = {split: _least_samples(data, least) for split, data in job.read.items()}
    if not isinstance(result, EvaluateResult | CompareResult):
        return replace(product, least_samples=needed.get("train", 0))
    split = action.samples if isinstance(action, Evaluate) else "test"
    if isinstance(result, CompareResult) and result.trained_samples < needed["train"]:
        return Product(CompareResult())
    validated = round(result.samples * result.counts_per_sample.get(VALIDATION_LOSS, 0))
    if isinstance(result, EvaluateResult) and 0 < validated < needed.get("validation", 0):
        metrics = {name: it for name, it in result.metrics.items() if name != VALIDATION_LOSS}
        result = result.model_copy(update={"metrics": metrics})
    product, held_out = replace(product, result=result, least_samples=needed[split]), job.read[split]
    if job.request.masking or not getattr(job.task, "disclosure_rules", "") or not _has_a_rare_label(held_out, least):
        return product
    if isinstance(result, CompareResult):
        compared = {name: it for name, it in result.compared.items() if name in _OF_ALL_LABELS}
        return replace(product, result=result.model_copy(update={"compared": compared}))
    kept = {name: it for name, it in result.metrics.items() if name in _OF_ALL_LABELS}
    withheld = sorted({*result.metrics, *result.not_finite} - set(_OF_ALL_LABELS))
    not_finite = [it for it in result.not_finite if it in _OF_ALL_LABELS]
    told = EvaluateResult(samples=result.samples, metrics=kept, not_finite=not_finite, no_means=withheld)
    return replace(product, result=told, arrays={})


def _least_samples(data: Data, least: int) -> int:
    """One more than too few persons can have, since a fit or a metric may take any part of the samples."""
    if (persons := named_persons(data.source)) is None:
        return 0
    return int(np.sort(np.unique(persons, return_counts=True)[1])[::-1][: least - 1].sum()) + 1


def _has_a_rare_label(data: Data, least: int) -> bool:
    if not data.is_plain or (targets := data.source.tensors[-1]).is_floating_point():
        return False
    labels, persons = targets.cpu().numpy(), named_persons(data.source)
    persons = np.arange(len(labels)) if persons is None else persons
    return any(len(np.unique(persons[labels == it])) < least for it in np.unique(labels))
