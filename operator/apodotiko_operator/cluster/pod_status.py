"""Reads what the scheduler and the kubelet say of a pod."""

import os
import re
import signal
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import IntEnum

from kubernetes.utils import parse_quantity

from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko.transport.versions import with_upgrade_step
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.kube import Key, version_of
from apodotiko_operator.problems import Amounts, Problem, Shortage, condition, lacking_resource

NOT_PULLED = ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName")
_NOT_STARTED = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError", "CrashLoopBackOff")
_SECRET_MISSING = re.compile(r'secret "[^"]*" not found|find key \S+ in Secret')
_LACKS_ROOM = re.compile("Insufficient (cpu|memory)|Too many pods|anti-affinity|max volume count|ReadWriteOncePod")
# NVIDIA's device plugin, then DRA, then HAMi's scheduler.
_LACKS_GPUS = re.compile(
    r"Insufficient nvidia\.com/|cannot allocate all claims|CardInsufficient|NodeInsufficientDevice|NodeUnfitPod"
    "|not fit pod|CardTimeSlicingExhausted|ExclusiveDeviceAllocateConflict"
)
_LACKS_GPU_QUOTA = "ResourceQuotaNotFit"
_QUEUE_LABEL = "kueue.x-k8s.io/queue-name"
# The scheduler has found no node that would take the pod even if it were empty.
_NEVER_FITS = re.compile(r"preemption: 0/\d+ nodes are available: \d+ Preemption is not helpful for scheduling\.")
# How a function exits once earlier work has broken its process.
_SPOILED = os.EX_TEMPFAIL
_USUAL_SCHEDULING = timedelta(seconds=20)
_FAILED_STEPS = {
    "FailedMount": "MountFailed",
    "FailedAttachVolume": "MountFailed",
    "FailedCreatePodSandBox": "PodFailing",
}


class PodStage(IntEnum):
    ENDED = 0
    UNSCHEDULED = 1
    SCHEDULED = 2
    """It has a node, which pulls its image and mounts its volumes."""
    STARTING = 3
    READY = 4


@dataclass(frozen=True, slots=True)
class SeenPod:
    uid: str
    name: str
    key: Key
    """Of its workload."""
    version: int
    peers: Key
    """As `Workload.peers`."""
    training_uid: str | None
    """None for a standing client's."""
    place: int | None
    """Its number in its pool."""
    is_of_job: bool
    runtime: str | None
    stage: PodStage
    is_leaving: bool
    address: str | None
    digest: str | None
    keep_warm_seconds: int | None
    """None if something else stops it once it is idle."""
    created_at: str | None
    node: str | None
    amounts: Amounts
    has_gpu: bool
    is_of_queue: bool
    node_selector: dict[str, str]
    restarts: int
    problem: Problem | None
    ending: str | None
    """None while its container has not ended; then why that failed, or nothing."""
    plain_ending: str | None
    """The same without words from its log, which may quote data once it has had work."""
    is_disrupted: bool
    """It ended through no fault of the work that it had then."""

    @property
    def age(self) -> timedelta:
        return datetime.now(UTC) - datetime.fromisoformat(self.created_at) if self.created_at else timedelta()

    @property
    def is_overlooked(self) -> bool:
        """No scheduler has said a word about it."""
        return self.stage == PodStage.UNSCHEDULED and self.problem is None and self.age > _USUAL_SCHEDULING

    @property
    def secret(self) -> Key:
        return self.key[0], self.peers[1].partition("/")[0]


def amounts_of(spec: Json) -> Amounts:
    """What a pod's containers, sidecars and runtime take for as long as it runs."""
    amounts: Amounts = defaultdict(float, pods=1)
    sidecars = [it for it in spec.get("initContainers", []) if it.get("restartPolicy") == "Always"]
    each = [it.get("resources", {}) for it in (*spec["containers"], *sidecars)]
    for resources in (*each, {"limits": spec.get("overhead", {})}):
        limits = resources.get("limits", {})
        asked = limits | resources.get("requests", {}) | {f"limits.{name}": it for name, it in limits.items()}
        for name, amount in asked.items():
            amounts[name] += float(parse_quantity(amount))
    return dict(amounts)


def seen_pod(pod: Json) -> SeenPod:
    metadata, spec, status = pod["metadata"], pod["spec"], pod.get("status", {})
    labels, annotations = metadata.get("labels", {}), metadata.get("annotations", {})
    keep_warm = annotations.get(manifests.KEEP_WARM_ANNOTATION, "")
    amounts, place = amounts_of(spec), labels.get(workloads.PLACE_LABEL, "")
    key = metadata["namespace"], labels.get(manifests.WORKLOAD_LABEL, "")
    # A mesh's sidecar and Knative's queue-proxy may outlive the container that matters.
    main: Json = next((it for it in status.get("containerStatuses", []) if it["name"] == manifests.CONTAINER), {})
    return SeenPod(
        uid=metadata["uid"],
        name=metadata["name"],
        key=key,
        version=version_of(pod),
        peers=(key[0], annotations.get(manifests.PEERS_ANNOTATION, key[1])),
        training_uid=labels.get(workloads.TRAINING_UID_LABEL),
        place=int(place) if place.isdecimal() else None,
        is_of_job=workloads.FOLD_LABEL in labels or workloads.UPLOAD_LABEL in labels,
        runtime=labels.get(manifests.RUNTIME_LABEL),
        stage=_stage(pod, main),
        is_leaving="deletionTimestamp" in metadata,
        address=status.get("podIP"),
        digest=annotations.get(manifests.DIGEST_ANNOTATION),
        keep_warm_seconds=int(keep_warm) if keep_warm.isdecimal() else None,
        created_at=metadata.get("creationTimestamp"),
        node=spec.get("nodeName"),
        amounts=amounts,
        has_gpu="resourceClaims" in spec or any(name.startswith("nvidia.com/") for name in amounts),
        is_of_queue=_QUEUE_LABEL in labels,
        node_selector=spec.get("nodeSelector", {}),
        restarts=main.get("restartCount", 0),
        problem=_scheduling_problem(pod, amounts) or _node_problem(pod) or _container_problem(pod),
        ending=_ending(status, main, quotes_log=True),
        plain_ending=_ending(status, main, quotes_log=False),
        # A pod that has failed with no container's end was turned away by its node.
        is_disrupted=condition(pod, "DisruptionTarget").get("status") == "True"
        or (status.get("phase") == "Failed" and not main and status.get("reason") != "Evicted")
        or any(main.get(it, {}).get("terminated", {}).get("exitCode") == _SPOILED for it in ("state", "lastState")),
    )


def problem_in_events(pod: SeenPod, events: list[Json]) -> Problem:
    """For a pod that says only ContainerCreating."""
    steps = [it for it in events if it.get("reason") in (*_FAILED_STEPS, "Pulling", "Pulled")]
    if not steps:
        return Problem("PodStarting", f"the pod {pod.name} has a node, which is still mounting its volumes", True)
    newest = max(steps, key=version_of)
    message = presentable(f"the pod {pod.name} has not started: {newest.get('message', '')}")
    if newest["reason"] not in _FAILED_STEPS:
        return Problem("PodStarting", message, is_passing=True)
    return Problem("SecretMissing" if _SECRET_MISSING.search(message) else _FAILED_STEPS[newest["reason"]], message)


def _stage(pod: Json, main: Json) -> PodStage:
    if pod.get("status", {}).get("phase") in ("Succeeded", "Failed"):
        return PodStage.ENDED
    if "running" in main.get("state", {}):
        return PodStage.READY if condition(pod, "Ready").get("status") == "True" else PodStage.STARTING
    return PodStage.SCHEDULED if pod["spec"].get("nodeName") else PodStage.UNSCHEDULED


def _scheduling_problem(pod: Json, amounts: Amounts) -> Problem | None:
    name, scheduled = pod["metadata"]["name"], condition(pod, "PodScheduled")
    if scheduled.get("status") != "False" or pod["spec"].get("nodeName"):
        return None
    if gates := ", ".join(gate["name"] for gate in pod["spec"].get("schedulingGates", [])):
        queue = Shortage(pod["metadata"]["namespace"], is_queue=True)
        return Problem("Queued", presentable(f"the pod {name} waits in a queue ({gates})"), True, queue)
    said = scheduled.get("message", "")
    message = presentable(f"no node takes the pod {name}: {said}")
    if re.search('persistentvolumeclaim "|unbound immediate PersistentVolumeClaims|persistent volumes to bind', said):
        return Problem("ClaimUnavailable", message)
    if _LACKS_GPU_QUOTA in said:
        return Problem("QuotaExceeded", message, shortage=Shortage(pod["metadata"]["namespace"], is_of_gpus=True))
    # The scheduler never preempts for a claim, so there its word on preemption says nothing.
    never_fits = _NEVER_FITS.search(said) and "resourceClaims" not in pod["spec"]
    if never_fits or not (_LACKS_ROOM.search(said) or _LACKS_GPUS.search(said)):
        return Problem("Unschedulable", message)
    resource = lacking_resource(" ".join(_LACKS_ROOM.findall(said)))
    shortage = Shortage(is_of_gpus=not _LACKS_ROOM.search(said), resource=resource, amounts=amounts)
    return Problem("Unschedulable", message, shortage=shortage)


def _node_problem(pod: Json) -> Problem | None:
    """When a node is lost, its pods are marked as not ready, and all else stays as its kubelet last said."""
    ready = condition(pod, "Ready")
    is_overruled = ready.get("status") == "False" and ready.get("reason") != "ReadinessGatesNotReady"
    if not is_overruled or condition(pod, "ContainersReady").get("status") != "True":
        return None
    node, name = pod["spec"].get("nodeName"), pod["metadata"]["name"]
    return Problem("NodeNotReady", f"the node {node} is not ready; its pod {name} is replaced once it is evicted")


def _container_problem(pod: Json) -> Problem | None:
    status = pod.get("status", {})
    for container in (*status.get("initContainerStatuses", []), *status.get("containerStatuses", [])):
        waiting = container.get("state", {}).get("waiting", {})
        said = waiting.get("message", waiting.get("reason"))
        if waiting.get("reason") in NOT_PULLED:
            return Problem("ImageNotPulled", presentable(f"the image {container['image']} cannot be pulled: {said}"))
        if waiting.get("reason") in _NOT_STARTED:
            cause = _termination_message(container.get("lastState", {}), quotes_log=True) or said
            reason = "SecretMissing" if _SECRET_MISSING.search(said) else "ContainerFailing"
            return Problem(reason, presentable(f"the pod {pod['metadata']['name']} does not start: {cause}"))
    return None


def _ending(status: Json, main: Json, quotes_log: bool) -> str | None:
    if status.get("phase") == "Failed" and status.get("message"):
        return presentable(status["message"])
    ended = _termination_message(main.get("state", {}), quotes_log)
    ended = _termination_message(main.get("lastState", {}), quotes_log) if ended is None else ended
    return {"Failed": ended or "its pod failed", "Succeeded": ""}.get(status.get("phase", ""), ended)


def _termination_message(state: Json, quotes_log: bool) -> str | None:
    ended = state.get("terminated")
    if not ended:
        return None
    if ended.get("reason") == "OOMKilled":
        return "it ran out of memory; raise its memory"
    if not (code := ended.get("exitCode")):
        return ""
    # After a signal, the last line of the log says nothing about the cause.
    is_signal = code > 128 or code == signal.SIGTERM
    lines = ended.get("message", "").strip().splitlines() if quotes_log and not is_signal else []
    return presentable(with_upgrade_step(lines[-1])) if lines else f"it ended with code {code}"
