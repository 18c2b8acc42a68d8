"""Asks for the causes that Kubernetes gives only in Events."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

from apodotiko.json_type import Json
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod, problem_in_events
from apodotiko_operator.kube import EVENTS, Kube, KubeError
from apodotiko_operator.problems import Problem

_ASK_EVERY_SECONDS = 4
# What Karpenter and the Cluster Autoscaler say of a pod.
_NODE_ORDERED = ("Nominated", "TriggeredScaleUp")
_LONGEST_BOOT = timedelta(minutes=15)


async def events_of(kube: Kube, namespace: str, uid: str) -> list[Json]:
    return [it async for it in kube.items(EVENTS, namespace, fieldSelector=f"involvedObject.uid={uid}")]


class PodProblems:
    """Follows one workload's pod. A pod that starts in the usual time costs no request."""

    def __init__(self, kube: Kube) -> None:
        self._kube, self._subject, self._since, self._ask_at = kube, ("", PodStage.ENDED), 0.0, 0.0
        self._events: list[Json] | None = None

    async def of(self, pod: SeenPod | None) -> Problem | None:
        if pod is None:
            return None
        if pod.is_overlooked:
            cure = "check that the one which schedulerName names is running"
            return Problem("SchedulerMissing", f"no scheduler has taken up the pod {pod.name}; {cure}")
        lacks_node = pod.problem is not None and pod.problem.reason == "Unschedulable" and pod.age < _LONGEST_BOOT
        if not lacks_node and (pod.problem or pod.stage != PodStage.SCHEDULED):
            return pod.problem
        now = asyncio.get_running_loop().time()
        if (pod.uid, pod.stage) != self._subject:
            self._subject, self._since, self._events = (pod.uid, pod.stage), now, None
            self._ask_at = now + _ASK_EVERY_SECONDS
        elif now >= self._ask_at:
            # A pool's extra pod may lack a node for as long as the training lasts.
            self._ask_at = now + max(_ASK_EVERY_SECONDS, lacks_node * (now - self._since) / 4)
            with suppress(KubeError):
                self._events = await events_of(self._kube, pod.key[0], pod.uid)
        if pod.problem and any(it.get("reason") in _NODE_ORDERED for it in self._events or ()):
            message = f"an autoscaler is starting a node for the pod {pod.name}"
            return replace(pod.problem, reason="NodeStarting", message=message, is_passing=True)
        return pod.problem or (None if self._events is None else problem_in_events(pod, self._events))
