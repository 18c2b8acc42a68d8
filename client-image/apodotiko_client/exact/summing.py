"""A fit of an exact model: the sums that the round's step asks for."""

import json
import math
import time
from typing import cast

import numpy as np
from numpy.typing import NDArray

from apodotiko import limits
from apodotiko.actions.action import Product
from apodotiko.actions.fit import FitResult
from apodotiko.algorithms.exact import files
from apodotiko.algorithms.exact.algorithm import FINGERPRINT, MEASURES, ExactAlgorithm, left_out_site
from apodotiko.algorithms.exact.files import Standing
from apodotiko.algorithms.exact.procedure import Rows, Tensors
from apodotiko.errors import InputError
from apodotiko.tasks.exact import ExactTask
from apodotiko.tasks.splitting import mixed
from apodotiko.transport.tensors import AGREEMENT_KEY, STEP_KEY, read_header
from apodotiko_client.evaluation.measuring import evaluate
from apodotiko_client.warm.kept_summers import Kept
from apodotiko_client.warm.running_job import RunningJob


def standing_of(job: RunningJob) -> Standing:
    with job.fetch("model") as path, path.open("rb") as file:
        header = read_header(file, path.stat().st_size)
        tensors = files.stored_tensors(file, header)
    if STEP_KEY not in header.metadata:
        raise InputError("the round's model is not a step of an exact model")
    task = cast(ExactTask, job.task)
    if (agreement := json.loads(header.metadata[AGREEMENT_KEY])) != task.agreement:  # The training has begun anew.
        task.agreement = agreement
        job.warm.retire()
    return Standing.of(header, tensors)


def summed(job: RunningJob, algorithm: ExactAlgorithm) -> Product[FitResult]:
    standing, task, procedure = standing_of(job), cast(ExactTask, job.task), algorithm.procedure
    asks = standing.step.asks
    if sum(math.prod(it.shape) for it in asks.values()) > limits.SUMMED_VALUES:
        raise InputError(f"the round's model asks for more than {limits.SUMMED_VALUES:,} sums")
    if job.is_rehearsal:
        task.settings()
        return Product(FitResult(), {"update": files.contribution(asks, {}, procedure.is_noisy)})
    who = job.client.name, job.client.index, job.request.masking is not None
    kept = job.warm.summers.of(standing.course["attempt"], who, lambda: _read(job, task, algorithm))
    began, sums = time.perf_counter(), Tensors()
    if procedure.is_noisy:
        sums = kept.summer.sums(standing.step)
    elif left_out_site(standing.course) == job.client.name:
        sums = {MEASURES: _measures(job, task)} if MEASURES in asks and task.steps().leaves_sites_out else {}
    elif MEASURES not in asks:
        sums = kept.summer.sums(standing.step) | {FINGERPRINT: kept.fingerprint}
    rows, seconds = max(1, kept.rows_read), max(limits.SHORTEST_FIT_SECONDS, time.perf_counter() - began)
    return Product(
        FitResult(samples=rows, trained_samples=rows, duration_seconds=seconds),
        {"update": files.contribution(asks, sums, procedure.is_noisy)},
        least_samples=(rows + 1) * kept.has_few_persons,
        objection=kept.objection,
    )


def _read(job: RunningJob, task: ExactTask, algorithm: ExactAlgorithm) -> Kept:
    rows, least, settings = task.rows(job.client), job.client.least_count or 1, task.settings()
    is_hidden = job.request.masking and not algorithm.procedure.shows_each_site(settings)
    summer = algorithm.procedure.summer(settings, rows, 1 if is_hidden else least)
    has_few_persons = summer.rows.are_few(np.ones(len(summer.rows), bool), least)
    return Kept(summer, _fingerprint(summer.rows), len(rows), summer.objection(), has_few_persons)


def _fingerprint(rows: Rows) -> NDArray[np.int64]:
    """It adds up over rows, and has too few bits of each to tell one."""
    keys = np.zeros(len(rows), np.uint64)
    for values in (*rows.columns, rows.target, *([] if rows.time is None else [rows.time])):
        keys = mixed(keys ^ np.nan_to_num(values.astype(np.float64), nan=np.inf).view(np.uint64))
    return np.array([len(rows), (keys >> np.uint64(48)).sum()], np.int64)


def _measures(job: RunningJob, task: ExactTask) -> NDArray[np.float64]:
    """Of a model that has seen none of this client's rows: its rows, figure and interval, and which of them it has."""
    job.load()
    result = evaluate(task, job.warm.model, task.every_row(job.client)).result
    assert result
    curves = result.curves
    figure = result.metrics.get(curves.metric, math.nan) if curves else math.nan
    values = np.array([result.samples, figure, *((curves and curves.interval) or (math.nan, math.nan))])
    return np.array([np.nan_to_num(values), ~np.isnan(values)])
