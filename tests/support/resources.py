"""Small valid resources to start a test from."""

from apodotiko.resources.schema import API_VERSION

PRIVACY = {"clipNorm": 1, "noiseMultiplier": 1}
SECURE = {"minClients": 3}
INSTANT = {"image": "dev.local/instant:1"}


def training(name="t", clients=3, template=None, task="digits", config=None, **spec):
    base = {
        "task": {"name": task, "config": config or {}},
        "clientPools": [{"name": "c", "count": clients, "template": template or {}}] if clients else [],
        "localTraining": {"epochs": 2, "batchSize": 10, "learningRate": 0.01},
        "stop": {"maxRounds": 2},
    }
    return {"apiVersion": API_VERSION, "kind": "FederatedTraining", "metadata": {"name": name}, "spec": base | spec}


def instant(name="t", clients=2, template=None, **spec):
    return training(name, clients, INSTANT | (template or {}), **spec)


def flclient(name, labels=None, **spec):
    return {
        "apiVersion": API_VERSION,
        "kind": "FLClient",
        "metadata": {"name": name, "labels": labels or {}},
        "spec": spec,
    }


def _template(**fields):
    return training(template=fields)


_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_ON_EVERYONE = {"labelSelector": {}, "topologyKey": "zone", "namespaceSelector": {}}
# Each is refused by `apodotiko validate` with the text, and by the API server too.
INVALID = [
    (training(concurrencyRatio=30), "spec.concurrencyRatio: 30 is above 1; for 30%, write 0.3"),
    (training(concurrencyRatio=0), "spec.concurrencyRatio: 0 must be above 0"),
    (training(clientsPerRund=3), "spec.clientsPerRund: unknown field; did you mean clientsPerRound?"),
    (training(clientsPerRound="3"), "spec.clientsPerRound: '3' is not a whole number"),
    (training(clientsPerRound=2.5), "spec.clientsPerRound: 2.5 is not a whole number"),
    (training(privacy={"clipNorm": 1}), "set epsilon to protect each person"),
    (training(privacy=PRIVACY | {"epsilon": 8}), "are for whole clients, so leave them out"),
    (training(privacy={"epsilon": 8, "delta": 0.5}), "it must be at most 0.001"),
    (training(privacy={"epsilon": 8}, serverStep={"name": "momentum"}), "write name: adam"),
    (training(privacy={"epsilon": 8}, stop={"metric": {"name": "auc", "goal": "maximize"}}), "only accuracy and loss"),
    (training(privacy=PRIVACY, robustness={"method": "median"}), "set one of the two"),
    (training(privacy=PRIVACY, strategy={"name": "scaffold"}), "it takes no privacy or robustness"),
    (training(secureAggregation={"minClients": 1}), "spec.secureAggregation.minClients: 1 is below 2"),
    (training(secureAggregation={"helper": {"url": "http://h", "publicKey": "k"}}), "'k' is not a key as"),
    (training(secureAggregation=SECURE, robustness={"method": "clip"}), "a robust fold reads each update"),
    (training(secureAggregation=SECURE, privacy=PRIVACY), "write noise: client"),
    (training(secureAggregation=SECURE, strategy={"name": "scaffold"}), "stores each client's control variate"),
    (training(secureAggregation=SECURE, updateEncoding="int8"), "spec.updateEncoding: secureAggregation rounds"),
    (training(secureAggregation=SECURE, clientsPerRound=2), "spec.clientsPerRound: is below secureAggregation"),
    (training(secureAggregation=SECURE, clients=2), "the pools hold fewer clients than secureAggregation"),
    (training(seed=-1), "spec.seed: -1 is below 0"),
    (training(clients=0), "spec.clientPools: a training needs clients"),
    (training(clients=100_001), "spec.clientPools[0].count: 100001 is above 100000"),
    (training(clientPools=[{"name": "a", "count": 1}] * 2), "two pools have the same name"),
    (training(clientPools=[{"name": n, "count": 60_000} for n in "ab"]), "the pools hold more than 100000 clients"),
    (training(clientPools=[{"name": "Big", "count": 1}]), "spec.clientPools[0].name: 'Big' is not a name"),
    (training(task="os:system"), "spec.task.name: 'os:system' is not a word"),
    (training(name="Upper"), "metadata.name: 'Upper' is not a name"),
    (training(stop={"targetAccuracy": 98}), "spec.stop.targetAccuracy: 98 is above 1; for 98%, write 0.98"),
    (training(stop={"targetAccuracy": 0.9, "metric": {"name": "f1", "goal": "maximize"}}), "not both"),
    (training(stop={"metric": {"name": "f1"}}), "spec.stop.metric.goal: is required"),
    (training(localTraining={"optimizer": "Adam"}), "'Adam' is not known; did you mean adam?"),
    (training(localTraining={"momentum": 0.9}), "momentum needs optimizer: sgd"),
    (training(store={"url": "s3://bucket/../other"}), "spec.store.url: 's3://bucket/../other' is not like"),
    (training(store={"url": "s3://bucket", "endpoint": "http://a@b"}), "spec.store.endpoint"),
    (training(clientSelector={"matchExpressions": [{"key": "a", "operator": "In"}]}), "In and NotIn need values"),
    (_template(resources={"memory": "2GB"}), "resources.memory: '2GB' is not a positive Kubernetes quantity"),
    (_template(resources={"cpu": 0}), "resources.cpu: '0' is not a positive"),
    (_template(resources={"cpu": 0.5}), 'write "0.5"'),
    (_template(resources={"gpu": {"fraction": 40}}), "gpu.fraction: 40 is above 1; for 40%, write 0.4"),
    (_template(resources={"gpu": {"fraction": 0.5, "count": 1}}), "set exactly one of fraction and count"),
    (_template(resources={"gpu": {"migProfile": "1g.5gb", "claimTemplateName": "c"}}), "set exactly one of"),
    (_template(resources={"gpu": {"migProfile": "mig-1g.5gb"}}), "'mig-1g.5gb' is not a MIG profile"),
    (_template(resources={"gpu": {"count": 1, "memory": "1Gi"}}), "memory goes with fraction"),
    (_template(env=[{"name": "PORT", "value": "1"}]), "env[0].name: this name is reserved"),
    (_template(keepWarmSeconds=3601), "keepWarmSeconds: 3601 is above 3600"),
    (_template(labels={"apodotiko.dev/training-uid": "x"}), "template.labels: a key is reserved"),
    (_template(labels={"my team": "x"}), "template.labels: a key is not like team"),
    (_template(annotations={"autoscaling.knative.dev/max-scale": "9"}), "template.annotations: a key is reserved"),
    (flclient("c", annotations={"container.apparmor.security.beta.kubernetes.io/main": "x"}), "a key is reserved"),
    (training(aggregator={"annotations": {"k8s.v1.cni.cncf.io/networks": "x"}}), "a key is reserved"),
    (_template(priorityClassName="system-node-critical"), "priorityClassName: classes that start with system-"),
    (_template(securityContext={"runAsUser": 0}), "securityContext.runAsUser: 0 is below 1"),
    (_template(securityContext={"seccompProfile": {"type": "Unconfined"}}), "seccompProfile: unknown field"),
    (_template(affinity={"podAntiAffinity": {_REQUIRED: [_ON_EVERYONE]}}), "namespaceSelector: unknown field"),
    (flclient("c", url="http://plain.example", tokenSecretName="s"), "is not an https URL"),
    (flclient("c", url="https://site.example"), "url and tokenSecretName go together"),
    (flclient("c", url="https://site.example", tokenSecretName="s", image="i"), "so it has no image"),
    (flclient("c", site={}, image="i"), "so it has no url and no image"),
    (flclient("c", site={"publicKey": "ssh-rsa AAAA"}), "spec.site.publicKey: 'ssh-rsa AAAA' is not an Ed25519"),
    (flclient("c", partition={"index": 2, "count": 2}), "index must be below count"),
]
