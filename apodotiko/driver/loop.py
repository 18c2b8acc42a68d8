"""Drives one training in real time, for the operator and the local runner alike.

The driver decides nothing. It gives the engine all events that are waiting, commits once, and only then carries out the
commands, each as a task whose result comes back as an event. So a slow store makes the batches larger, not the queue.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from apodotiko.actions.action import Reply, Request
from apodotiko.algorithms.plan import FoldOutcome, FoldPlan
from apodotiko.driver.journal import Journal
from apodotiko.driver.messages import Messages, reply_event
from apodotiko.driver.plans import fold_event
from apodotiko.engine.commands import Cancel, CancelFold, Command, Invoke, StartFold
from apodotiko.engine.events import Answered, Began, Configured, Event, Folded, Reopened, Resumed, TimerFired, Waiting
from apodotiko.engine.records import InvocationRecord, Record
from apodotiko.engine.state import Fold, Invocation, Obstacle
from apodotiko.errors import ApodotikoError, MissingObjectError, StoreError, explain
from apodotiko.store import layout
from apodotiko.transport.retries import STORE_BACKOFF

_log = logging.getLogger(__name__)
_HEARTBEAT_SECONDS = 5
_SHARED_COMMIT_SECONDS = 1


class Queue:
    """The fits that wait for a pod. Each takes the newest model, which is settled at the moment when it leaves."""

    def __init__(self) -> None:
        self.ids: set[int] = set()
        self.is_committed = asyncio.Event()
        """Clear from when they move on to a new model until the store knows of that."""
        self.is_committed.set()


class Activity:
    """A backend says through this whether an invocation or a fold runs. It may repeat itself."""

    def __init__(self, id: int, post: Callable[[Event], None], queue: Queue | None = None) -> None:
        self._id, self._post, self._queue = id, post, queue
        self._last: Began | Waiting | None = None

    def queues(self) -> None:
        """Its request is not sent before `takes_turn`, so until then it can move on to newer models."""
        if self._queue:
            self._queue.ids.add(self._id)

    async def takes_turn(self) -> None:
        """From here on its model stays, even if the work has to start again."""
        queue, self._queue = self._queue, None
        if queue and self._id in queue.ids:
            queue.ids.remove(self._id)
            await queue.is_committed.wait()

    def began(self, place: int | None = None) -> None:
        self._say(Began(self._id, place=place))

    def waits(self, obstacle: Obstacle | None = None) -> None:
        """Without an obstacle, it only waits for its turn."""
        known = self._last.obstacle if isinstance(self._last, Waiting) else None
        if not (obstacle and known and obstacle.reason == known.reason):  # New words alone are not worth a record.
            self._say(Waiting(self._id, obstacle))

    def _say(self, event: Began | Waiting) -> None:
        if event != self._last:
            self._last = event
            self._post(event)


class Backend(Protocol):
    """Where invocations and folds really run."""

    async def invoke(
        self, invocation: Invocation, name: str, request: Callable[[], Request], activity: Activity
    ) -> Reply: ...

    async def cancel(self, invocation: Invocation, name: str) -> None: ...

    async def fold(self, fold: Fold, plan: Callable[[], FoldPlan], activity: Activity) -> FoldOutcome: ...

    async def release_fold(self, id: int) -> None:
        """The fold's outcome is committed, or no longer wanted."""


class Observer(Protocol):
    def committed(self, records: list[Record]) -> None: ...

    def store_trouble(self, error: StoreError | None, seconds: float) -> None:
        """Called on every failed try, and with None on recovery. Raising ends the run."""


class Driver:
    def __init__(self, journal: Journal, messages: Messages, backend: Backend, observer: Observer) -> None:
        self._journal, self._messages, self._backend, self._observer = journal, messages, backend, observer
        self._state = journal.state
        self._events: list[Event] = []
        self._posted = asyncio.Event()
        self._work: dict[int, asyncio.Task[None]] = {}
        self._cleanups: set[asyncio.Task[None]] = set()
        self._open_fold: int | None = None
        self._has_uncommitted = False
        self._committed_at = -math.inf
        self._records: list[Record] = []
        """Those that are not committed yet."""
        self._queue = Queue()
        self._time = asyncio.get_running_loop().time
        # The training's clock stands still while no driver runs and while the store is away.
        self._epoch = self._time() - self._state.now

    def post(self, event: Event) -> None:
        self._events.append(event)
        self._posted.set()

    async def run(self, first: Configured | Reopened) -> None:
        """Until the training ends or is suspended. Raises ConflictError when another driver takes over."""
        self._events[:0] = [Resumed(), first]
        try:
            await self._process_events()
            while self._state.phase == "Running" and not self._state.spec.suspend:
                await self._wait()
                await self._process_events()
            if self._cleanups:
                await asyncio.wait(self._cleanups)
            await self._outlast_outage(self._journal.tidy)
        finally:
            tasks = [*self._work.values(), *self._cleanups]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def hand_over(self) -> None:
        """After `run` was cancelled: commits the news that could wait, such as in which pod a fit has just begun."""
        if self._has_uncommitted:
            await asyncio.to_thread(self._journal.commit)

    async def _wait(self) -> None:
        while not self._events:
            timer = math.inf if self._state.timer is None else self._epoch + self._state.timer + 1e-6
            self._posted.clear()
            try:
                async with asyncio.timeout_at(min(timer, self._time() + _HEARTBEAT_SECONDS)):
                    await self._posted.wait()
            except TimeoutError:
                if self._time() >= timer - 1e-6 or self._has_uncommitted:
                    self._events.append(TimerFired())
                elif self._work:
                    # Clients wait out an outage in silence. Unless it stops the clock, they would time out for it.
                    await self._outlast_outage(self._journal.ping)

    async def _process_events(self) -> None:
        """All events that are waiting share one checkpoint."""
        events, self._events = self._events, []
        now, may_wait = self._time() - self._epoch, all(map(self._may_wait_for_commit, events))
        commands = [command for event in events for command in self._journal.step(now, self._with_queue(event))]
        self._records += [command for command in commands if isinstance(command, Record)]
        is_only_news = may_wait and all(isinstance(command, InvocationRecord) for command in commands)
        quiet = self._has_uncommitted = is_only_news and self._state.phase == "Running"
        if not quiet:
            await self._outlast_outage(self._journal.commit)
            self._committed_at = self._time()
            self._queue.is_committed.set()
        for command in commands:
            self._carry_out(command)
        if self._open_fold and not (self._state.fold and self._state.fold.id == self._open_fold):
            self._clean_up(self._backend.release_fold(self._open_fold))
        self._open_fold = self._state.fold.id if self._state.fold else None
        records, self._records = ([], self._records) if quiet else (self._records, [])
        self._observer.committed(records)
        if not quiet:
            with suppress(StoreError):  # The next batch tries again.
                await asyncio.to_thread(self._journal.tidy)

    def _may_wait_for_commit(self, event: Event) -> bool:
        """A start or a wait goes with the next write, or the next heartbeat.

        So do the answers of a pool's quick fits and of an exact model's steps, which would keep the store busy. After a
        crash, they are asked again.
        """
        if not isinstance(event, Answered):
            return isinstance(event, Began | Waiting)
        fit, is_recent = self._state.fits.get(event.id), self._time() - self._committed_at < _SHARED_COMMIT_SECONDS
        if fit is None or not is_recent:
            return False
        return self._state.steps is not None or (bool(self._queue.ids) and fit.place is not None)

    def _with_queue(self, event: Event) -> Event:
        """Read as the engine gets the event, and not when it was posted, since a fit can leave in between."""
        if not isinstance(event, Folded) or not self._queue.ids:
            return event
        self._queue.is_committed.clear()
        return replace(event, queued=sorted(self._queue.ids))

    async def _outlast_outage(self, write: Callable[[], None]) -> None:
        """Calls `write` until the store takes it. The training's clock stands still meanwhile."""
        began, failures = self._time(), 0
        while True:
            try:
                await asyncio.to_thread(write)
                break
            except StoreError as error:
                self._observer.store_trouble(error, self._time() - began)
                failures += 1
                await asyncio.sleep(STORE_BACKOFF.pause_seconds(failures))
        if failures:
            self._epoch += self._time() - began
            self._observer.store_trouble(None, 0)

    def _carry_out(self, command: Command) -> None:
        state = self._state
        match command:
            case Invoke(invocation) if invocation.id in state.fits or invocation.id in state.other_invocations:
                self._spawn(invocation.id, self._invoke(invocation))
            case StartFold(fold) if fold is state.fold:
                self._spawn(fold.id, self._fold(fold))
            case Cancel(invocation):
                self._clean_up(self._cancel(invocation, self._stop(invocation.id)))
            case CancelFold(fold):
                self._stop(fold.id)

    def _spawn(self, id: int, work: Coroutine[Any, Any, None]) -> None:
        if id in self._work:
            work.close()
            return
        self._work[id] = asyncio.create_task(work)
        self._work[id].add_done_callback(lambda _: self._work.pop(id, None))

    def _stop(self, id: int) -> asyncio.Task[None] | None:
        if task := self._work.get(id):
            task.cancel()
        return task

    def _clean_up(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._cleanups.add(task)
        task.add_done_callback(self._cleanups.discard)

    async def _cancel(self, invocation: Invocation, task: asyncio.Task[None] | None) -> None:
        if task:
            await asyncio.wait([task])
        await self._backend.cancel(invocation, self._messages.name(invocation.id))

    async def _invoke(self, invocation: Invocation) -> None:
        # An earlier driver may have sent an adopted fit, with the model that it has now.
        queue = self._queue if invocation.is_fit and not invocation.is_adopted else None
        name, activity = self._messages.name(invocation.id), Activity(invocation.id, self.post, queue)
        try:
            if self._messages.may_block:
                await asyncio.to_thread(lambda: self._messages.request(invocation))
            reply = await self._backend.invoke(invocation, name, lambda: self._messages.request(invocation), activity)
        except Exception as error:
            reply = Reply(refusal="store" if isinstance(error, StoreError) else "error", message=_explained(error))
        finally:
            self._queue.ids.discard(invocation.id)
        self.post(reply_event(invocation.id, reply))

    async def _fold(self, fold: Fold) -> None:
        try:
            if self._messages.may_block:
                await asyncio.to_thread(lambda: self._messages.plan(fold))
            outcome = await self._backend.fold(fold, lambda: self._messages.plan(fold), Activity(fold.id, self.post))
        except Exception as error:
            outcome = FoldOutcome(error=_explained(error))
        self.post(fold_event(fold.id, outcome))


def stored_outcome(journal: Journal, fold: Fold) -> FoldOutcome | None:
    try:
        return FoldOutcome.decode(journal.store.read(layout.fold_outcome(fold.id))[0])
    except MissingObjectError:
        return None


def _explained(error: Exception) -> str:
    if not isinstance(error, ApodotikoError):
        _log.error("unexpected error", exc_info=error)
    return explain(error)
