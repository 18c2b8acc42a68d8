"""Clears room for a pod that lacks it.

- `spots` says where our pods are in its way, and `fairness` which of them go. These take no new work, and stop together
  once all are idle. Pods of lower rank then hold back until it has a node.
- If all have made way and it still lacks room, the cause lies elsewhere. That is a stall, and for a while nothing makes
  way for pods of its kind.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.kube import Key
from apodotiko_operator.problems import Problem, Shortage
from apodotiko_operator.scheduling.demand import Demand, Urgency
from apodotiko_operator.scheduling.fairness import Claim, is_of_one_training, size_of
from apodotiko_operator.scheduling.nodes import Nodes
from apodotiko_operator.scheduling.occupancy import Occupancy, has_just_ended
from apodotiko_operator.scheduling.spots import Spot, spots_for, takes_room_of

# A queue holds every new pod for a moment, whether or not it is full.
_USUAL_QUEUE_SECONDS, _LONGEST_QUEUE_SECONDS = 5, 20
_OTHER_TEAMS_HOLD_SECONDS = 120
_LEAST_DISREGARD_SECONDS = 60
# The scheduler and the watches tell of the same moment at different times.
_DOUBT_SECONDS = 5
# Room that others free is not seen, so a pool has to try again some time.
_CEILING_SECONDS = 900
_QUEUE_CURE = "check that its queue exists, and has quota for all that the pod asks for, HAMi's resources too"


@dataclass
class _Ceiling:
    """Holds a pool to its size once it has had to give up a pod, since one more would only be stopped again."""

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


class Clearing:
    def __init__(self, view: View, occupancy: Occupancy, nodes: Nodes) -> None:
        self._view, self._occupancy, self._nodes = view, occupancy, nodes
        self._time = asyncio.get_running_loop().time
        self._disregarded: dict[tuple[str, str], tuple[float, float]] = {}
        """By kind of pod: until when nothing makes way for it, and how long that pause was."""
        self._ceilings: dict[Key, _Ceiling] = {}
        self._has_one_ended = False
        self.yielding: set[Key] = set()
        self._displaced: set[str] = set()
        """The uids of the pods that are stopping for another."""
        self._clearing: list[Demand] = []

    def see(self, before: SeenPod | None, pod: SeenPod | None) -> None:
        if before and has_just_ended(before, pod):
            self._has_one_ended |= bool(before.node) and not before.is_of_job and before.uid not in self._displaced
            self._displaced.discard(before.uid)

    def drop_expired(self, now: float) -> None:
        self._disregarded = {kind: it for kind, it in self._disregarded.items() if now < it[0] + 100 * it[1]}
        living = [pod for pod in self._view.all_pods() if pod.stage != PodStage.ENDED]
        # A ceiling goes once pods that ended by themselves have left room for one more, or shares are uneven.
        for peers, ceiling in list(self._ceilings.items()):
            held = ceiling.held_by(living)
            ceiling.most_held = max(ceiling.most_held, held)
            has_room = self._has_one_ended and ceiling.most_held - held >= ceiling.pod_size - 1e-6
            if now > ceiling.until or has_room or (ceiling.is_of_others and ceiling.is_unfair_to(peers[0], living)):
                del self._ceilings[peers]
        self._has_one_ended = False

    def ceiling_of(self, peers: Key) -> float:
        return self._ceilings[peers].pods if peers in self._ceilings else math.inf

    def set_ceiling(self, given_up: SeenPod, pods: float, short: Demand, now: float) -> None:
        assert short.shortage
        size, is_of_others = size_of(given_up, short.shortage), not is_of_one_training(short, given_up)
        self._ceilings[given_up.peers] = _Ceiling(pods, now + _CEILING_SECONDS, short.shortage, size, is_of_others)

    def note_served(self, demand: Demand) -> None:
        demand.clearing_since, demand.clearings = None, 0
        if not demand.has_answered and demand.workload.kind in self._disregarded:
            self._disregarded.clear()  # The cluster has more room than it had.

    def make_way(self, line: list[Demand], placed: Counter[Key], now: float) -> list[SeenPod]:
        """The pods that are to stop now."""
        short = [it for it in line if self._is_short(it, now)]
        ours = self._occupancy.holders(now) if short else []
        tenures = {pod.uid: it for pod in ours if (it := self._occupancy.tenure(pod, pod.key in self.yielding, now))}
        self.yielding, going = set(), list[SeenPod]()
        for demand in short:
            claim = Claim(demand, ours, tenures, now)
            is_idle = demand.is_extra and demand.clearing_since is None and not claim.is_on_any_pod()
            pods = None if is_idle else claim.pods_to_go(self._spots(demand) or [])
            if pods is None:
                demand.clearing_since = None if demand.is_extra else demand.clearing_since
                continue
            chosen = [(pod, tenures.pop(pod.uid)) for pod in pods]
            staying = [pod for pod, tenure in chosen if not tenure.is_ending]
            self.yielding.update(pod.key for pod in staying)
            are_folds_done = all(not pod.is_of_job or pod.is_leaving for pod in pods)
            if staying and are_folds_done and all(self._occupancy.is_unused(pod, now) for pod in staying):
                demand.clearing_since, demand.clearings = demand.clearing_since or now, demand.clearings + 1
                self._keep_room(demand, staying, placed, now)
                self._displaced.update(pod.uid for pod in staying)
                placed.subtract(pod.peers for pod in staying)
                going += staying
        self._clearing = [it for it in line if it.clearing_since is not None]
        return going

    def must_hold_back(self, demand: Demand) -> bool:
        key = demand.workload.key
        return key in self.yielding if self._view.has_node(key) else self._held_back_by(demand) is not None

    def cleared_against(self, pod: SeenPod) -> Demand | None:
        """The demand whose room this pending pod could take. The scheduler knows nothing of whose turn it is."""
        if pod.stage != PodStage.UNSCHEDULED or pod.is_overlooked or (pod.problem and not pod.problem.shortage):
            return None
        if demand := self._occupancy.demands.get(pod.key):
            return self._held_back_by(demand)
        rivals = (it for it in self._holding(pod.key[0]) if it.workload.peers != pod.peers)
        return next((it for it in rivals if it.lacks_what(pod.key[0], pod.node_selector, pod.has_gpu)), None)

    def as_shown(self, demand: Demand) -> Problem | None:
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

    def _keep_room(self, demand: Demand, going: list[SeenPod], placed: Counter[Key], now: float) -> None:
        """Else a pool would ask for the room of a fold, or for another's share, and lose that pod again."""
        is_urgent = demand.urgency == Urgency.TRAINING
        own = [pod for pod in going if demand.is_extra or (is_urgent and is_of_one_training(demand, pod))]
        counts = Counter(pod.peers for pod in own)
        for pod in own:
            self.set_ceiling(pod, placed[pod.peers] - counts[pod.peers] or counts[pod.peers], demand, now)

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

    def _spots(self, demand: Demand) -> list[Spot] | None:
        settling = {pod.node for _, pod in self._occupancy.gone if takes_room_of(pod, demand)}
        return spots_for(demand, self._occupancy.holders(self._time()), self._nodes, settling)

    def _is_room_ours(self, demand: Demand) -> bool:
        is_of_nodes = demand.shortage is not None and demand.shortage.namespace is None
        if self._spots(demand) != [] or (not is_of_nodes and self._occupancy.is_room_fresh(demand)):
            demand.room_was_ours_at = self._time()
        return self._time() - max(demand.since, demand.room_was_ours_at) < _DOUBT_SECONDS
