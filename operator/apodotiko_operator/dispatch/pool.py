"""Gives a pool's invocations to its pods.

    invocations ─▶ the queue ─▶ place 0 … place k

A place is one function of a hosted runtime. It serves one client at a time, and by preference the one that it served
last. Work is given only to a pod that has answered, so it never waits behind one that is starting or pending. While
work waits, further places are opened; `capacity` closes them.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import chain, count, islice

from apodotiko.driver.calls import BusyError
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.context import Context
from apodotiko_operator.problems import Problem
from apodotiko_operator.runtimes.hosted import HostedRuntime
from apodotiko_operator.runtimes.interface import Call
from apodotiko_operator.scheduling.demand import Demand, Urgency

_log = logging.getLogger(__name__)
_TICK_SECONDS = 1
_BUSY_TRIES = 10


@dataclass(eq=False)
class _Turn:
    client: str | None
    """None for the evaluator."""
    call: Call
    place: "_Place | None" = None
    demand: Demand | None = None
    has_place: asyncio.Event = field(default_factory=asyncio.Event)
    holding: ExitStack = field(default_factory=ExitStack)


@dataclass(eq=False)
class _Place:
    number: int
    workload: Workload
    client: str | None = ""
    """Whom it serves, or served last."""
    turns: list[_Turn] = field(default_factory=list)
    opening: asyncio.Task[None] | None = None
    is_wanted: bool = False
    problem: Problem | None = None


class Pool:
    def __init__(self, context: Context, runtime: HostedRuntime, workload: Callable[[int], Workload]) -> None:
        self._view, self._capacity, self._runtime = context.view, context.capacity, runtime
        self._most_starting = context.settings.max_starting_clients
        self._loop = asyncio.get_running_loop()
        self._queues: dict[Urgency, deque[_Turn]] = {urgency: deque() for urgency in Urgency}
        self._places: dict[int, _Place] = {}
        self._cancelled: dict[str, _Turn] = {}
        self._shown: Problem | None = None
        self._tick: asyncio.TimerHandle | None = None
        self._workload, self._size = workload, 0
        first = workload(0)
        for pod in self._view.all_pods():
            if pod.place is not None and pod.secret == (first.namespace, first.secret_name):
                self._place(pod.place)

    def configure(self, workload: Callable[[int], Workload], size: int) -> None:
        """`workload` gives that of a place, by its number. `size` is the most places that can be of use."""
        self._workload, self._size = workload, size
        for place in self._places.values():
            place.workload = workload(place.number)

    async def call(self, client: str | None, call: Call) -> bytes:
        """A call that was cancelled keeps its place until `cancel`, since its work may go on."""
        turn = _Turn(client, call)
        call.activity.queues()
        earlier = self._places.get(call.place) if call.place is not None else None
        if earlier and self._view.has_node(earlier.workload.key) and all(it.client == client for it in earlier.turns):
            self._give(earlier, turn)  # It may still be at work there.
        else:
            self._queues[call.urgency].append(turn)
        try:
            while (answer := await self._try(turn)) is None:
                self._leave(turn)
                self._queues[call.urgency].appendleft(turn)
            return answer
        except asyncio.CancelledError:
            if turn.place:
                self._cancelled[call.name] = turn
            raise
        finally:
            turn.holding.close()
            if turn.place is None:
                self._queues[call.urgency].remove(turn)
            elif call.name not in self._cancelled:
                self._leave(turn)
            self._loop.call_soon(self._dispatch)

    async def cancel(self, name: str) -> None:
        if (turn := self._cancelled.pop(name, None)) and turn.place:
            try:
                await self._runtime.cancel(turn.place.workload, name)
            finally:
                self._leave(turn)
                self._dispatch()

    async def _try(self, turn: _Turn) -> bytes | None:
        """None if its pod was lost."""
        was_adopted = turn.place is not None
        self._dispatch()
        if turn.place is None:
            turn.call.waits(self._shown)
        await turn.has_place.wait()
        place, demand, runtime = turn.place, turn.demand, self._runtime
        assert place and demand
        if not await runtime.open(demand, turn.call.waits, lambda: self._view.has_node(place.workload.key)):
            return None
        await turn.call.activity.takes_turn()
        turn.call.place = place.number
        for _ in range(_BUSY_TRIES):
            with suppress(BusyError):  # An earlier operator gave it work, and died before that was on record.
                return await runtime.ask(demand, turn.call)
            if was_adopted:  # That work may be on record as another call's, which now waits for this place.
                return None
            await asyncio.sleep(1)
        await runtime.discard(place.workload.key)
        return None

    def _place(self, number: int) -> _Place:
        if number not in self._places:
            self._places[number] = _Place(number, self._workload(number))
        return self._places[number]

    def _give(self, place: _Place, turn: _Turn) -> None:
        place.client, turn.place = turn.client, place
        place.turns.append(turn)
        turn.demand = turn.holding.enter_context(self._capacity.use(place.workload, turn.call.urgency))
        turn.has_place.set()

    def _leave(self, turn: _Turn) -> None:
        assert turn.place
        turn.place.turns.remove(turn)
        turn.place = turn.demand = None
        turn.has_place.clear()
        turn.holding.close()

    def _waiting(self) -> Iterator[_Turn]:
        return chain.from_iterable(self._queues.values())

    def _dispatch(self, just_opened: _Place | None = None) -> None:
        """A new pod gets one invocation even if it is to make way, so that no start is wasted."""
        if not any(self._queues.values()) and not any(it.is_wanted for it in self._places.values()):
            return
        ready = [it for it in self._places.values() if not it.opening and self._runtime.is_open(it.workload)]
        staying = [it for it in ready if it is just_opened or not self._capacity.is_yielding(it.workload.key)]
        self._deal(ready, staying)
        self._grow({it.number for it in staying})
        self._show(None if staying else self._problem())
        if self._tick:
            self._tick.cancel()
        self._tick = self._loop.call_later(_TICK_SECONDS, self._dispatch)

    def _deal(self, ready: list[_Place], staying: list[_Place]) -> None:
        # A client's evaluation runs beside its own fit, and so never waits for that. A function has a lane for each.
        fitting = {it.client: it for it in ready if len(it.turns) == 1 and it.turns[0].call.urgency == Urgency.FIT}
        for turn in [it for it in self._queues[Urgency.QUERY] if it.client in fitting]:
            self._queues[Urgency.QUERY].remove(turn)
            self._give(fitting.pop(turn.client), turn)
        free = [it for it in staying if not it.turns]
        first = list(islice(self._waiting(), len(free)))
        for is_own in (True, False):
            for turn in (it for it in first if it.place is None):
                if place := next(
                    (it for it in free if not it.turns and (it.client == turn.client or not is_own)), None
                ):
                    self._queues[turn.call.urgency].remove(turn)
                    self._give(place, turn)

    def _grow(self, ready: set[int]) -> None:
        def progress(place: _Place) -> tuple[bool, bool, int]:
            return not self._view.has_node(place.workload.key), not place.opening, place.number

        taken = {number for number, it in self._places.items() if it.turns or number in ready}
        closed = sorted((it for number, it in self._places.items() if number not in taken), key=progress)
        placed = sum(not progress(it)[0] for it in closed)
        waiting = sum(map(len, self._queues.values()))
        most = min(
            waiting, placed + self._most_pending(len(taken) + placed, closed), max(placed, self._size - len(taken))
        )
        new = (self._place(number) for number in count() if number not in self._places)
        wanted = list(islice(chain(closed, new), most))
        for place in self._places.values():
            place.is_wanted = False
        for place in wanted:
            place.is_wanted = True
            place.opening = place.opening or asyncio.create_task(self._open(place))

    def _most_pending(self, placed: int, closed: list[_Place]) -> int:
        """One pod without a node tells when there is room. But an autoscaler orders as many nodes as are pending."""
        reasons = {it.problem.reason for it in closed if it.opening and it.problem}
        return self._most_starting if "NodeStarting" in reasons or (not placed and "Unschedulable" in reasons) else 1

    async def _open(self, place: _Place) -> None:
        workload, runtime = place.workload, self._runtime

        def waits(problem: Problem | None) -> None:
            demand.urgency = next((it.call.urgency for it in self._waiting()), Urgency.FIT)
            state = [problem, self._view.has_node(workload.key)]
            if state != seen:
                place.problem, seen[:] = problem, state
                self._loop.call_soon(self._dispatch)

        def is_wanted() -> bool:
            return place.is_wanted and place.workload is workload

        seen: list[object] = []
        urgency = next((it.call.urgency for it in self._waiting()), Urgency.FIT)
        with self._capacity.use(workload, urgency, runtime.is_paced(workload.key)) as demand:
            try:
                is_open = await runtime.open(demand, waits, is_wanted)
            except Exception:  # The next tick tries again.
                _log.exception("unexpected error")
                return
            finally:
                place.opening = place.problem = None
            if is_open:
                self._dispatch(just_opened=place)

    def _problem(self) -> Problem | None:
        """Why no pod takes the queue's work. A pod that is starting will."""
        opening = [it for it in self._places.values() if it.opening]
        passing = [it for it in opening if it.problem is None or it.problem.is_passing]
        if starting := [it for it in passing if self._view.has_node(it.workload.key)]:
            return starting[0].problem
        is_working = any(it.turns and self._runtime.is_open(it.workload) for it in self._places.values())
        problems = [it.problem for it in opening if it.problem and (it.problem.is_passing or not is_working)]
        return min(problems, key=lambda it: it.is_passing, default=None)

    def _show(self, problem: Problem | None) -> None:
        if problem != self._shown:
            self._shown = problem
            for turn in self._waiting():
                turn.call.waits(problem)
