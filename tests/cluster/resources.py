"""The resources of tests/support/resources.py, made small enough for many pods to share two cores."""

from tests.support import resources
from tests.support.exact import exact_training

SMALL = {"resources": {"cpu": "100m", "memory": "1Gi"}}
SMALL_AGGREGATOR = {"cpu": "50m", "memory": "256Mi"}
TASKS = SMALL | {"image": "dev.local/tasks:1"}  # The real client, with tests/support/plugins.
INSTANT = {"image": "dev.local/instant:1", "resources": {"cpu": "20m", "memory": "192Mi"}}
OWN_EVALUATOR = {"evaluation": {"template": INSTANT}}  # Then the pool's pods do only its clients' work.
# A container's security context, for the pods that tests make themselves.
RESTRICTED = {
    "runAsNonRoot": True,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


def training(name="t", clients=3, template=None, aggregator=None, **spec):
    aggregator = SMALL_AGGREGATOR | (aggregator or {})
    return resources.training(name, clients, SMALL | (template or {}), aggregator=aggregator, **spec)


def instant(name="t", clients=2, template=None, **spec):
    return training(name, clients, INSTANT | (template or {}), **spec)


def exact(config, claim, clients=3):
    """Its pods read the claim's folders."""
    volume = {"name": "data", "persistentVolumeClaim": {"claimName": claim}}
    template = SMALL | {"volumes": [volume], "volumeMounts": [{"name": "data", "mountPath": "/data", "readOnly": True}]}
    pools = [{"name": "c", "count": clients, "template": template}]
    return exact_training(config, clientPools=pools, aggregator=SMALL_AGGREGATOR)
