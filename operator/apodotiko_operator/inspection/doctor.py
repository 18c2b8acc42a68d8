"""The checks of `apodotiko doctor`."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta

from apodotiko.errors import ApodotikoError, Finding, StoreError
from apodotiko.json_type import Json
from apodotiko.resources.crd import definitions
from apodotiko_operator.cluster.pod_status import seen_pod
from apodotiko_operator.controller.status import ENDED
from apodotiko_operator.desk.messages import Probe
from apodotiko_operator.inspection.asking import UnansweredError, ask
from apodotiko_operator.inspection.installation import NoOperatorError, find_installation, require_leader
from apodotiko_operator.inspection.stores import RunStores
from apodotiko_operator.kube import CRDS, DEPLOYMENTS, NODES, PODS, TRAININGS, Kube, KubeError
from apodotiko_operator.problems import Check, condition
from apodotiko_operator.runtimes.hosted import HostedRuntime
from apodotiko_operator.runtimes.registry import usual_runtime
from apodotiko_operator.settings import VARIABLE, Settings, parse_settings

_SEEN_WITHIN = timedelta(seconds=30)
_OPERATOR = "app.kubernetes.io/name=apodotiko,app.kubernetes.io/component=operator"
_TRIAL_STORE = "app.kubernetes.io/name=apodotiko,app.kubernetes.io/component=store"


async def diagnose(kube: Kube, namespace: str, endpoint: str | None) -> list[Finding]:
    """`namespace` is where to look for stalled trainings, for a user who may not look everywhere."""
    stores = RunStores(kube, namespace, endpoint)
    await kube.request("GET", "/version")
    checks: dict[str, Check] = {"CRDs": _crds, "Operator": _running, "Runtime": _runtime}
    with suppress(ApodotikoError):  # Then Operator says what is wrong.
        checks |= (await _usual_runtime(kube)).checks
    checks |= {"HAMi": _hami, "Store": lambda kube: _store(stores, has_endpoint=bool(endpoint))}
    findings = []
    for name, check in checks.items():
        try:
            warning, message = await check(kube)
            findings.append(Finding(name, "warning" if warning else "ok", message))
        except ApodotikoError as error:
            findings.append(_failure(name, error))
    try:
        return findings + await _stalls(kube, namespace)
    except KubeError as error:
        return [*findings, _failure("Trainings", error)]


def _failure(check: str, error: ApodotikoError) -> Finding:
    if isinstance(error, KubeError) and error.status == 403:
        return Finding(check, "warning", f"not checked: {error}")
    return Finding(check, "failed", str(error))


async def _stalls(kube: Kube, namespace: str) -> list[Finding]:
    try:
        trainings = [it async for it in kube.items(TRAININGS, None)]
    except KubeError as error:
        if error.status != 403:
            raise
        trainings = [it async for it in kube.items(TRAININGS, namespace)]
    served = await _served(kube)
    stalls = [
        Finding("Training {namespace}/{name}".format(**body["metadata"]), "warning", why)
        for body in trainings
        if (why := _why_stalled(body, served))
    ]
    return stalls or [Finding("Trainings", "ok", f"none of {len(trainings)} is stalled")]


def _why_stalled(training: Json, served: list[str]) -> str | None:
    if served and training["metadata"]["namespace"] not in served:
        message = "the operator does not serve this namespace; add it to the Helm value namespaces"
        return None if training.get("status", {}).get("phase") in ENDED else message
    created = training["metadata"].get("creationTimestamp")
    if not training.get("status") and created and datetime.now(UTC) - datetime.fromisoformat(created) > _SEEN_WITHIN:
        return f"no operator has seen it since it was created at {created}; read the operator's log"
    stall = condition(training, "Stalled")
    return "{reason}: {message}".format(**stall) if stall.get("status") == "True" else None


async def _crds(kube: Kube) -> tuple[bool, str]:
    for wanted in definitions():
        name = wanted["metadata"]["name"]
        found = await kube.get(CRDS, None, name)
        if found is None:
            raise ApodotikoError(f"{name} is missing; install the Helm chart")
        if _spec_fields(found) != _spec_fields(wanted):
            return True, f"{name} is from another release than this command"
    return False, "FederatedTraining and FLClient are installed"


def _spec_fields(crd: Json) -> set[str]:
    return set(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"])


async def _operator(kube: Kube) -> Json:
    deployments = (await kube.request("GET", DEPLOYMENTS.path(None), labelSelector=_OPERATOR))["items"]
    if not deployments:
        raise NoOperatorError("the Helm chart is not installed; install it")
    return dict(deployments[0])


async def _running(kube: Kube) -> tuple[bool, str]:
    with suppress(KubeError):  # This user may not see the Deployment, and the Lease says enough.
        if why := await _why_not_ready(kube, await _operator(kube), _OPERATOR):
            raise NoOperatorError(why)
    installation = await find_installation(kube)
    await require_leader(kube, installation)
    return False, f"{installation.namespace}/{installation.name} is running"


async def _why_not_ready(kube: Kube, deployment: Json, labels: str) -> str | None:
    if deployment["status"].get("readyReplicas"):
        return None
    causes = [condition(deployment, "ReplicaFailure").get("message")]
    with suppress(KubeError):  # This user may not see the pods.
        pods = await kube.request("GET", PODS.path(deployment["metadata"]["namespace"]), labelSelector=labels)
        causes += [problem.message for pod in pods["items"] if (problem := seen_pod(pod).problem)]
    message = "the Deployment {namespace}/{name} has no ready replica".format(**deployment["metadata"])
    return ": ".join([message, *filter(None, causes)][:2])


def _settings(operator: Json) -> Settings:
    variables = operator["spec"]["template"]["spec"]["containers"][0]["env"]
    return parse_settings(next((it.get("value") for it in variables if it["name"] == VARIABLE), None))


async def _usual_runtime(kube: Kube) -> type[HostedRuntime]:
    return await usual_runtime(kube, _settings(await _operator(kube)))


async def _runtime(kube: Kube) -> tuple[bool, str]:
    return False, f"clients run as {(await _usual_runtime(kube)).runs_clients_as}"


async def _hami(kube: Kube) -> tuple[bool, str]:
    nodes = [node async for node in kube.items(NODES, None)]
    shared = sum("hami.io/node-nvidia-register" in node["metadata"].get("annotations", {}) for node in nodes)
    whole = sum(node["status"].get("allocatable", {}).get("nvidia.com/gpu", "0") != "0" for node in nodes)
    if shared:
        return False, f"HAMi shares the GPUs of {shared} nodes"
    return True, f"HAMi manages no node, so gpu.fraction cannot run; {whole} nodes offer whole GPUs"


async def _store(stores: RunStores, has_endpoint: bool) -> tuple[bool, str]:
    """As the operator reaches it, or with an endpoint, as this machine does."""
    kube, installation = stores.kube, await find_installation(stores.kube)
    with suppress(KubeError):  # This user may not see the Deployment, and the probe says enough.
        beside = DEPLOYMENTS.path(installation.namespace)
        for trial in (await kube.request("GET", beside, labelSelector=_TRIAL_STORE))["items"]:
            if why := await _why_not_ready(kube, trial, _TRIAL_STORE):
                raise StoreError(why)
    if not installation.store.url:
        return True, "the platform has no store, so every training must name its own"
    try:
        if has_endpoint:
            await stores.answer_with_keys(installation, Probe())
        else:
            served = await _served(kube)
            namespace = served[0] if served and stores.namespace not in served else stores.namespace
            await ask(kube, installation, namespace, Probe())
    except UnansweredError as error:
        return True, f"not checked: {error}"
    return False, f"{installation.store.url} honours conditional writes"


async def _served(kube: Kube) -> list[str]:
    """Empty for all, and for a user who may not know."""
    with suppress(ApodotikoError):  # Then Operator says what is wrong.
        return _settings(await _operator(kube)).namespaces
    return []
