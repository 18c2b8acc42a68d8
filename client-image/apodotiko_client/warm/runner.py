"""The trainer: runs jobs against installed tasks, and keeps what makes the next one quick."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from apodotiko.actions.messages import Request
from apodotiko.errors import InputError
from apodotiko.plugins import new_task
from apodotiko.task import Task
from apodotiko_client.agent.causes import FailureError
from apodotiko_client.agent.job import Fetch, Job, Result
from apodotiko_client.hardware import devices, gpu
from apodotiko_client.training.seeding import Turn
from apodotiko_client.warm.actions import Actions
from apodotiko_client.warm.session import Session

_WARM_SESSIONS = 2


def installed_task(request: Request) -> Task:
    try:
        task: Task = new_task(request.task, request.config)
    except InputError as error:
        raise FailureError("options", str(error)) from None
    return task


class JobRunner:
    """One job at a time. A result's arrays are the model's own, and hold until the next job."""

    def __init__(self, make_task: Callable[[Request], Task] = installed_task, pooled: bool = False) -> None:
        self._make_task, self._pooled = make_task, pooled
        self._sessions: list[Session] = []

    def run(self, job: Job, fetch: Fetch, cancelled: threading.Event) -> Result:
        if job.request.needs_gpu and (fault := gpu.card().fault):
            raise FailureError(fault, gpu.card().problem)
        with devices.prepared_thread(), Turn(cancelled) as turn:
            return Actions(self._session(job), job, partial(_fetched_aside, turn, fetch), turn).perform()

    def _session(self, job: Job) -> Session:
        if job.request.action in ("survey", "initialize"):  # What these leave on a task, no other process would have.
            return Session(self._make_task, job, self._pooled)
        self._sessions = [it for it in self._sessions if not it.serves(job) or it.rewind()]
        session = next((it for it in self._sessions if it.serves(job)), None)
        session = session or Session(self._make_task, job, self._pooled)
        self._sessions = [session, *(it for it in self._sessions if it is not session)][:_WARM_SESSIONS]
        return session


@contextmanager
def _fetched_aside(turn: Turn, fetch: Fetch, name: str, most_bytes: int) -> Iterator[Path]:
    with ExitStack() as stack:
        with turn.aside():
            path = stack.enter_context(fetch(name, most_bytes))
        yield path
