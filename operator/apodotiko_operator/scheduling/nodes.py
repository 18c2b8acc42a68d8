"""How much of a node our pods could have. It is read only when one of them lacks room."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from kubernetes.utils import parse_quantity

from apodotiko.json_type import Json
from apodotiko.resources.pods import PodOptions, Toleration
from apodotiko_operator.cluster.manifests import WORKLOAD_LABEL
from apodotiko_operator.cluster.pod_status import amounts_of
from apodotiko_operator.kube import NODES, PODS, Kube, KubeError
from apodotiko_operator.problems import Amounts

_FRESH_SECONDS = 30
_FORGOTTEN_SECONDS = 600


@dataclass(frozen=True)
class Node:
    name: str
    labels: dict[str, str]
    taints: list[Json]
    room: Amounts
    """What is allocatable, less what pods other than ours ask for."""

    def takes(self, options: PodOptions, tolerated: list[Toleration]) -> bool:
        """By its labels and taints."""
        affinity = (options.affinity and options.affinity.node_affinity) or {}
        terms = affinity.get("requiredDuringSchedulingIgnoredDuringExecution", {}).get("nodeSelectorTerms") or [{}]
        barring = (taint for taint in self.taints if taint["effect"] != "PreferNoSchedule")
        return (
            options.node_selector.items() <= self.labels.items()
            and any(map(self._matches, terms))
            and all(any(_tolerates(it, taint) for it in options.tolerations + tolerated) for taint in barring)
        )

    def _matches(self, term: Json) -> bool:
        return all(_holds(it, self.labels) for it in term.get("matchExpressions", [])) and all(
            _holds(it, {"metadata.name": self.name}) for it in term.get("matchFields", [])
        )


def _tolerates(toleration: Toleration, taint: Json) -> bool:
    return (
        toleration.effect in (None, taint["effect"])
        and toleration.key in (None, "", taint["key"])
        and (toleration.operator == "Exists" or (toleration.value or "") == taint.get("value", ""))
    )


def _holds(requirement: Json, labels: dict[str, str]) -> bool:
    value, values, operator = labels.get(requirement["key"]), requirement.get("values", []), requirement["operator"]
    if operator in ("Gt", "Lt"):
        if not (value and value.isdecimal() and values[0].isdecimal()):
            return False
        return int(value) > int(values[0]) if operator == "Gt" else int(value) < int(values[0])
    return (value in values if values else value is not None) == (operator in ("In", "Exists"))


class Nodes:
    def __init__(self, kube: Kube, on_read: Callable[[], None]) -> None:
        self._kube, self._on_read, self._time = kube, on_read, asyncio.get_running_loop().time
        self._known: dict[str, tuple[float, Node | None]] = {}
        self._reading: dict[str, asyncio.Task[None]] = {}

    def known(self, names: set[str]) -> dict[str, Node | None] | None:
        """None until all have been read. A node is None if the operator may not read it."""
        now = self._time()
        self._known = {name: it for name, it in self._known.items() if now - it[0] < _FORGOTTEN_SECONDS}
        for name in sorted(names - self._reading.keys()):
            if now - self._known.get(name, (-math.inf,))[0] > _FRESH_SECONDS:
                self._reading[name] = asyncio.create_task(self._read(name))
        return {name: self._known[name][1] for name in sorted(names)} if names <= self._known.keys() else None

    async def _read(self, name: str) -> None:
        try:
            node = await self._node(name)
        except KubeError:
            node = None
        finally:
            del self._reading[name]
        self._known[name] = self._time(), node
        self._on_read()

    async def _node(self, name: str) -> Node:
        body = await self._kube.request("GET", NODES.path(None, name))
        taken: Counter[str] = Counter()
        running = f"spec.nodeName={name},status.phase!=Succeeded,status.phase!=Failed"
        async for pod in self._kube.items(PODS, None, fieldSelector=running):
            if WORKLOAD_LABEL not in pod["metadata"].get("labels", {}):
                taken.update(amounts_of(pod["spec"]))
        room = {it: float(parse_quantity(amount)) - taken[it] for it, amount in body["status"]["allocatable"].items()}
        return Node(name, body["metadata"].get("labels", {}), body.get("spec", {}).get("taints", []), room)
