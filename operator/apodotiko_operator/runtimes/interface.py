"""What every runtime does: make a function reachable, say what it is doing or waiting for, and release it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from apodotiko.driver.calls import Caller
from apodotiko.driver.loop import Activity
from apodotiko.engine.state import Obstacle
from apodotiko.resources.client import ClientTemplate
from apodotiko_operator.cluster.view import See, View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Kind, Kube
from apodotiko_operator.problems import Problem
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.scheduling.demand import Urgency
from apodotiko_operator.settings import Settings


@dataclass
class Call:
    """One invocation or fold, and where it stands."""

    name: str
    body: Callable[[], Any]
    """Every call of it signs fresh URLs."""
    urgency: Urgency
    activity: Activity
    warn: Callable[[Problem], None]
    """For trouble that the runtime mends by itself."""
    is_running: bool = False
    waiting_since: float | None = None
    problem: Problem | None = None
    place: int | None = None
    """In its pool."""
    pod: str | None = None
    start_seconds: float = 0.0
    """How long its pod took to start, if this is that pod's first work."""
    began_at: float | None = None
    crashes: int = 0
    last_words: tuple[str, str] | None = None
    """The name of a pod that died at this work, and the last line of its log."""
    evictions: int = 0
    setback: Problem | None = None
    """Why it may never end, although it runs."""

    def runs(self) -> None:
        """The function is at work, so the bill and the timeout run."""
        self.is_running, self.waiting_since, self.problem = True, None, None
        self.began_at = asyncio.get_running_loop().time() if self.began_at is None else self.began_at
        self.activity.began(self.place)

    def waits(self, problem: Problem | None = None, patience_seconds: float | None = None) -> None:
        """The engine decides how long to wait for a problem that does not pass by itself, unless told here."""
        self.is_running, self.problem = False, problem
        self.waiting_since = self.waiting_since or asyncio.get_running_loop().time()
        obstacle = problem and not problem.is_passing and Obstacle(problem.reason, problem.message, patience_seconds)
        self.activity.waits(obstacle or None)


class Runtime(ABC):
    name: ClassVar[str]
    """What the setting `runtime` calls it."""

    def __init__(self, settings: Settings, kube: Kube, view: View, capacity: Capacity, caller: Caller) -> None:
        self._settings, self._kube, self._view, self._capacity, self._caller = settings, kube, view, capacity, caller
        self.watches: dict[Kind, See] = {}
        """The kinds, other than Pods, of which it makes objects, each with what is to see their changes."""

    @abstractmethod
    async def takes(self, template: ClientTemplate) -> bool:
        """Whether it can run this here and now."""

    @abstractmethod
    async def call(self, workload: Workload, call: Call) -> bytes:
        """The function's answer. Outlasts every outage until it is cancelled; raises CallError if the work fails."""

    @abstractmethod
    async def cancel(self, workload: Workload, name: str) -> None:
        """Stops the work of a cancelled call, if the function can be reached."""

    async def serve(self, namespace: str, pod: str) -> None:  # noqa: B027
        """What it does beside its calls, for as long as the operator in this pod leads."""
