"""Which pods make way for one that lacks room.

- A pod that has been idle for a while makes way for anyone.
- Work that has no pod at all takes an idle pod of its own training, and a fold or an evaluation also a busy one. From
  other work it takes a pod that is not that work's only one, or that has had its turn. From another namespace it takes
  only if its own has nothing, or would still have the smaller share.
- A pool that has a pod takes another only from a namespace, or within its own from a pool, that keeps at least as much.

A busy pod always finishes its work first.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass

from apodotiko.resources.schema import quantity
from apodotiko_operator.cluster.pod_status import SeenPod
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Key
from apodotiko_operator.problems import Shortage
from apodotiko_operator.scheduling.demand import Demand, Urgency
from apodotiko_operator.scheduling.spots import Spot, takes_room_of

# Longer than the pause between two rounds.
_RESTING_SECONDS = 15
# Long enough to pay for a cold start.
_TURN_SECONDS = 60
# A larger share, on nodes that are of no use to this pod, does not keep it waiting for ever.
_LONGEST_WAIT_SECONDS = 900


@dataclass(frozen=True)
class Tenure:
    """How a pod has been using its room."""

    is_ending: bool
    """It goes by itself, or has just gone."""
    is_yielding: bool = False
    held_seconds: float = 0.0
    idle_seconds: float | None = None
    """None while it is at work."""


def size_of(pod: SeenPod, shortage: Shortage) -> float:
    if not shortage.is_of_gpus:
        return pod.amounts.get(shortage.resource, 0)
    return pod.has_gpu * pod.amounts.get("nvidia.com/gpu", 1) * pod.amounts.get("nvidia.com/gpucores", 100) / 100


def _size_asked(workload: Workload, shortage: Shortage) -> float:
    resources = workload.template.resources
    if shortage.is_of_gpus and resources.gpu:
        return resources.gpu.fraction or resources.gpu.count or 1
    cores = quantity(workload.cpu_request or resources.cpu)
    return {"cpu": cores, "memory": quantity(resources.memory), "pods": 1}[shortage.resource]


class Claim:
    """One demand's claim on the room of other pods. `tenures` holds those that may be asked, by uid."""

    def __init__(self, short: Demand, ours: list[SeenPod], tenures: dict[str, Tenure], now: float) -> None:
        self._short, self._tenures, self._waited_seconds = short, tenures, now - short.since
        self._rivals = [pod for pod in ours if takes_room_of(pod, short)]
        assert short.shortage
        self._shortage, self._asked = short.shortage, _size_asked(short.workload, short.shortage)
        self._shares: dict[str | Key, float] = defaultdict(float)
        """Of what the demand lacks, by namespace and by peers."""
        self._pod_counts: Counter[Key] = Counter()
        for pod in self._rivals:
            if not pod.is_leaving:
                self._count(pod, 1)

    def is_on_any_pod(self) -> bool:
        return any(not self._is_ending(pod) and self._may_take(pod) for pod in self._rivals)

    def pods_to_go(self, spots: list[Spot]) -> list[SeenPod] | None:
        """Those that cost their owners least. None if the pods that it may take are not enough anywhere."""
        plans = [(spot, pods) for spot in spots if (pods := self._clearing(spot)) is not None]
        return min(plans, key=lambda plan: self._cost(*plan), default=(None, None))[1]

    def _cost(self, spot: Spot, pods: list[SeenPod]) -> tuple[bool, bool, int, int]:
        staying = [self._tenures[pod.uid] for pod in pods if not self._is_ending(pod)]
        busy = sum(it.idle_seconds is None and not it.is_yielding for it in staying)
        return bool(staying), spot.lacking is None, busy, len(staying)

    def _clearing(self, spot: Spot) -> list[SeenPod] | None:
        chosen: list[SeenPod] = []
        for pod in sorted((it for it in spot.pods if it.uid in self._tenures), key=self._reluctance):
            if not spot.is_cleared_by(chosen) and self._may_take(pod):
                chosen.append(pod)
                self._count(pod, -1)
        for pod in chosen:
            self._count(pod, 1)
        if not spot.is_cleared_by(chosen):
            return None
        for pod in reversed(chosen):  # A large pod may have made the small ones before it needless.
            if spot.is_cleared_by(others := [it for it in chosen if it is not pod]):
                chosen = others
        return chosen

    def _count(self, pod: SeenPod, count: int) -> None:
        if not self._is_ending(pod):
            self._pod_counts[pod.peers] += count
            for holder in (pod.key[0], pod.peers):
                self._shares[holder] += count * size_of(pod, self._shortage)

    def _is_ending(self, pod: SeenPod) -> bool:
        return pod.uid in self._tenures and self._tenures[pod.uid].is_ending

    def _reluctance(self, pod: SeenPod) -> tuple[bool, bool, float, float]:
        tenure = self._tenures[pod.uid]
        return not tenure.is_ending, not tenure.is_yielding, -(tenure.idle_seconds or 0), -self._shares[pod.key[0]]

    def _may_take(self, pod: SeenPod) -> bool:
        short, workload, shares, tenure = self._short, self._short.workload, self._shares, self._tenures.get(pod.uid)
        if tenure is None or tenure.is_ending or pod.peers == workload.peers:
            return tenure is not None and tenure.is_ending
        if (tenure.idle_seconds or 0) >= (_TURN_SECONDS if short.is_extra else _RESTING_SECONDS):
            return True
        is_neighbour = pod.key[0] == workload.namespace
        mine, theirs = (workload.peers, pod.peers) if is_neighbour else (workload.namespace, pod.key[0])
        keeps_as_much = shares[theirs] - size_of(pod, self._shortage) >= shares[mine] + self._asked - 1e-6
        if short.is_extra or keeps_as_much:
            return keeps_as_much
        if is_of_one_training(short, pod) and (tenure.idle_seconds or short.urgency == Urgency.TRAINING):
            return True
        is_owed = is_neighbour or shares[mine] < 1e-6 or shares[theirs] > shares[mine] + self._asked + 1e-6
        is_spare = self._pod_counts[pod.peers] > 1 or tenure.held_seconds >= _TURN_SECONDS
        return is_spare and (is_owed or self._waited_seconds > _LONGEST_WAIT_SECONDS)


def is_of_one_training(demand: Demand, pod: SeenPod) -> bool:
    """A standing client belongs to every training of its namespace."""
    uid = demand.workload.training_uid
    return pod.key[0] == demand.workload.namespace and (None in (uid, pod.training_uid) or uid == pod.training_uid)
