"""Holds a pool to its size once it has had to give up a pod, since one more would only be stopped again."""

import math
from dataclasses import dataclass

from apodotiko_operator.cluster.pod_status import SeenPod
from apodotiko_operator.kube import Key
from apodotiko_operator.problems import Shortage
from apodotiko_operator.scheduling.demand import Demand
from apodotiko_operator.scheduling.fairness import is_of_one_training, size_of

# Room that others free is not seen, so a pool has to try again some time.
_LASTING_SECONDS = 900


@dataclass
class _Ceiling:
    pods: float
    until: float
    shortage: Shortage
    pod_size: float
    is_of_others: bool
    """It made way for another training, and not for its own fold."""
    most_held: float = 0.0
    """The most that our functions have held of what was short."""

    def held_by(self, pods: list[SeenPod]) -> float:
        near = (pod for pod in pods if self.shortage.namespace in (None, pod.key[0]) and not pod.is_of_job)
        return sum(size_of(pod, self.shortage) for pod in near if pod.node)

    def is_unfair_to(self, namespace: str, pods: list[SeenPod]) -> bool:
        """Whether another namespace could give it a pod and still have as much."""
        held = {it: self.held_by([pod for pod in pods if pod.key[0] == it]) for it in {pod.key[0] for pod in pods}}
        return max(held.values(), default=0) - held.get(namespace, 0) >= 2 * self.pod_size - 1e-6


class Ceilings:
    def __init__(self) -> None:
        self._ceilings: dict[Key, _Ceiling] = {}

    def of(self, peers: Key) -> float:
        return self._ceilings[peers].pods if peers in self._ceilings else math.inf

    def set(self, given_up: SeenPod, pods: float, short: Demand, now: float) -> None:
        assert short.shortage
        size, is_of_others = size_of(given_up, short.shortage), not is_of_one_training(short, given_up)
        self._ceilings[given_up.peers] = _Ceiling(pods, now + _LASTING_SECONDS, short.shortage, size, is_of_others)

    def follow(self, pods: list[SeenPod], now: float, has_one_ended: bool) -> None:
        """A ceiling goes once pods that ended by themselves have left room for one more, or shares are uneven."""
        for peers, ceiling in list(self._ceilings.items()):
            held = ceiling.held_by(pods)
            ceiling.most_held = max(ceiling.most_held, held)
            has_room = has_one_ended and ceiling.most_held - held >= ceiling.pod_size - 1e-6
            if now > ceiling.until or has_room or (ceiling.is_of_others and ceiling.is_unfair_to(peers[0], pods)):
                del self._ceilings[peers]
