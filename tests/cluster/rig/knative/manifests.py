"""What Knative makes of a Service: its pod, its name in DNS and its conditions."""

import copy

from tests.cluster.resources import RESTRICTED
from tests.cluster.rig.places import NODE_HOST, PAUSE_IMAGE

PORT = 8080
_SIDECAR = "queue.sidecar.serving.knative.dev"
_DRAINING = {"lifecycle": {"preStop": {"sleep": {"seconds": 30}}}}


def revision_name(service):
    return "{name}-{generation:05d}".format(**service["metadata"])


def pod(service, timeout_seconds):
    template = copy.deepcopy(service["spec"]["template"])
    spec = {name: it for name, it in template["spec"].items() if name not in ("timeoutSeconds", "containerConcurrency")}
    (container,) = spec["containers"]
    container.setdefault("env", []).append({"name": "PORT", "value": str(PORT)})
    container.pop("readinessProbe", None)  # Knative asks it itself, far more often than a kubelet would.
    if "livenessProbe" in container:
        container["livenessProbe"]["httpGet"].setdefault("port", PORT)
    spec["containers"].append(_queue_proxy(template["metadata"].get("annotations", {})))
    metadata = template["metadata"] | _owned_by(service) | {"generateName": f"{revision_name(service)[:57]}-"}
    metadata["labels"]["serving.knative.dev/service"] = service["metadata"]["name"]
    return {"metadata": metadata, "spec": spec | {"terminationGracePeriodSeconds": max(30, timeout_seconds)}}


def _queue_proxy(annotations):
    """It passes nothing on here, but quotas and the scheduler count it, and it drains as long as the real one."""
    resources = {"requests": {"cpu": "25m"}, "limits": {}}
    for resource in ("cpu", "memory", "ephemeral-storage"):
        for bound in ("request", "limit"):
            if amount := annotations.get(f"{_SIDECAR}/{resource}-resource-{bound}"):
                resources[f"{bound}s"][resource] = amount
    proxy = {"name": "queue-proxy", "image": PAUSE_IMAGE, "resources": resources, "securityContext": RESTRICTED}
    return proxy | _DRAINING


def dns_name(service):
    metadata = _owned_by(service) | {"name": service["metadata"]["name"]}
    return {"metadata": metadata, "spec": {"type": "ExternalName", "externalName": NODE_HOST}}


def _owned_by(service):
    metadata = service["metadata"]
    owner = {
        "apiVersion": "serving.knative.dev/v1",
        "kind": "Service",
        "name": metadata["name"],
        "uid": metadata["uid"],
    }
    return {"namespace": metadata["namespace"], "ownerReferences": [owner]}


def status(service, is_ready, failure, has_ingress):
    """`failure` is the message of the revision's own failed condition. A Service never shows that one's reason."""
    name, revision = service["metadata"]["name"], revision_name(service)
    if failure:
        configuration = _condition("False", "RevisionFailed", f'Revision "{revision}" failed with message: {failure}.')
        route = _condition("False", "RevisionMissing", f'Configuration "{name}" does not have any ready Revision.')
    elif not is_ready:
        configuration = {"status": "Unknown"}
        message = f'Configuration "{name}" is waiting for a Revision to become ready.'
        route = _condition("Unknown", "RevisionMissing", message)
    else:
        configuration = route = {"status": "True"}
        if not has_ingress:
            route = _condition("Unknown", "IngressNotConfigured", "Ingress has not yet been reconciled.")
    conditions = {"ConfigurationsReady": configuration, "Ready": route, "RoutesReady": route}
    return {
        "observedGeneration": service["metadata"]["generation"],
        "latestCreatedRevisionName": revision,
        "url": f"http://{name}.{service['metadata']['namespace']}.svc.cluster.local",
        "conditions": [{"type": type} | it for type, it in conditions.items()],
    } | ({"latestReadyRevisionName": revision} if is_ready else {})


def _condition(status, reason, message):
    return {"status": status, "reason": reason, "message": message}
