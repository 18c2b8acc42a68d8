"""The trainer: runs jobs against installed tasks, and keeps what makes the next one quick."""

import threading
from collections.abc import Callable
from typing import Any

from apodotiko.actions.action import Product, Request
from apodotiko.errors import InputError
from apodotiko.plugins import new_task
from apodotiko.task import Task
from apodotiko_client.causes import FailureError
from apodotiko_client.few_persons import by_persons
from apodotiko_client.hardware import devices
from apodotiko_client.job import Fetch, Job
from apodotiko_client.warm.running_job import RunningJob
from apodotiko_client.warm.seeding import Turn, seed_everything
from apodotiko_client.warm.warm_task import WarmTask
from apodotiko_client.workplace import TorchWorkplace

_WARM_TASKS = 2


def installed_task(request: Request) -> Task:
    try:
        task: Task = new_task(request.task, request.config)
    except InputError as error:
        raise FailureError("options", str(error)) from None
    return task


class JobRunner:
    """One job at a time. A product's arrays are the model's own, and hold until the next job."""

    def __init__(self, make_task: Callable[[Request], Task] = installed_task, pooled: bool = False) -> None:
        self._make_task, self._pooled = make_task, pooled
        self._warm: list[WarmTask] = []

    def run(self, job: Job, fetch: Fetch, cancelled: threading.Event) -> Product[Any]:
        if job.request.needs_gpu and (fault := devices.card().fault):
            raise FailureError(fault, devices.card().problem)
        with devices.prepared_thread(), Turn(cancelled) as turn:
            running = RunningJob(self._warm_task(job), job, fetch, turn)
            # At a site, the administrator has read the request's word for it.
            if (
                running.is_at_site
                and job.request.action.contribution
                and running.algorithm_name != job.request.algorithm
            ):
                raise FailureError("options", f"the task's algorithm is not {job.request.algorithm}")
            if job.request.action.needs_model:
                running.warm.prepare(job.inputs, running.fetch)
            seed_everything(running.task.seed)
            product = job.request.action.perform(TorchWorkplace(running))
            is_exact = not (job.is_rehearsal or job.request.charge)
            return by_persons(product, running, job.least_count) if job.least_count and is_exact else product

    def _warm_task(self, job: Job) -> WarmTask:
        if not job.request.action.needs_model:  # What such work leaves on a task, no other process would have.
            return WarmTask(self._make_task, job, self._pooled)
        self._warm = [it for it in self._warm if not it.serves(job) or it.rewind()]
        warm = next((it for it in self._warm if it.serves(job)), None) or WarmTask(self._make_task, job, self._pooled)
        self._warm = [warm, *(it for it in self._warm if it is not warm)][:_WARM_TASKS]
        return warm
