"""Decides which pods exist, for all trainings at once. The scheduler places them.

- An idle pod is a cache. It goes after keepWarmSeconds, or when another pod lacks room.
- A namespace starts a few pods at a time, in the order in which they were asked for.
- For a pod that lacks room, `spots` says where ours are in its way, and `fairness` which of them go. These take no new
  work, and stop together once all are idle. Pods of lower rank then hold back until it has a node.
- If all have made way and it still lacks room, the cause lies elsewhere. That is a stall, and for a while nothing makes
  way for pods of its kind.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from apodotiko_operator.cluster.pod_status import SeenPod, Stage
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Key, Kube, KubeError
from apodotiko_operator.problems import Problem
from apodotiko_operator.scheduling.ceilings import Ceilings
from apodotiko_operator.scheduling.demand import Demand, Urgency
from apodotiko_operator.scheduling.fairness import Claim, Tenure, is_of_one_training
from apodotiko_operator.scheduling.nodes import Nodes
from apodotiko_operator.scheduling.spots import Spot, spots_for, takes_room_of

_log = logging.getLogger(__name__)
_TICK_SECONDS = 0.5
_LEAST_TICK_SECONDS = 0.05
_ADOPTION_SECONDS = 30
_LONGEST_START_SECONDS = 60
# Knative's pods drain for 30 seconds. One that takes much longer hangs on a lost node.
_LONGEST_STOP_SECONDS = 90
# After a pod has gone: how long the scheduler or the quota usually takes to notice, and how long it may.
_USUAL_NOTICE_SECONDS, _LONGEST_NOTICE_SECONDS = 1.5, 10
# A pod is not idle just because it passes from one call to the next.
_HANDOVER_SECONDS = 0.25
# Longer than the engine's pause between two tries at a client.
_NEXT_TRY_SECONDS = 90
# An autoscaler orders a node for a pod that is pending, and takes it away again if the pod has gone.
_PENDING_STAYS_SECONDS = 900
# A queue holds every new pod for a moment, whether or not it is full.
_USUAL_QUEUE_SECONDS, _LONGEST_QUEUE_SECONDS = 5, 20
_FAILED_STOP_PAUSE_SECONDS = 5
_OTHER_TEAMS_HOLD_SECONDS = 120
_LEAST_DISREGARD_SECONDS = 60
# The scheduler and the watches tell of the same moment at different times.
_DOUBT_SECONDS = 5
_OVERDUE_SECONDS = 120
_QUEUE_CURE = "check that its queue exists, and has quota for all that the pod asks for, HAMi's resources too"


class Capacity:
    def __init__(self, view: View, kube: Kube, most_starting: int) -> None:
        self._view, self._most_starting = view, most_starting
        self._time = asyncio.get_running_loop().time
        self._changed = asyncio.Event()
        self._nodes = Nodes(kube, self._changed.set)
        self._demands: dict[Key, Demand] = {}
        self._unserved: dict[Key, Demand] = {}
        """Of calls that ended without a pod. The next call takes over their place in the line."""
        self._used_at: dict[Key, float] = {}
        self._spared: dict[Key, float] = {}
        """Until when no pod of that workload is stopped."""
        self._placed_at: dict[str, float] = {}
        self._leaving_since: dict[str, float] = {}
        self._gone: deque[tuple[float, SeenPod]] = deque()
        self._disregarded: dict[tuple[str, str], tuple[float, float]] = {}
        """By kind of pod: until when nothing makes way for it, and how long that pause was."""
        self._ceilings, self._has_one_ended = Ceilings(), False
        self._yielding: set[Key] = set()
        self._displaced: set[str] = set()
        """The uids of the pods that are stopping for another."""
        self._withdrawn: set[str] = set()
        self._clearing: list[Demand] = []
        view.on_pod_changed = self._pod_changed

    @contextmanager
    def use(self, workload: Workload, urgency: Urgency, is_paced: bool = True) -> Iterator[Demand]:
        key, now = workload.key, self._time()
        demand = self._demands.get(key) or self._unserved.pop(key, None) or Demand(workload, urgency, now)
        demand.urgency = min(urgency, demand.urgency) if demand.calls else urgency
        demand.workload, demand.is_paced, demand.calls = workload, is_paced, demand.calls + 1
        if key not in self._demands:
            self._demands[key], demand.is_adopted = demand, self._spared.get(key, 0) > now
            is_warm = self.has_node(key) and key not in self._yielding
            demand.admitted_at, demand.problem = now if is_warm else None, None
        self._changed.set()
        try:
            yield demand
        finally:
            demand.calls -= 1
            if not demand.calls:
                del self._demands[key]
                self._spared.pop(key, None)
                self._used_at[key] = self._time()
                if not demand.is_served and not self.has_node(key):
                    self._unserved[key], demand.clearing_since = demand, None
            self._changed.set()

    def judge(self, demand: Demand, problem: Problem | None) -> Problem | None:
        """Takes note of what keeps the demand's pod from starting. A lack of room passes, if our own pods cause it."""
        if demand.is_admitted and problem != demand.problem:
            demand.problem = problem
            self._changed.set()
        return self._as_shown(demand)

    def is_room_fresh(self, demand: Demand) -> bool:
        """Whether a pod that a quota refused is worth another try soon. A fold's room is for the next fold."""
        return any(takes_room_of(pod, demand) and not (demand.is_extra and pod.is_of_job) for _, pod in self._gone)

    def is_yielding(self, key: Key) -> bool:
        return key in self._yielding

    def has_node(self, key: Key) -> bool:
        return any(pod.stage >= Stage.SCHEDULED for pod in self._view.pods_of(key))

    def held_seconds(self, pod: SeenPod) -> float:
        """Since it got its node."""
        return self._time() - self._placed_at.get(pod.uid, self._time())

    def withdraw_pending(self, training_uid: str) -> None:
        """Of a training that rests, so that no autoscaler orders a node for them."""
        pending = (pod for pod in self._view.all_pods() if pod.stage == Stage.UNSCHEDULED)
        self._withdrawn.update(pod.uid for pod in pending if pod.training_uid == training_uid)
        self._changed.set()

    def adopt(self) -> None:
        """Spares the pods that exist now until their trainings have had the time to re-attach."""
        self._spared = dict.fromkeys(self._view.pods, self._time() + _ADOPTION_SECONDS)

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
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS if self._view.pods or self._demands else None):
                    await self._changed.wait()

    async def _stop(self, pod: SeenPod, stop: Callable[[SeenPod], Awaitable[None]]) -> None:
        if not self._is_unused(pod, self._time()):
            return  # A call has just come for it.
        try:
            await stop(pod)
        except KubeError as error:
            _log.warning("the idle pod %s/%s cannot be stopped: %s", pod.key[0], pod.name, error)
            self._spared[pod.key] = self._time() + _FAILED_STOP_PAUSE_SECONDS

    def _decide(self) -> list[SeenPod]:
        """Admits demands, and gives the pods to stop."""
        now = self._time()
        self._drop_expired(now)
        placed = Counter(
            pod.peers for pod in self._view.all_pods() if pod.stage >= Stage.SCHEDULED and not pod.is_leaving
        )
        line = self._line(placed, now)
        going = self._make_way([it for it in line if self._is_short(it, now)], placed, now)
        self._clearing = [it for it in line if it.clearing_since is not None]
        self._admit(line, placed, now)
        for pod in (it for it in self._view.all_pods() if it not in going and self._is_unused(it, now)):
            if rival := self._cleared_against(pod):
                self._ceilings.set(pod, min(placed[pod.peers], self._ceilings.of(pod.peers)), rival, now)
                going.append(pod)
            elif self._has_expired(pod, now):
                going.append(pod)
        return going

    def _line(self, placed: Counter[Key], now: float) -> list[Demand]:
        line, provided = [it for it in self._demands.values() if not self._is_served(it)], set(placed)
        for demand in sorted(line, key=lambda it: it.order):
            was_extra, peers = demand.is_extra, demand.workload.peers
            demand.is_extra = demand.workload.pool is not None and peers in provided
            demand.since = now if was_extra and not demand.is_extra else demand.since
            demand.is_overdue = now - demand.since > _OVERDUE_SECONDS
            provided.add(peers)
        return sorted(line, key=lambda it: it.order)

    def _is_served(self, demand: Demand) -> bool:
        was_served, demand.is_served = demand.is_served, demand.is_admitted and self.has_node(demand.workload.key)
        if demand.is_served and not was_served:
            demand.clearing_since, demand.clearings = None, 0
            if not demand.has_answered and demand.workload.kind in self._disregarded:
                self._disregarded.clear()  # The cluster has more room than it had.
        return demand.is_served

    def _is_short(self, demand: Demand, now: float) -> bool:
        """Whether other pods may have to make way for it."""
        shortage, kind = demand.shortage, demand.workload.kind
        until, pause = self._disregarded.get(kind, (0.0, 0.0))
        if demand.problem is None or demand.admitted_at is None or now < until:
            return False
        if shortage and shortage.is_queue and now - demand.admitted_at < _USUAL_QUEUE_SECONDS:
            return False
        if shortage and ((demand.is_extra and demand.clearing_since is None) or self._is_room_ours(demand)):
            return True
        if demand.clearing_since is not None:
            pause = max(_LEAST_DISREGARD_SECONDS, 4 * pause, 4 * (now - demand.clearing_since))
            self._disregarded[kind], demand.clearing_since = (now + pause, pause), None
        return False

    def _make_way(self, short: list[Demand], placed: Counter[Key], now: float) -> list[SeenPod]:
        ours = self._holders(now) if short else []
        tenures = {pod.uid: tenure for pod in ours if (tenure := self._tenure(pod, now))}
        self._yielding, going = set(), list[SeenPod]()
        for demand in short:
            claim = Claim(demand, ours, tenures, now)
            is_idle = demand.is_extra and demand.clearing_since is None and not claim.is_on_any_pod()
            pods = None if is_idle else claim.pods_to_go(self._spots(demand) or [])
            if pods is None:
                demand.clearing_since = None if demand.is_extra else demand.clearing_since
                continue
            chosen = [(pod, tenures.pop(pod.uid)) for pod in pods]
            staying = [pod for pod, tenure in chosen if not tenure.is_ending]
            self._yielding.update(pod.key for pod in staying)
            are_folds_done = all(not pod.is_of_job or pod.is_leaving for pod in pods)
            if staying and are_folds_done and all(self._is_unused(pod, now) for pod in staying):
                demand.clearing_since, demand.clearings = demand.clearing_since or now, demand.clearings + 1
                self._keep_room(demand, staying, placed, now)
                self._displaced.update(pod.uid for pod in staying)
                placed.subtract(pod.peers for pod in staying)
                going += staying
        return going

    def _keep_room(self, demand: Demand, going: list[SeenPod], placed: Counter[Key], now: float) -> None:
        """Else a pool would ask for the room of a fold, or for another's share, and lose that pod again."""
        is_urgent = demand.urgency == Urgency.TRAINING
        own = [pod for pod in going if demand.is_extra or (is_urgent and is_of_one_training(demand, pod))]
        counts = Counter(pod.peers for pod in own)
        for pod in own:
            self._ceilings.set(pod, placed[pod.peers] - counts[pod.peers] or counts[pod.peers], demand, now)

    def _admit(self, line: list[Demand], placed: Counter[Key], now: float) -> None:
        for demand in line:
            if demand.is_admitted and self._must_hold_back(demand):
                demand.admitted_at = demand.problem = demand.clearing_since = None
                self._view.wake(demand.workload.key)
        # A pod that is stuck holds up only others of its pool, or else of its kind.
        starting: Counter[object] = Counter()
        stuck: dict[Key, Problem] = {}
        for demand in self._demands.values():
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
            is_full = sizes[workload.peers] >= self._ceilings.of(workload.peers)
            if self._must_hold_back(demand) or (demand.is_extra and is_full and not has_pod):
                demand.problem = None
            elif is_free or starting[workload.namespace] + starting[_likeness(workload)] < self._most_starting:
                demand.admitted_at, demand.problem = now, None
                starting[workload.namespace] += 1
                sizes[workload.peers] += not self.has_node(workload.key)
            else:
                demand.problem = stuck.get(_likeness(workload))
            if demand.is_admitted or demand.problem != before:
                self._view.wake(workload.key)

    def _is_job_running(self, demand: Demand) -> bool:
        return any(it.is_of_job and it.stage >= Stage.STARTING for it in self._view.pods_of(demand.workload.key))

    def _must_hold_back(self, demand: Demand) -> bool:
        key = demand.workload.key
        return key in self._yielding if self.has_node(key) else self._held_back_by(demand) is not None

    def _held_back_by(self, demand: Demand) -> Demand | None:
        workload, template = demand.workload, demand.workload.template
        is_pending, has_gpu = bool(self._view.pods_of(workload.key)), bool(template.resources.gpu)
        higher = (it for it in self._holding(workload.namespace) if it.outranks(demand, is_pending))
        return next((it for it in higher if it.lacks_what(workload.namespace, template.node_selector, has_gpu)), None)

    def _holding(self, namespace: str) -> Iterator[Demand]:
        """The demands for which this namespace's pods hold back."""
        for demand in self._clearing:
            is_recent = self._time() - (demand.clearing_since or 0) < _OTHER_TEAMS_HOLD_SECONDS
            if is_recent or demand.workload.namespace == namespace:
                yield demand

    def _cleared_against(self, pod: SeenPod) -> Demand | None:
        """The demand whose room this pending pod could take. The scheduler knows nothing of whose turn it is."""
        if pod.stage != Stage.UNSCHEDULED or pod.is_overlooked or (pod.problem and not pod.problem.shortage):
            return None
        if demand := self._demands.get(pod.key):
            return self._held_back_by(demand)
        rivals = (it for it in self._holding(pod.key[0]) if it.workload.peers != pod.peers)
        return next((it for it in rivals if it.lacks_what(pod.key[0], pod.node_selector, pod.has_gpu)), None)

    def _is_unused(self, pod: SeenPod, now: float) -> bool:
        if pod.is_leaving or pod.is_of_job or self._spared.get(pod.key, 0) > now:
            return False
        demand = self._demands.get(pod.key)
        return demand is None or not demand.is_admitted

    def _has_expired(self, pod: SeenPod, now: float) -> bool:
        used_at = self._used_at.setdefault(pod.key, now)
        if pod.stage == Stage.UNSCHEDULED and pod.key not in self._demands:
            return pod.uid in self._withdrawn or now - used_at >= _PENDING_STAYS_SECONDS
        if pod.keep_warm_seconds is None or pod.key in self._demands:
            return False
        stays = 0 if pod.stage == Stage.ENDED else max(pod.keep_warm_seconds, _HANDOVER_SECONDS)
        placed_at = self._placed_at.get(pod.uid, 0)
        if pod.problem or placed_at > used_at:  # Its client has given up on it, and will try again.
            stays = max(stays, _NEXT_TRY_SECONDS)
        return now - max(used_at, placed_at) >= stays

    def _tenure(self, pod: SeenPod, now: float) -> Tenure | None:
        """None for a pod that cannot be asked to go."""
        if pod.is_leaving or pod.is_of_job:
            hangs = now - self._leaving_since.get(pod.uid, now) > _LONGEST_STOP_SECONDS
            return None if hangs or (pod.problem and not pod.is_leaving) else Tenure(is_ending=True)
        if self._spared.get(pod.key, 0) > now:
            return None
        idle = now - self._used_at.setdefault(pod.key, now) if self._is_unused(pod, now) else 0
        is_yielding = pod.key in self._yielding
        return Tenure(False, is_yielding, self.held_seconds(pod), idle if idle > _HANDOVER_SECONDS else None)

    def _holders(self, now: float) -> list[SeenPod]:
        """Our pods, and those whose end the scheduler or a quota may not have noticed yet."""
        just_gone = (replace(pod, is_leaving=True) for at, pod in self._gone if now - at < _USUAL_NOTICE_SECONDS)
        return [*(pod for pod in self._view.all_pods() if pod.stage != Stage.ENDED), *just_gone]

    def _spots(self, demand: Demand) -> list[Spot] | None:
        settling = {pod.node for _, pod in self._gone if takes_room_of(pod, demand)}
        return spots_for(demand, self._holders(self._time()), self._nodes, settling)

    def _is_room_ours(self, demand: Demand) -> bool:
        is_of_nodes = demand.shortage is not None and demand.shortage.namespace is None
        if self._spots(demand) != [] or (not is_of_nodes and self.is_room_fresh(demand)):
            demand.room_was_ours_at = self._time()
        return self._time() - max(demand.since, demand.room_was_ours_at) < _DOUBT_SECONDS

    def _as_shown(self, demand: Demand) -> Problem | None:
        problem, now = demand.problem, self._time()
        if problem is None and not demand.is_admitted:
            return Problem("WaitingForCapacity", f"{demand.workload.name} waits for other pods to start first", True)
        if problem is None or problem.shortage is None or (problem.is_passing and not problem.shortage.is_queue):
            return problem
        is_disregarded = now < self._disregarded.get(demand.workload.kind, (0.0, 0.0))[0]
        is_ours = demand.is_extra or (not is_disregarded and self._is_room_ours(demand))
        if problem.shortage.is_queue:
            is_stuck = not is_ours and now - demand.since > _LONGEST_QUEUE_SECONDS
            return (
                replace(problem, message=f"{problem.message}; {_QUEUE_CURE}", is_passing=False) if is_stuck else problem
            )
        message = f"other Apodotiko pods must end first; {problem.message}"
        return replace(problem, reason="WaitingForCapacity", message=message, is_passing=True) if is_ours else problem

    def _pod_changed(self, before: SeenPod | None, pod: SeenPod | None) -> None:
        now = self._time()
        if pod and pod.node:
            self._placed_at.setdefault(pod.uid, now)
        elif before:
            self._placed_at.pop(before.uid, None)
        if pod and pod.is_leaving:
            self._leaving_since.setdefault(pod.uid, now)
        elif before:
            self._leaving_since.pop(before.uid, None)
        if before and before.stage != Stage.ENDED and (pod is None or pod.stage == Stage.ENDED):
            self._gone.append((now, before))
            self._has_one_ended |= bool(before.node) and not before.is_of_job and before.uid not in self._displaced
            self._displaced.discard(before.uid)
            self._withdrawn.discard(before.uid)
            for demand in sorted(self._demands.values(), key=lambda it: it.order):
                if demand.is_admitted and takes_room_of(before, demand):
                    self._view.wake(demand.workload.key)
        self._changed.set()

    def _drop_expired(self, now: float) -> None:
        while self._gone and now - self._gone[0][0] > _LONGEST_NOTICE_SECONDS:
            self._gone.popleft()
        for key, used_at in list(self._used_at.items()):
            if key not in self._view.pods and (key not in self._unserved or now - used_at > _NEXT_TRY_SECONDS):
                del self._used_at[key]
                self._unserved.pop(key, None)
        self._disregarded = {kind: it for kind, it in self._disregarded.items() if now < it[0] + 100 * it[1]}
        self._ceilings.follow(
            [pod for pod in self._view.all_pods() if pod.stage != Stage.ENDED], now, self._has_one_ended
        )
        self._has_one_ended = False


def _likeness(workload: Workload) -> Key:
    return workload.peers if workload.pool else workload.kind
