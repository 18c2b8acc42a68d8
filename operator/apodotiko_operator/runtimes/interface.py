"""What every runtime does: make a function reachable, say what it is doing or waiting for, and release it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from apodotiko.driver.loop import Activity
from apodotiko.engine.state import Obstacle
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.problems import Problem
from apodotiko_operator.scheduling.demand import Urgency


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


class Runtime(Protocol):
    async def call(self, workload: Workload, call: Call) -> bytes:
        """The function's answer. Outlasts every outage until it is cancelled; raises CallError if the work fails."""

    async def cancel(self, workload: Workload, name: str) -> None:
        """Stops the work of a cancelled call, if the function can be reached."""

    async def release(self, namespace: str, training_uid: str) -> None:
        """Removes what runs only for this training."""
