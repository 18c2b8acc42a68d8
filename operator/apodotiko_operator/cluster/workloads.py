"""What runs for a training or a client: under which name, with which template, and for whom."""

import hashlib
import json
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from apodotiko.reductions.memory import fold_memory
from apodotiko.resources.client import ClientSpec, ClientTemplate, FLClient, Resources
from apodotiko.resources.names import derived_name, label_value
from apodotiko.resources.pods import PodOptions, Toleration
from apodotiko.resources.schema import GROUP
from apodotiko.resources.training import ClientPool, FederatedTraining
from apodotiko_operator.kube import Key
from apodotiko_operator.settings import Settings

TRAINING_LABEL = f"{GROUP}/training"
TRAINING_UID_LABEL = f"{GROUP}/training-uid"
UPLOAD_LABEL = f"{GROUP}/upload"
POOL_LABEL = f"{GROUP}/pool"
PLACE_LABEL = f"{GROUP}/place"
FOLD_LABEL = f"{GROUP}/fold"
CLIENT_COMMAND = ("apodotiko", "client", "serve")
AGGREGATOR_COMMAND = ("python", "-m", "apodotiko_aggregator")
UPLOAD_COMMAND = ("python", "-m", "apodotiko.tracking.upload")
_SMALL_FOLD_BYTES = 256 * 2**20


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


def aggregator_workload(
    training: FederatedTraining, settings: Settings, fold: int | None = None, model_bytes: int = 0, updates: int = 0
) -> Workload:
    """The Job of one fold, or without one, the warm function. `model_bytes` is 0 if it is not known."""
    spec = training.spec.aggregator
    options = {name: getattr(spec, name) for name in PodOptions.model_fields}
    memory = f"{fold_memory(training.spec, model_bytes, updates).ample_mib}Mi" if model_bytes else "2Gi"
    resources = Resources(cpu=spec.cpu or "1", memory=spec.memory or memory)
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
