"""Decides which pods exist, for all trainings at once. The scheduler places them.

- A namespace starts a few pods at a time, in the order in which they were asked for.
- An idle pod is a cache. It goes after keepWarmSeconds, or when `clearing` needs its room for another.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Key, Kube, KubeError
from apodotiko_operator.problems import Problem
from apodotiko_operator.scheduling.clearing import Clearing
from apodotiko_operator.scheduling.demand import Demand, Urgency
from apodotiko_operator.scheduling.nodes import Nodes
from apodotiko_operator.scheduling.occupancy import Occupancy
from apodotiko_operator.waiting import await_news

_log = logging.getLogger(__name__)
_TICK_SECONDS = 0.5
_LEAST_TICK_SECONDS = 0.05
_LONGEST_START_SECONDS = 60
_FAILED_STOP_PAUSE_SECONDS = 5
_OVERDUE_SECONDS = 120


class Capacity:
    def __init__(self, view: View, kube: Kube, most_starting: int) -> None:
        self._view, self._most_starting = view, most_starting
        self._time = asyncio.get_running_loop().time
        self._changed = asyncio.Event()
        self.occupancy = Occupancy(view)
        self._clearing = Clearing(view, self.occupancy, Nodes(kube, self._changed.set))
        view.on_pod_changed = self._pod_changed

    @contextmanager
    def use(self, workload: Workload, urgency: Urgency, is_paced: bool = True) -> Iterator[Demand]:
        demand = self.occupancy.take(workload, urgency)
        demand.is_paced = is_paced
        if demand.calls == 1:
            is_warm = self._view.has_node(workload.key) and not self.is_yielding(workload.key)
            demand.admitted_at, demand.problem = self._time() if is_warm else None, None
        self._changed.set()
        try:
            yield demand
        finally:
            self.occupancy.give_back(demand)
            self._changed.set()

    def is_yielding(self, key: Key) -> bool:
        return key in self._clearing.yielding

    def judge(self, demand: Demand, problem: Problem | None) -> Problem | None:
        """Takes note of what keeps the demand's pod from starting. A lack of room passes, if our own pods cause it."""
        if demand.is_admitted and problem != demand.problem:
            demand.problem = problem
            self._changed.set()
        return self._clearing.as_shown(demand)

    async def run(self, stop: Callable[[SeenPod], Awaitable[None]]) -> None:
        stopping: set[asyncio.Task[None]] = set()
        while True:
            self._changed.clear()
            try:
                going = self._decide()
            except Exception:  # Every training waits on this loop.
                going = []
                _log.exception("unexpected error")
            for pod in going:
                # In the background, so that a slow API server holds up no warm client.
                stopping.add(task := asyncio.create_task(self._stop(pod, stop)))
                task.add_done_callback(stopping.discard)
            await asyncio.sleep(_LEAST_TICK_SECONDS)
            await await_news(self._changed, _TICK_SECONDS if self._view.pods or self.occupancy.demands else None)

    async def _stop(self, pod: SeenPod, stop: Callable[[SeenPod], Awaitable[None]]) -> None:
        if not self.occupancy.is_unused(pod, self._time()):
            return  # A call has just come for it.
        try:
            await stop(pod)
        except KubeError as error:
            _log.warning("the idle pod %s/%s cannot be stopped: %s", pod.key[0], pod.name, error)
            self.occupancy.spared[pod.key] = self._time() + _FAILED_STOP_PAUSE_SECONDS

    def _decide(self) -> list[SeenPod]:
        """Admits demands, and gives the pods to stop."""
        now = self._time()
        self.occupancy.drop_expired(now)
        self._clearing.drop_expired(now)
        placed = Counter(
            pod.peers for pod in self._view.all_pods() if pod.stage >= PodStage.SCHEDULED and not pod.is_leaving
        )
        line = self._line(placed, now)
        going = self._clearing.make_way(line, placed, now)
        self._admit(line, placed, now)
        for pod in (it for it in self._view.all_pods() if it not in going and self.occupancy.is_unused(it, now)):
            if rival := self._clearing.cleared_against(pod):
                size = min(placed[pod.peers], self._clearing.ceiling_of(pod.peers))
                self._clearing.set_ceiling(pod, size, rival, now)
                going.append(pod)
            elif self.occupancy.has_expired(pod, now):
                going.append(pod)
        return going

    def _line(self, placed: Counter[Key], now: float) -> list[Demand]:
        line, provided = [it for it in self.occupancy.demands.values() if not self._is_served(it)], set(placed)
        for demand in sorted(line, key=lambda it: it.order):
            was_extra, peers = demand.is_extra, demand.workload.peers
            demand.is_extra = demand.workload.pool is not None and peers in provided
            demand.since = now if was_extra and not demand.is_extra else demand.since
            demand.is_overdue = now - demand.since > _OVERDUE_SECONDS
            provided.add(peers)
        return sorted(line, key=lambda it: it.order)

    def _is_served(self, demand: Demand) -> bool:
        was_served, demand.is_served = demand.is_served, demand.is_admitted and self._view.has_node(demand.workload.key)
        if demand.is_served and not was_served:
            self._clearing.note_served(demand)
        return demand.is_served

    def _admit(self, line: list[Demand], placed: Counter[Key], now: float) -> None:
        for demand in line:
            if demand.is_admitted and self._clearing.must_hold_back(demand):
                demand.admitted_at = demand.problem = demand.clearing_since = None
                self._view.wake(demand.workload.key)
        # A pod that is stuck holds up only others of its pool, or else of its kind.
        starting: Counter[object] = Counter()
        stuck: dict[Key, Problem] = {}
        for demand in self.occupancy.demands.values():
            if demand.admitted_at is not None and not demand.has_answered and not self._is_job_running(demand):
                if demand.problem:
                    stuck[_likeness(demand.workload)] = demand.problem
                    starting[_likeness(demand.workload)] += 1
                elif now - demand.admitted_at < _LONGEST_START_SECONDS:
                    starting[demand.workload.namespace] += 1
        sizes = placed + Counter(it.workload.peers for it in line if it.is_admitted)
        for demand in (it for it in line if not it.is_admitted):
            workload, before, has_pod = demand.workload, demand.problem, bool(self._view.pods_of(demand.workload.key))
            is_free = (demand.urgency == Urgency.TRAINING and not demand.is_extra) or not demand.is_paced or has_pod
            is_full = sizes[workload.peers] >= self._clearing.ceiling_of(workload.peers)
            if self._clearing.must_hold_back(demand) or (demand.is_extra and is_full and not has_pod):
                demand.problem = None
            elif is_free or starting[workload.namespace] + starting[_likeness(workload)] < self._most_starting:
                demand.admitted_at, demand.problem = now, None
                starting[workload.namespace] += 1
                sizes[workload.peers] += not self._view.has_node(workload.key)
            else:
                demand.problem = stuck.get(_likeness(workload))
            if demand.is_admitted or demand.problem != before:
                self._view.wake(workload.key)

    def _is_job_running(self, demand: Demand) -> bool:
        return any(it.is_of_job and it.stage >= PodStage.STARTING for it in self._view.pods_of(demand.workload.key))

    def _pod_changed(self, before: SeenPod | None, pod: SeenPod | None) -> None:
        self.occupancy.see(before, pod)
        self._clearing.see(before, pod)
        self._changed.set()


def _likeness(workload: Workload) -> Key:
    return workload.peers if workload.pool else workload.kind
