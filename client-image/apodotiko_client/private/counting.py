"""A survey and an evaluation under a budget."""

import math
from typing import cast

import torch

from apodotiko.actions.evaluate import MOST_LOSS, Evaluate
from apodotiko.counts import Counts
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.task import AgreeingTask
from apodotiko_client.private.rows import Rows, secret_seed
from apodotiko_client.warm.running_job import RunningJob

PERSONS = "persons"
PERSON_WEIGHT = 2.0
"""As much as one person may add."""


def survey_counts(job: RunningJob, question: Json) -> Counts:
    """A task that asks nothing of its own has its persons counted, so that a client without any is found early."""
    if isinstance(job.task, AgreeingTask):
        return job.task.count_privately(job.client, question, not job.is_rehearsal)
    if job.is_rehearsal:
        return Counts(totals={PERSONS: [0.0]})
    job.warm.prepare([], job.fetch)
    return Counts(totals={PERSONS: [PERSON_WEIGHT * Rows(job, "train").person_count]})


def held_out_counts(job: RunningJob) -> Counts:
    """Each metric has two sums, of what a person gets of its most and of what they lack of it."""
    totals = {"accuracy": [0.0, 0.0], "loss": [0.0, 0.0]}
    job.load()
    if job.is_rehearsal:
        return Counts(totals=totals)
    task, model, rows = job.task, job.warm.model, Rows(job, cast(Evaluate, job.request.action).samples)
    if not rows.person_count and job.request.client is None:
        raise InputError("spec.evaluation.mode: is central, but the task has no central test set")
    job.enter_client(secret_seed())
    model.eval()
    places, weights = rows.sample(1.0)
    for row, weight in zip(places, weights.tolist(), strict=True):
        # One by one, so that no row's value depends on another's.
        with rows.failing_alone([]), torch.no_grad():
            output, target = task.predict(model, rows.batch(row[None]))
            loss, metrics = float(task.loss(output, target)), task.metrics(output, target)
            parts = {"loss": 1.0 if math.isnan(loss) else loss / MOST_LOSS}
            parts |= {"accuracy": float(metrics["accuracy"])} if "accuracy" in metrics else {}
            for name, part in parts.items():
                got = 0.0 if math.isnan(part) else min(1.0, max(0.0, part))
                totals[name][0] += weight * got
                totals[name][1] += weight * (1 - got)
    return Counts(totals=totals)
