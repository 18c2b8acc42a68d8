"""Why a pod, a Service or a Job does not get on, in words that say what to do."""

import re
from dataclasses import dataclass
from typing import Any

from apodotiko.errors import ApodotikoError, presentable
from apodotiko_operator.kube import KubeError

Json = dict[str, Any]
# By the field or phrase that Knative's webhook names.
FEATURE_FLAGS = {
    "nodeSelector": "kubernetes.podspec-nodeselector",
    "tolerations": "kubernetes.podspec-tolerations",
    "fieldRef|resourceFieldRef": "kubernetes.podspec-fieldref",
    "persistentVolumeClaim|Persistent volume claim support": "kubernetes.podspec-persistent-volume-claim",
    "Persistent volume write support": "kubernetes.podspec-persistent-volume-write",
    "hostPath|HostPath": "kubernetes.podspec-volumes-hostpath",
    "csi|CSI": "kubernetes.podspec-volumes-csi",
    "ephemeral|Ephemeral": "kubernetes.podspec-volumes-ephemeral",
    "emptyDir|EmptyDir": "kubernetes.podspec-volumes-emptydir",
}
_NOT_PULLED = ("ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName", "ContainerMissing")
_NOT_STARTED = ("CreateContainerConfigError", "CreateContainerError", "RunContainerError", "CrashLoopBackOff")


@dataclass(frozen=True)
class Problem:
    reason: str
    message: str


class BlockedError(ApodotikoError):
    """Someone has to change the cluster before this can go on."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.problem = Problem(reason, presentable(message))


def condition(body: Json, type: str) -> Json:
    return next((it for it in body.get("status", {}).get("conditions") or [] if it["type"] == type), {})


def service_refusal(error: KubeError) -> BlockedError:
    if error.status == 404:
        return BlockedError("KnativeMissing", "Knative Serving is not installed; clients run as its Services")
    flags = [flag for words, flag in FEATURE_FLAGS.items() if re.search(rf"(^|[ .])({words})\b", str(error))]
    if flags and "denied the request" in str(error):
        cure = f"set {' and '.join(flags)} to enabled in Knative's ConfigMap config-features"
        return BlockedError("KnativeFlagOff", f"Knative refuses the client: {cure}. It said: {error}")
    return BlockedError("ServiceRefused", f"the client's Service cannot be made: {error}")


def service_problem(service: Json) -> Problem | None:
    ready = condition(service, "Ready")
    if ready.get("status") != "False":
        return None
    cause = condition(service, "ConfigurationsReady")
    cause = cause if cause.get("status") == "False" else ready
    message = cause.get("message", "")
    not_pulled = cause.get("reason") in _NOT_PULLED or "Unable to fetch image" in message
    return Problem(
        "ImageNotPulled" if not_pulled else "ServiceNotReady", presentable(f"{service['metadata']['name']}: {message}")
    )


def pod_problem(pod: Json) -> Problem | None:
    name, scheduled = pod["metadata"]["name"], condition(pod, "PodScheduled")
    if scheduled.get("status") == "False":
        return Problem("Unschedulable", presentable(f"no node takes the pod {name}: {scheduled.get('message', '')}"))
    for container in pod.get("status", {}).get("containerStatuses", []):
        waiting = container.get("state", {}).get("waiting", {})
        if waiting.get("reason") in _NOT_PULLED:
            message = f"the image {container['image']} cannot be pulled: {waiting.get('message', waiting['reason'])}"
            return Problem("ImageNotPulled", presentable(message))
        if waiting.get("reason") in _NOT_STARTED:
            cause = _last_words(container.get("lastState", {})) or waiting.get("message", waiting["reason"])
            return Problem("ContainerFailing", presentable(f"the pod {name} does not start: {cause}"))
    return None


def pod_ending(pod: Json) -> str | None:
    """None while it runs; then why it failed, or nothing."""
    status = pod.get("status", {})
    if status.get("phase") != "Failed":
        return "" if status.get("phase") == "Succeeded" else None
    causes = [_last_words(container.get("state", {})) for container in status.get("containerStatuses", [])]
    return presentable(status.get("message") or next(filter(None, causes), "its pod failed"))


def job_ending(job: Json) -> str | None:
    if condition(job, "Failed").get("status") == "True":
        return f"its Job failed: {condition(job, 'Failed').get('message', '')}"
    return "" if condition(job, "Complete").get("status") == "True" else None


def _last_words(state: Json) -> str:
    ended = state.get("terminated")
    if not ended:
        return ""
    if ended.get("reason") == "OOMKilled":
        return "it ran out of memory; raise its memory"
    return str((ended.get("message", "").strip().splitlines() or [f"it ended with code {ended.get('exitCode')}"])[-1])
