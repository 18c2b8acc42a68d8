"""Requests to a function in a pod, which may be starting, dying or out of reach."""

import asyncio
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from apodotiko.driver.calls import RECONNECTING, UnreachableError
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.problems import Problem
from apodotiko_operator.waiting import await_news

T = TypeVar("T")
_RECHECK_SECONDS = 2
# A pod that dies cuts the connection some seconds before the kubelet says so.
_QUIET_LOSSES = 6


class FunctionConnection(Generic[T]):
    """One request to a function at a time, with a pause after each that is lost."""

    def __init__(self, news: asyncio.Event) -> None:
        self._news, self._time = news, asyncio.get_running_loop().time
        self._asking: asyncio.Task[T] | None = None
        self.not_before = 0.0
        self.losses, self._loss = 0, ""

    @property
    def is_due(self) -> bool:
        return self._asking is None and self._time() >= self.not_before

    def send(self, request: Coroutine[Any, Any, T]) -> None:
        self._asking = asyncio.create_task(request)
        self._asking.add_done_callback(lambda _: self._news.set())

    def answer(self) -> T | None:
        if self._asking is None or not self._asking.done():
            return None
        asked, self._asking = self._asking, None
        try:
            result, self.losses = asked.result(), 0
        except UnreachableError as error:
            self.lose(str(error))
            return None
        return result

    def lose(self, why: str) -> None:
        self.losses, self._loss = self.losses + 1, why
        self.not_before = self._time() + RECONNECTING.pause_seconds(self.losses)

    def problem(self, workload: Workload) -> Problem | None:
        message = f"{workload.name}: {self._loss}; a NetworkPolicy may keep the operator out"
        return Problem("ClientUnreachable", message, not self.is_lost) if self.losses else None

    @property
    def is_lost(self) -> bool:
        return self.losses >= _QUIET_LOSSES

    async def pause(self) -> None:
        seconds = self.not_before - self._time()
        await await_news(self._news, min(seconds, _RECHECK_SECONDS) if seconds > 0 else _RECHECK_SECONDS)
        self._news.clear()

    def close(self) -> None:
        if self._asking and not self._asking.cancel() and not self._asking.cancelled():
            self._asking.exception()  # Seen, so that asyncio does not log it.
        self._asking = None
