"""Pure functions from resources to the Kubernetes objects that they need."""

import math

from apodotiko.json_type import Json
from apodotiko.resources.client import ClientSpec, ClientTemplate, FLClient, Resources
from apodotiko.resources.schema import API_VERSION, GROUP, quantity
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster.workloads import (
    CLIENT_COMMAND,
    PLACE_LABEL,
    Workload,
    digest,
    training_labels,
)
from apodotiko_operator.settings import Settings

MANAGED = {"app.kubernetes.io/managed-by": "apodotiko"}
MANAGED_SELECTOR = ",".join(map("=".join, MANAGED.items()))
WORKLOAD_LABEL = f"{GROUP}/workload"
RUNTIME_LABEL = f"{GROUP}/runtime"
DIGEST_ANNOTATION = f"{GROUP}/digest"
PEERS_ANNOTATION = f"{GROUP}/peers"
KEEP_WARM_ANNOTATION = f"{GROUP}/keep-warm-seconds"
RETRY_ANNOTATION = f"{GROUP}/retry"
CONTAINER = "main"
FOLD_VARIABLES = {"APODOTIKO_PLAN_URL": "planUrl", "APODOTIKO_STORE_CA": "ca.crt"}
_PASSED_ON = (
    "serviceAccountName",
    "nodeSelector",
    "tolerations",
    "affinity",
    "priorityClassName",
    "runtimeClassName",
    "schedulerName",
    "securityContext",
)
# Work starts over in a new pod, so an autoscaler must not pack pods onto fewer nodes. An idle pod ends by itself.
_NOT_TO_BE_MOVED = {"karpenter.sh/do-not-disrupt": "true", "cluster-autoscaler.kubernetes.io/safe-to-evict": "false"}
_GPU_CLAIM = "gpu"
_RESTRICTED = {
    "runAsNonRoot": True,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


def owner_reference(owner: FederatedTraining | FLClient) -> Json:
    reference = {"apiVersion": API_VERSION, "kind": owner.kind, "name": owner.metadata.name, "uid": owner.metadata.uid}
    return reference | {"controller": True, "blockOwnerDeletion": True}


def _metadata(name: str, owner: FederatedTraining | FLClient, labels: dict[str, str]) -> Json:
    namespace, owners = owner.metadata.namespace, [owner_reference(owner)]
    return {"name": name, "namespace": namespace, "labels": MANAGED | labels, "ownerReferences": owners}


def metadata_of(workload: Workload) -> Json:
    return _metadata(workload.name, workload.owner, workload.labels)


def pooled_client(training: FederatedTraining, name: str, spec: ClientSpec) -> Json:
    metadata = _metadata(name, training, training_labels(training))
    return {"apiVersion": API_VERSION, "kind": "FLClient", "metadata": metadata, "spec": spec.manifest()}


def secret(workload: Workload, values: dict[str, str]) -> Json:
    labels = {key: it for key, it in workload.labels.items() if key != PLACE_LABEL}
    metadata = _metadata(workload.secret_name, workload.owner, labels)
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}


def job_secret(job: Json, workload: Workload, values: dict[str, str]) -> Json:
    body = secret(workload, values)
    owner = {"apiVersion": "batch/v1", "kind": "Job", "name": workload.name, "uid": job["metadata"]["uid"]}
    body["metadata"]["ownerReferences"] = [owner]
    return body


def container_resources(resources: Resources, cpu_request: str | None = None) -> Json:
    equal = {"cpu": resources.cpu, "memory": resources.memory}
    cards: dict[str, str] = {}
    if (gpu := resources.gpu) and gpu.claim_template_name:
        return {"requests": equal, "limits": equal, "claims": [{"name": _GPU_CLAIM}]}
    if gpu and gpu.mig_profile:
        cards[f"nvidia.com/mig-{gpu.mig_profile}"] = "1"
    elif gpu:
        cards["nvidia.com/gpu"] = str(gpu.count or 1)
        if gpu.fraction:
            cards["nvidia.com/gpucores"] = percent = str(round(100 * gpu.fraction))
            # With neither memory limit, HAMi gives the pod the whole card's memory.
            if gpu.memory:
                cards["nvidia.com/gpumem"] = str(math.ceil(quantity(gpu.memory) / 2**20))
            else:
                cards["nvidia.com/gpumem-percentage"] = percent
    return {"requests": equal | {"cpu": cpu_request or resources.cpu}, "limits": equal | cards}


def pod_template(workload: Workload, settings: Settings, secret_variables: dict[str, str]) -> Json:
    """What every runtime's pods and a Job's share. `secret_variables` come from the workload's own Secret."""
    template, gpu = workload.template, workload.template.resources.gpu
    own = {"nvidia.com/use-gputype": gpu.type} if gpu and gpu.type else {}
    own |= {PEERS_ANNOTATION: workload.peers[1]} if workload.pool else {}
    metadata = {
        "labels": template.labels | MANAGED | workload.labels | {WORKLOAD_LABEL: workload.name},
        "annotations": _NOT_TO_BE_MOVED | template.annotations | own,
    }
    return {"metadata": metadata, "spec": _pod_spec(workload, settings, secret_variables)}


def _pod_spec(workload: Workload, settings: Settings, secret_variables: dict[str, str]) -> Json:
    template, given = workload.template, workload.template.manifest()
    own = {"APODOTIKO_CPU": f"{quantity(template.resources.cpu):g}"}
    if workload.command != CLIENT_COMMAND:
        own["OPENBLAS_NUM_THREADS"] = "1"  # The fold hardly uses BLAS, and starting its threads delays every Job.
    else:
        own["APODOTIKO_OWN_DATA"] = "true"  # Unlike a site's, its errors may quote the data.
        own |= {"APODOTIKO_JSON_LOGS": "true"} if settings.log_format == "json" else {}
    env = [{"name": name, "value": value} for name, value in own.items() if all(it.name != name for it in template.env)]
    secrets = [
        {"name": name, "valueFrom": {"secretKeyRef": {"name": workload.secret_name, "key": key}}}
        for name, key in secret_variables.items()
    ]
    scratch: dict[str, tuple[str, Json]] = {"/tmp": ("apodotiko-tmp", {})}
    if template.shared_memory:
        scratch["/dev/shm"] = "apodotiko-shm", {"medium": "Memory", "sizeLimit": template.shared_memory}
    for mount in template.volume_mounts:
        scratch.pop(mount.mount_path.rstrip("/"), None)
    container = {
        "name": CONTAINER,
        "image": workload.image,
        "command": list(workload.command),
        "env": env + secrets + given["env"],
        "envFrom": given["envFrom"],
        "resources": container_resources(template.resources, workload.cpu_request),
        "volumeMounts": [{"name": name, "mountPath": path} for path, (name, _) in scratch.items()]
        + given["volumeMounts"],
        "securityContext": _RESTRICTED | _own_group(template),
        "terminationMessagePolicy": "FallbackToLogsOnError",
    }
    pull_secrets = template.image_pull_secrets or settings.image_pull_secrets
    claim = template.resources.gpu and template.resources.gpu.claim_template_name
    pod = {
        "containers": [{key: value for key, value in container.items() if value}],
        "volumes": [{"name": name, "emptyDir": source} for name, source in scratch.values()] + _volumes(template),
        "imagePullSecrets": [reference.manifest() for reference in pull_secrets],
        "resourceClaims": claim and [{"name": _GPU_CLAIM, "resourceClaimTemplateName": claim}],
        **{key: given.get(key) for key in _PASSED_ON},
    }
    # Knative refuses even an empty field whose feature flag is off.
    return {key: it for key, it in pod.items() if it} | {
        "enableServiceLinks": False,
        "automountServiceAccountToken": False,
    }


def _own_group(template: ClientTemplate) -> Json:
    """A container runtime puts a user who is given no group into root's."""
    given = template.security_context
    return {"runAsGroup": given.run_as_user} if given and given.run_as_user and not given.run_as_group else {}


def _volumes(template: ClientTemplate) -> list[Json]:
    """A claim that is only ever mounted read-only says so itself, which spares Knative's flag for writing."""
    written = {mount.name for mount in template.volume_mounts if not mount.read_only}
    volumes = [volume.manifest() for volume in template.volumes]
    for volume in volumes:
        if isinstance(claim := volume.get("persistentVolumeClaim"), dict) and volume["name"] not in written:
            claim.setdefault("readOnly", True)
    return volumes


def job(workload: Workload, settings: Settings, secret_variables: dict[str, str] = FOLD_VARIABLES) -> Json:
    """One try: the engine retries a fold itself, with fresh URLs."""
    template = pod_template(workload, settings, secret_variables)
    template["spec"] |= {"restartPolicy": "Never", "terminationGracePeriodSeconds": 5}
    metadata = metadata_of(workload)
    metadata["labels"] = workload.template.labels | metadata["labels"]  # Kueue reads a Job's own labels.
    metadata["annotations"] = {DIGEST_ANNOTATION: digest(template)}
    spec = {"backoffLimit": 0, "ttlSecondsAfterFinished": 600, "template": template}
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}
