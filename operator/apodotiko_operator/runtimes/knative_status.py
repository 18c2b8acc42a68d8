"""Reads what Knative's webhook and controllers say of a Service."""

import re
from dataclasses import dataclass

from apodotiko.errors import ApodotikoError, presentable
from apodotiko.json_type import Json
from apodotiko_operator.cluster.manifests import DIGEST_ANNOTATION
from apodotiko_operator.cluster.pod_status import NOT_PULLED
from apodotiko_operator.kube import KubeError, version_of
from apodotiko_operator.problems import BlockedError, Problem, condition, refusal_problem

# By the field or phrase that Knative's webhook names.
FEATURE_FLAGS = {
    "nodeSelector": "kubernetes.podspec-nodeselector",
    "tolerations": "kubernetes.podspec-tolerations",
    "affinity": "kubernetes.podspec-affinity",
    "priorityClassName": "kubernetes.podspec-priorityclassname",
    "runtimeClassName": "kubernetes.podspec-runtimeclassname",
    "schedulerName": "kubernetes.podspec-schedulername",
    "spec.securityContext": "kubernetes.podspec-securitycontext",
    "fieldRef|resourceFieldRef": "kubernetes.podspec-fieldref",
    "persistentVolumeClaim|Persistent volume claim support": "kubernetes.podspec-persistent-volume-claim",
    "Persistent volume write support": "kubernetes.podspec-persistent-volume-write",
    "hostPath|HostPath": "kubernetes.podspec-volumes-hostpath",
    "csi|CSI": "kubernetes.podspec-volumes-csi",
    "ephemeral|Ephemeral": "kubernetes.podspec-volumes-ephemeral",
    "emptyDir|EmptyDir": "kubernetes.podspec-volumes-emptydir",
}
NO_NETWORKING = Problem(
    "KnativeNetworkingMissing",
    "Knative has no networking layer (IngressNotConfigured); install one, or set runtime to pods in the chart",
)


@dataclass(frozen=True, slots=True)
class SeenService:
    uid: str
    version: int
    digest: str | None
    is_ready: bool
    problem: Problem | None
    problem_since: float


def seen_service(service: Json, before: SeenService | None, now: float) -> SeenService:
    metadata = service["metadata"]
    is_current = service.get("status", {}).get("observedGeneration") == metadata.get("generation")
    return SeenService(
        metadata["uid"],
        version_of(service),
        metadata.get("annotations", {}).get(DIGEST_ANNOTATION),
        is_current and condition(service, "Ready").get("status") == "True",
        _problem(service) if is_current else None,
        before.problem_since if before and before.problem and before.uid == metadata["uid"] else now,
    )


def service_refusal(error: KubeError) -> ApodotikoError:
    if error.status == 404:
        cure = "install it, or set runtime to auto or pods in the chart"
        return BlockedError("KnativeMissing", f"Knative Serving is not installed; {cure}")
    if "denied the request" not in str(error):
        return error
    if flags := [flag for words, flag in FEATURE_FLAGS.items() if re.search(rf"(^|[ .])({words})\b", str(error))]:
        cure = f"set {' and '.join(flags)} to enabled in Knative's ConfigMap config-features"
        return BlockedError("KnativeFlagOff", f"Knative refuses the client: {cure}. It said: {error}")
    return BlockedError("ServiceRefused", f"the client's Service cannot be made: {error}")


def _problem(service: Json) -> Problem | None:
    ready, configured, metadata = (
        condition(service, "Ready"),
        condition(service, "ConfigurationsReady"),
        service["metadata"],
    )
    if ready.get("status") != "False":
        return NO_NETWORKING if ready.get("reason") == "IngressNotConfigured" else None
    cause = configured if configured.get("status") == "False" else ready
    message = f"{metadata['name']}: {cause.get('message', '')}"
    is_not_pulled = cause.get("reason") in (*NOT_PULLED, "ContainerMissing") or "Unable to fetch image" in message
    return refusal_problem(metadata["namespace"], message) or Problem(
        "ImageNotPulled" if is_not_pulled else "ServiceNotReady", presentable(message)
    )
