"""Pure functions from resources to the Kubernetes objects that they need."""

import hashlib
import json
import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from apodotiko.json_type import Json
from apodotiko.resources.client import ClientSpec, ClientTemplate, FLClient, Resources
from apodotiko.resources.names import derived_name, label_value
from apodotiko.resources.pods import PodOptions, Toleration
from apodotiko.resources.schema import API_VERSION, GROUP, quantity
from apodotiko.resources.training import ClientPool, FederatedTraining, TrainingSpec
from apodotiko_operator.kube import Key
from apodotiko_operator.settings import Settings

MANAGED = {"app.kubernetes.io/managed-by": "apodotiko"}
MANAGED_SELECTOR = ",".join(map("=".join, MANAGED.items()))
TRAINING_LABEL = f"{GROUP}/training"
TRAINING_UID_LABEL = f"{GROUP}/training-uid"
UPLOAD_LABEL = f"{GROUP}/upload"
WORKLOAD_LABEL = f"{GROUP}/workload"
POOL_LABEL = f"{GROUP}/pool"
PLACE_LABEL = f"{GROUP}/place"
FOLD_LABEL = f"{GROUP}/fold"
DIGEST_ANNOTATION = f"{GROUP}/digest"
PEERS_ANNOTATION = f"{GROUP}/peers"
KEEP_WARM_ANNOTATION = f"{GROUP}/keep-warm-seconds"
RETRY_ANNOTATION = f"{GROUP}/retry"
CONTAINER = "main"
CLIENT_COMMAND = ("apodotiko", "client", "serve")
AGGREGATOR_COMMAND = ("python", "-m", "apodotiko_aggregator")
UPLOAD_COMMAND = ("python", "-m", "apodotiko.tracking.upload")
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
_MIB = 2**20
_SMALL_FOLD_BYTES = 256 * _MIB
_STREAMED_UPDATES = 32
_RESTRICTED = {
    "runAsNonRoot": True,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


@dataclass(frozen=True)
class Workload:
    """A function or a Job: what runs, under which name, and for whom."""

    name: str
    owner: FederatedTraining | FLClient
    labels: dict[str, str]
    template: ClientTemplate
    image: str
    command: tuple[str, ...]
    pool: str | None = None
    """For a place of a pool: what the pool's Secret is called."""
    cpu_request: str | None = None
    """If it is below the limit."""

    @property
    def secret_name(self) -> str:
        return self.pool or self.name

    @property
    def training_uid(self) -> str | None:
        """None for a standing client."""
        return self.labels.get(TRAINING_UID_LABEL)

    @property
    def is_fold(self) -> bool:
        return self.command[: len(AGGREGATOR_COMMAND)] == AGGREGATOR_COMMAND

    @property
    def cores(self) -> float:
        return quantity(self.cpu_request or self.template.resources.cpu)

    @cached_property
    def peers(self) -> Key:
        """Equal for workloads whose pods can do each other's work."""
        return self.namespace, f"{self.pool}/{self.kind[1][:16]}" if self.pool else self.name

    @property
    def namespace(self) -> str:
        return self.owner.metadata.namespace or "default"

    @property
    def key(self) -> Key:
        return self.namespace, self.name

    @cached_property
    def kind(self) -> tuple[str, str]:
        """Equal for workloads whose pods the cluster treats alike, such as those of one pool."""
        return self.namespace, digest([self.image, self.template.model_dump(mode="json", exclude={"partition"})])


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def training_labels(training: FederatedTraining) -> dict[str, str]:
    return {TRAINING_LABEL: label_value(training.metadata.name), TRAINING_UID_LABEL: training.metadata.uid or ""}


def _name(owner: FederatedTraining | FLClient, *role: str) -> str:
    # The uid keeps a new resource apart from what a deleted namesake left. Knative appends to a Service's name.
    return derived_name(owner.metadata.name, *role, distinct_by=owner.metadata.uid or "", limit=48)


def client_workload(client: FLClient, settings: Settings) -> Workload:
    labels = {key: it for key, it in client.metadata.labels.items() if key in (TRAINING_LABEL, TRAINING_UID_LABEL)}
    labels[f"{GROUP}/client"] = label_value(client.metadata.name)
    return Workload(
        _name(client), client, labels, client.spec, client.spec.image or settings.client_image, CLIENT_COMMAND
    )


def place_workload(training: FederatedTraining, pool: ClientPool, number: int, settings: Settings) -> Workload:
    """One of the pods that serve a pool's clients."""
    labels = training_labels(training) | {POOL_LABEL: pool.name, PLACE_LABEL: str(number)}
    name, image = _name(training, pool.name, str(number)), pool.template.image or settings.client_image
    return Workload(name, training, labels, pool.template, image, CLIENT_COMMAND, _name(training, pool.name, "pool"))


def evaluators_pool(training: FederatedTraining) -> ClientPool | None:
    """The pool whose pods also do the evaluator's work, since its own would be just like them."""
    pools = training.spec.client_pools
    return pools[0] if pools and not pools[0].template.resources.gpu and not training.spec.evaluation.template else None


def _without_gpu(template: ClientTemplate) -> ClientTemplate:
    """What still ties it to certain nodes may tie it to those with GPUs, whose taint only GPU pods get past unasked."""
    selector = {label: it for label, it in template.node_selector.items() if not re.search("gpu|accelerator", label)}
    is_tied = selector or (template.affinity and template.affinity.node_affinity)
    toleration = Toleration(key="nvidia.com/gpu", operator="Exists", effect="NoSchedule")
    return template.model_copy(
        update={
            "resources": template.resources.model_copy(update={"gpu": None}),
            "node_selector": selector,
            "tolerations": template.tolerations + [toleration] * bool(is_tied),
            "runtime_class_name": None if template.runtime_class_name == "nvidia" else template.runtime_class_name,
        }
    )


def evaluator_workload(training: FederatedTraining, clients: dict[str, ClientSpec], settings: Settings) -> Workload:
    """For an evaluator that has no pool."""
    template = training.spec.evaluation.template
    if template is None and training.spec.client_pools:
        template = _without_gpu(training.spec.client_pools[0].template)
    elif template is None:
        # A standing client's image has the task; its volumes and Secrets are its own.
        model = next((spec for spec in clients.values() if spec.image), ClientSpec())
        template = ClientTemplate().model_copy(
            update={"image": model.image, "image_pull_secrets": model.image_pull_secrets}
        )
    image = template.image or settings.client_image
    return Workload(_name(training, "evaluator"), training, training_labels(training), template, image, CLIENT_COMMAND)


def _fold_memory(spec: TrainingSpec, model_bytes: int, updates: int) -> str:
    """A plain fold of few updates only streams. Others keep sums, of up to four times the model's size."""
    if not model_bytes:
        return "2Gi"
    is_streamed = updates <= _STREAMED_UPDATES and not spec.secure_aggregation
    sums = min(4 * model_bytes, 760 * _MIB) if is_streamed else 4 * model_bytes
    return f"{256 + math.ceil(sums / _MIB + updates / 4)}Mi"


def aggregator_workload(
    training: FederatedTraining, settings: Settings, fold: int | None = None, model_bytes: int = 0, updates: int = 0
) -> Workload:
    """The Job of one fold, or without one, the warm function. `model_bytes` is 0 if it is not known."""
    spec = training.spec.aggregator
    options = {name: getattr(spec, name) for name in PodOptions.model_fields}
    resources = Resources(cpu=spec.cpu or "1", memory=spec.memory or _fold_memory(training.spec, model_bytes, updates))
    template = ClientTemplate(resources=resources).model_copy(update=options)
    name = fold_name(training, fold) if fold is not None else _name(training, "aggregator")
    labels = training_labels(training) | ({} if fold is None else {FOLD_LABEL: str(fold)})
    command = (*AGGREGATOR_COMMAND, "serve") if fold is None else AGGREGATOR_COMMAND
    # A small fold is over in a moment. With a whole core, it would displace a warm client.
    request = "100m" if not spec.cpu and model_bytes * updates <= _SMALL_FOLD_BYTES else None
    return Workload(name, training, labels, template, settings.aggregator_image, command, cpu_request=request)


def fold_name(training: FederatedTraining, fold: int) -> str:
    return _name(training, f"fold-{fold}")


def upload_workload(training: FederatedTraining, settings: Settings, number: int) -> Workload:
    """The Job that takes the published model to the tracker. It lacks the uid's label, by which the end sweeps."""
    labels = {TRAINING_LABEL: label_value(training.metadata.name), UPLOAD_LABEL: str(number)}
    name = _name(training, f"upload-{number}")
    return replace(aggregator_workload(training, settings), name=name, labels=labels, command=UPLOAD_COMMAND)


def _metadata(name: str, owner: FederatedTraining | FLClient, labels: dict[str, str]) -> Json:
    reference = {"apiVersion": API_VERSION, "kind": owner.kind, "name": owner.metadata.name, "uid": owner.metadata.uid}
    return {
        "name": name,
        "namespace": owner.metadata.namespace,
        "labels": MANAGED | labels,
        "ownerReferences": [reference | {"controller": True, "blockOwnerDeletion": True}],
    }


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
    """What a Pod, a Knative Service and a Job share. `secret_variables` come from the workload's own Secret."""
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
