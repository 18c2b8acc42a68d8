"""Holds a pool to its size once it has had to give up a pod, since one more would only be stopped again."""

import math
from dataclasses import dataclass

from apodotiko_operator.kube import Key
from apodotiko_operator.pod_status import SeenPod
from apodotiko_operator.problems import Shortage
from apodotiko_operator.scheduling.fairness import size_of

# Room that others free is not seen, so a pool has to try again some time.
_LASTING_SECONDS = 900


@dataclass
class _Ceiling:
    pods: float
    until: float
    shortage: Shortage
    pod_size: float
    most_held: float = 0.0
    """The most that our functions have held of what was short."""

    def held_by(self, pods: list[SeenPod]) -> float:
        near = (pod for pod in pods if self.shortage.namespace in (None, pod.key[0]) and pod.maker != "job")
        return sum(size_of(pod, self.shortage) for pod in near if pod.node)


class Ceilings:
    def __init__(self) -> None:
        self._ceilings: dict[Key, _Ceiling] = {}

    def of(self, peers: Key) -> float:
        return self._ceilings[peers].pods if peers in self._ceilings else math.inf

    def set(self, given_up: SeenPod, pods: float, shortage: Shortage, now: float) -> None:
        self._ceilings[given_up.peers] = _Ceiling(pods, now + _LASTING_SECONDS, shortage, size_of(given_up, shortage))

    def follow(self, pods: list[SeenPod], now: float, has_one_ended: bool) -> None:
        """A ceiling goes once pods have ended by themselves, and left room for one more of the pool's."""
        for peers, ceiling in list(self._ceilings.items()):
            held = ceiling.held_by(pods)
            ceiling.most_held = max(ceiling.most_held, held)
            if now > ceiling.until or (has_one_ended and ceiling.most_held - held >= ceiling.pod_size - 1e-6):
                del self._ceilings[peers]
