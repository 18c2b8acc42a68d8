"""Where a pod that lacks room could go if some of ours ended. Nothing makes way anywhere else."""

from collections.abc import Collection
from dataclasses import dataclass

from apodotiko.resources.pods import Toleration
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.problems import Amounts
from apodotiko_operator.scheduling.demand import Demand
from apodotiko_operator.scheduling.nodes import Node, Nodes

# HAMi keeps these to itself, so no node lists them. An empty card has enough of the first two.
_CARD_SHARES = ("nvidia.com/gpucores", "nvidia.com/gpumem-percentage")
_CARD_MEMORY = "nvidia.com/gpumem"
_GPU_TOLERATION = Toleration(key="nvidia.com/gpu", operator="Exists")


@dataclass(frozen=True)
class Spot:
    """A node, a quota or a queue."""

    pods: list[SeenPod]
    """Ours that take its room."""
    lacking: Amounts | None
    """What they must free. If that is not known, they stop one at a time."""

    def is_cleared_by(self, pods: Collection[SeenPod]) -> bool:
        if self.lacking is None:
            return bool(pods)
        return all(sum(pod.amounts.get(name, 0) for pod in pods) >= it - 1e-6 for name, it in self.lacking.items())


def takes_room_of(pod: SeenPod, short: Demand) -> bool:
    shortage = short.shortage
    if shortage is None or (shortage.is_queue and not pod.is_of_queue):
        return False
    # A quota counts a pod from its creation, a node or a queue only once it has let it in.
    least = PodStage.UNSCHEDULED if shortage.namespace and not shortage.is_queue else PodStage.SCHEDULED
    is_in_the_way = pod.stage >= least and (pod.key != short.workload.key or pod.is_leaving)
    is_near = not shortage.namespace or pod.key[0] == shortage.namespace
    return is_in_the_way and is_near and (pod.has_gpu or not shortage.is_of_gpus)


def spots_for(short: Demand, ours: list[SeenPod], nodes: Nodes, settling: set[str | None]) -> list[Spot] | None:
    """None while the nodes are being read. On those in `settling` a pod has just ended, which takes time to notice."""
    shortage, pods = short.shortage, [pod for pod in ours if takes_room_of(pod, short)]
    assert shortage
    if shortage.namespace:
        is_counted = shortage.amounts and all(any(it in pod.amounts for pod in pods) for it in shortage.amounts)
        spots = [Spot(pods, shortage.amounts if is_counted else None)]
    elif (known := nodes.known({name for name in settling.union(pod.node for pod in pods) if name})) is None:
        return None
    else:
        spots = []
        for name, node in known.items():
            here = [pod for pod in ours if pod.node == name and pod.stage != PodStage.ENDED]
            spots += _on_node(short, node, here, name in settling)
    return [spot for spot in spots if spot.is_cleared_by(spot.pods)]


def _on_node(short: Demand, node: Node | None, here: list[SeenPod], is_settling: bool) -> list[Spot]:
    shortage, template = short.shortage, short.workload.template
    assert shortage
    asked = {name: it for name, it in shortage.amounts.items() if not name.startswith(("limits.", *_CARD_SHARES))}
    pods = [pod for pod in here if takes_room_of(pod, short)]
    if node is None:
        return _unmeasured(short, [it for it in pods if short.lacks_what("", it.node_selector, True)], asked)
    if not node.takes(template, [_GPU_TOLERATION] * bool(template.resources.gpu)):
        return []
    free = {name: node.room.get(name, 0) - sum(pod.amounts.get(name, 0) for pod in here) for name in asked}
    if lacking := {
        name: it - free[name] for name, it in asked.items() if name != _CARD_MEMORY and it > free[name] + 1e-6
    }:
        return [Spot(pods, lacking)]
    if is_settling:
        return [Spot([], {})]
    if shortage.is_of_gpus and _CARD_MEMORY not in asked and not _is_picky(short):
        return [Spot(pods, None)]
    return _unmeasured(short, pods, asked if shortage.is_of_gpus and not _is_picky(short) else None)


def _is_picky(short: Demand) -> bool:
    """It asks for a kind of card, which another pod's may not be."""
    gpu = short.workload.template.resources.gpu
    return bool(gpu and (gpu.type or gpu.claim_template_name))


def _unmeasured(short: Demand, pods: list[SeenPod], asked: Amounts | None) -> list[Spot]:
    """A namespace may try its luck with its own pods. Those of others go only if they hold all that is asked."""
    own = Spot([pod for pod in pods if pod.key[0] == short.workload.namespace], None)
    return [own, Spot(pods, asked)] if asked else [own]
