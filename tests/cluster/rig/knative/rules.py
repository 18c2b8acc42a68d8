"""What Knative Serving's webhook refuses, from its published contract."""

import re

SPEC = "spec.template.spec"
GATED_POD_FIELDS = {
    **{name: name.lower() for name in ("nodeSelector", "affinity", "tolerations", "runtimeClassName", "schedulerName")},
    **{name: name.lower() for name in ("topologySpreadConstraints", "securityContext", "priorityClassName")},
    "initContainers": "init-containers",
}
GATED_VOLUMES = {
    "persistentVolumeClaim": "persistent-volume-claim",
    **{name: f"volumes-{name.lower()}" for name in ("hostPath", "csi", "ephemeral", "emptyDir")},
}
RESERVED_VARIABLES = {"PORT", "K_SERVICE", "K_CONFIGURATION", "K_REVISION"}
RESERVED_PORTS = {8008, 8012, 8013, 8022, 9090, 9091}


def refusals(service, features):
    flags = {"kubernetes.podspec-volumes-emptydir": "enabled"} | features
    template, name = service["spec"]["template"], service["metadata"]["name"]
    pod, annotations = template["spec"], template.get("metadata", {}).get("annotations", {})

    def off(flag):
        return flags.get(f"kubernetes.podspec-{flag}") != "enabled"

    if not re.fullmatch("[a-z]([-a-z0-9]{0,61}[a-z0-9])?", name):
        yield "not a DNS 1035 label: metadata.name"
    if fields := [f"{SPEC}.{field}" for field, flag in GATED_POD_FIELDS.items() if field in pod and off(flag)]:
        yield f"must not set the field(s): {', '.join(fields)}"
    if "fsGroupChangePolicy" in pod.get("securityContext", {}):
        yield f"must not set the field(s): {SPEC}.securityContext.fsGroupChangePolicy"
    if "resourceClaims" in pod:
        yield f"must not set the field(s): {SPEC}.resourceClaims"
    if pod.get("automountServiceAccountToken") or "nodeName" in pod:
        yield f"must not set the field(s): {SPEC}.automountServiceAccountToken, {SPEC}.nodeName"
    if not 0 <= pod.get("timeoutSeconds", 300) <= 600:
        yield f"expected 0 <= {pod['timeoutSeconds']} <= 600: {SPEC}.timeoutSeconds"
    if annotations.get("autoscaling.knative.dev/initial-scale") == "0":
        yield "invalid value: autoscaling.knative.dev/initial-scale=0 not allowed by cluster"
    delay = annotations.get("autoscaling.knative.dev/scale-down-delay", "0s")
    if not re.fullmatch(r"\d+s", delay) or int(delay[:-1]) > 3600:
        yield f"expected 0s <= {delay} <= 1h0m0s: autoscaling.knative.dev/scale-down-delay"
    mounted = {mount["name"] for container in pod["containers"] for mount in container.get("volumeMounts", [])}
    for number, volume in enumerate(pod.get("volumes", [])):
        for source in (source for source, flag in GATED_VOLUMES.items() if source in volume and off(flag)):
            yield f"must not set the field(s): {SPEC}.volumes[{number}].{source}"
        claim = volume.get("persistentVolumeClaim")
        if claim and not claim.get("readOnly") and off("persistent-volume-write"):
            yield "Persistent volume write support is disabled, but found a claim that is not read-only"
        if volume["name"] not in mounted:
            yield f'volume with name "{volume["name"]}" not mounted: {SPEC}.volumes[{number}].name'
    for container in pod["containers"]:
        yield from _container_refusals(container, off("fieldref"))


def _container_refusals(container, no_field_references):
    where = f"{SPEC}.containers[0]"
    if container.get("name") == "queue-proxy":
        yield f'"queue-proxy" is a reserved container name: {where}.name'
    for number, variable in enumerate(container.get("env", [])):
        if variable["name"] in RESERVED_VARIABLES:
            yield f'"{variable["name"]}" is a reserved environment variable: {where}.env[{number}].name'
        if no_field_references and "fieldRef" in variable.get("valueFrom", {}):
            yield f"must not set the field(s): {where}.env[{number}].valueFrom.fieldRef"
    for port in container.get("ports", []):
        if port["containerPort"] in RESERVED_PORTS:
            yield f"invalid value: {port['containerPort']}: {where}.ports.containerPort"
    for mount in container.get("volumeMounts", []):
        if mount["mountPath"].rstrip("/") in ("", "/dev", "/dev/log"):
            yield f'mountPath "{mount["mountPath"]}" is a reserved path: {where}.volumeMounts'
