"""Since when each of our pods has held its room, who uses it, and which have just gone."""

import asyncio
from collections import deque
from dataclasses import replace

from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Key
from apodotiko_operator.scheduling.demand import Demand, Urgency
from apodotiko_operator.scheduling.fairness import Tenure
from apodotiko_operator.scheduling.spots import takes_room_of

_ADOPTION_SECONDS = 30
# A pod may drain for 30 seconds. One that takes much longer hangs on a lost node.
_LONGEST_STOP_SECONDS = 90
# After a pod has gone: how long the scheduler or the quota usually takes to notice, and how long it may.
_USUAL_NOTICE_SECONDS, _LONGEST_NOTICE_SECONDS = 1.5, 10
# A pod is not idle just because it passes from one call to the next.
_HANDOVER_SECONDS = 0.25
# Longer than the engine's pause between two tries at a client.
_NEXT_TRY_SECONDS = 90
# An autoscaler orders a node for a pod that is pending, and takes it away again if the pod has gone.
_PENDING_STAYS_SECONDS = 900


class Occupancy:
    def __init__(self, view: View) -> None:
        self._view, self._time = view, asyncio.get_running_loop().time
        self.demands: dict[Key, Demand] = {}
        self._unserved: dict[Key, Demand] = {}
        """Of calls that ended without a pod. The next call takes over their place in the line."""
        self._used_at: dict[Key, float] = {}
        self.spared: dict[Key, float] = {}
        """Until when no pod of that workload is stopped."""
        self._placed_at: dict[str, float] = {}
        self._leaving_since: dict[str, float] = {}
        self.gone: deque[tuple[float, SeenPod]] = deque()
        self._withdrawn: set[str] = set()

    def take(self, workload: Workload, urgency: Urgency) -> Demand:
        key, now = workload.key, self._time()
        demand = self.demands.get(key) or self._unserved.pop(key, None) or Demand(workload, urgency, now)
        demand.urgency = min(urgency, demand.urgency) if demand.calls else urgency
        demand.workload, demand.calls = workload, demand.calls + 1
        if key not in self.demands:
            self.demands[key], demand.is_adopted = demand, self.spared.get(key, 0) > now
        return demand

    def give_back(self, demand: Demand) -> None:
        key, demand.calls = demand.workload.key, demand.calls - 1
        if not demand.calls:
            del self.demands[key]
            self.spared.pop(key, None)
            self._used_at[key] = self._time()
            if not demand.is_served and not self._view.has_node(key):
                self._unserved[key], demand.clearing_since = demand, None

    def is_room_fresh(self, demand: Demand) -> bool:
        """Whether a pod that a quota refused is worth another try soon. A fold's room is for the next fold."""
        return any(takes_room_of(pod, demand) and not (demand.is_extra and pod.is_of_job) for _, pod in self.gone)

    def held_seconds(self, pod: SeenPod) -> float:
        """Since it got its node."""
        return self._time() - self._placed_at.get(pod.uid, self._time())

    def withdraw_pending(self, training_uid: str) -> None:
        """Of a training that rests, so that no autoscaler orders a node for them."""
        pending = (pod for pod in self._view.all_pods() if pod.stage == PodStage.UNSCHEDULED)
        self._withdrawn.update(pod.uid for pod in pending if pod.training_uid == training_uid)

    def adopt(self) -> None:
        """Spares the pods that exist now until their trainings have had the time to re-attach."""
        self.spared = dict.fromkeys(self._view.pods, self._time() + _ADOPTION_SECONDS)

    def is_unused(self, pod: SeenPod, now: float) -> bool:
        if pod.is_leaving or pod.is_of_job or self.spared.get(pod.key, 0) > now:
            return False
        demand = self.demands.get(pod.key)
        return demand is None or not demand.is_admitted

    def has_expired(self, pod: SeenPod, now: float) -> bool:
        used_at = self._used_at.setdefault(pod.key, now)
        if pod.stage == PodStage.UNSCHEDULED and pod.key not in self.demands:
            return pod.uid in self._withdrawn or now - used_at >= _PENDING_STAYS_SECONDS
        if pod.keep_warm_seconds is None or pod.key in self.demands:
            return False
        stays = 0 if pod.stage == PodStage.ENDED else max(pod.keep_warm_seconds, _HANDOVER_SECONDS)
        placed_at = self._placed_at.get(pod.uid, 0)
        if pod.problem or placed_at > used_at:  # Its client has given up on it, and will try again.
            stays = max(stays, _NEXT_TRY_SECONDS)
        return now - max(used_at, placed_at) >= stays

    def tenure(self, pod: SeenPod, is_yielding: bool, now: float) -> Tenure | None:
        """None for a pod that cannot be asked to go."""
        if pod.is_leaving or pod.is_of_job:
            hangs = now - self._leaving_since.get(pod.uid, now) > _LONGEST_STOP_SECONDS
            return None if hangs or (pod.problem and not pod.is_leaving) else Tenure(is_ending=True)
        if self.spared.get(pod.key, 0) > now:
            return None
        idle = now - self._used_at.setdefault(pod.key, now) if self.is_unused(pod, now) else 0
        return Tenure(False, is_yielding, self.held_seconds(pod), idle if idle > _HANDOVER_SECONDS else None)

    def holders(self, now: float) -> list[SeenPod]:
        """Our pods, and those whose end the scheduler or a quota may not have noticed yet."""
        just_gone = (replace(pod, is_leaving=True) for at, pod in self.gone if now - at < _USUAL_NOTICE_SECONDS)
        return [*(pod for pod in self._view.all_pods() if pod.stage != PodStage.ENDED), *just_gone]

    def see(self, before: SeenPod | None, pod: SeenPod | None) -> None:
        now = self._time()
        if pod and pod.node:
            self._placed_at.setdefault(pod.uid, now)
        elif before:
            self._placed_at.pop(before.uid, None)
        if pod and pod.is_leaving:
            self._leaving_since.setdefault(pod.uid, now)
        elif before:
            self._leaving_since.pop(before.uid, None)
        if before and has_just_ended(before, pod):
            self.gone.append((now, before))
            self._withdrawn.discard(before.uid)
            for demand in sorted(self.demands.values(), key=lambda it: it.order):
                if demand.is_admitted and takes_room_of(before, demand):
                    self._view.wake(demand.workload.key)

    def drop_expired(self, now: float) -> None:
        while self.gone and now - self.gone[0][0] > _LONGEST_NOTICE_SECONDS:
            self.gone.popleft()
        for key, used_at in list(self._used_at.items()):
            if key not in self._view.pods and (key not in self._unserved or now - used_at > _NEXT_TRY_SECONDS):
                del self._used_at[key]
                self._unserved.pop(key, None)


def has_just_ended(before: SeenPod, pod: SeenPod | None) -> bool:
    return before.stage != PodStage.ENDED and (pod is None or pod.stage == PodStage.ENDED)
