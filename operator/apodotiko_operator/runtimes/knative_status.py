"""Reads what Knative's webhook and controllers say of a Service, and checks how Knative is set up."""

import re
from dataclasses import dataclass

from apodotiko.errors import ApodotikoError, presentable
from apodotiko.json_type import Json
from apodotiko_operator.cluster.manifests import DIGEST_ANNOTATION
from apodotiko_operator.cluster.pod_status import NOT_PULLED
from apodotiko_operator.kube import DEPLOYMENTS, Kind, Kube, KubeError, version_of
from apodotiko_operator.problems import BlockedError, Problem, condition, refusal_problem

SERVICES = Kind("serving.knative.dev/v1", "services")
_INGRESS_PROVIDER = "networking.knative.dev/ingress-provider"
_MISSING = "Knative Serving is not installed; install it, or set runtime to auto or pods in the chart"
# By the field or phrase that Knative's webhook names.
_FEATURE_FLAGS = {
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


@dataclass(slots=True)
class SeenService:
    uid: str
    version: int
    digest: str | None
    is_ready: bool
    problem: Problem | None
    problem_since: float
    ready_pod: str | None
    """The uid of its pod, once that has been seen to be ready."""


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
        before.ready_pod if before else None,
    )


def service_refusal(error: KubeError) -> ApodotikoError:
    if error.status == 404:
        return BlockedError("KnativeMissing", _MISSING)
    if "denied the request" not in str(error):
        return error
    if flags := [flag for words, flag in _FEATURE_FLAGS.items() if re.search(rf"(^|[ .])({words})\b", str(error))]:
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


async def has_knative(kube: Kube) -> bool:
    served = await kube.unless({404}, "GET", f"/apis/{SERVICES.api_version}")
    return served is not None and any(it["name"] == SERVICES.plural for it in served["resources"])


async def _check_serving(kube: Kube) -> tuple[bool, str]:
    if not await has_knative(kube):
        raise ApodotikoError(_MISSING)
    return False, "Knative Serving is installed"


async def _check_flags(kube: Kube) -> tuple[bool, str]:
    found = await kube.get(Kind("v1", "configmaps"), "knative-serving", "config-features")
    values = {"kubernetes.podspec-volumes-emptydir": "enabled"} | (found or {}).get("data", {})
    off = [flag for flag in _FEATURE_FLAGS.values() if values.get(flag, "").lower() not in ("enabled", "allowed")]
    if "kubernetes.podspec-volumes-emptydir" in off:
        raise ApodotikoError("kubernetes.podspec-volumes-emptydir is off in config-features, and every client needs it")
    if off:
        return True, f"clients cannot use what these flags of config-features allow: {', '.join(off)}"
    return False, "all on"


async def _check_networking(kube: Kube) -> tuple[bool, str]:
    found = (await kube.request("GET", DEPLOYMENTS.path(None), labelSelector=_INGRESS_PROVIDER))["items"]
    if not found:
        return True, "no networking layer was found; without one, such as Kourier, no client can be called"
    return False, f"it is provided by {found[0]['metadata']['labels'][_INGRESS_PROVIDER]}"


CHECKS = {"Knative": _check_serving, "Knative flags": _check_flags, "Knative networking": _check_networking}
