"""Gives a training its restored FLClients back, which have no owner and an old uid in their labels."""

from collections.abc import AsyncIterator

from apodotiko.json_type import Json
from apodotiko.resources.names import label_value
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.cluster.workloads import TRAINING_LABEL, TRAINING_UID_LABEL
from apodotiko_operator.kube import CLIENTS, TRAININGS, Kube, key_of


def origin_of(client: Json) -> tuple[str | None, str | None]:
    """The name of the training that made it, as a label's value, and its owner's uid. A standing client has neither."""
    metadata = client["metadata"]
    for owner in metadata.get("ownerReferences", []):
        if owner["kind"] == "FederatedTraining":
            return label_value(owner["name"]), owner["uid"]
    labels = metadata.get("labels", {})
    return (labels.get(TRAINING_LABEL, "") if TRAINING_UID_LABEL in labels else None), None


def is_stray(client: Json) -> bool:
    pool, owner = origin_of(client)
    return pool is not None and client["metadata"].get("labels", {}).get(TRAINING_UID_LABEL, owner) != owner


def clients_made_for(kube: Kube, namespace: str, training: str) -> AsyncIterator[Json]:
    """By any training of this name."""
    return kube.items(CLIENTS, namespace, labelSelector=f"{TRAINING_LABEL}={label_value(training)}")


async def adopt(kube: Kube, training: FederatedTraining) -> None:
    live = (await kube.get(TRAININGS, training.metadata.namespace, training.metadata.name) or {}).get("metadata", {})
    if live.get("uid") != training.metadata.uid or live.get("deletionTimestamp"):
        return  # The watch has yet to say so, and the clients would be deleted with their owner.
    async for body in clients_made_for(kube, training.metadata.namespace or "", training.metadata.name):
        if is_stray(body) and origin_of(body)[1] in (None, training.metadata.uid):
            others = [it for it in body["metadata"].get("ownerReferences", []) if it["kind"] != training.kind]
            labels = manifests.MANAGED | workloads.training_labels(training)
            owners = [manifests.owner_reference(training), *others]
            change = {"uid": body["metadata"]["uid"], "labels": labels, "ownerReferences": owners}
            await kube.unless({404}, "PATCH", CLIENTS.path(*key_of(body)), {"metadata": change}, "merge-patch+json")
