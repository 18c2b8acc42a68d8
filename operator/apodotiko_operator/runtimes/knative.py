"""A function as a Knative Service, which is made when it is first needed and scales itself to zero.

A Service is never changed, only deleted and made again. That is the one way to have its idle pod make room, and to
retry a revision that has failed.
"""

import asyncio
import math
from collections import deque
from contextlib import suppress

from apodotiko.driver.calls import Caller, Endpoint
from apodotiko.json_type import Json
from apodotiko.resources.client import ClientTemplate
from apodotiko.transport.proxies import proxy_for
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.cluster.manifests import DIGEST_ANNOTATION
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import TRAINING_UID_LABEL, Workload
from apodotiko_operator.kube import PODS, Key, Kube, KubeError, key_of, version_of
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runtimes.credentials import Keys
from apodotiko_operator.runtimes.hosted import Attempt, HostedRuntime, function_template
from apodotiko_operator.runtimes.knative_status import (
    CHECKS,
    NO_NETWORKING,
    SERVICES,
    SeenService,
    has_knative,
    seen_service,
    service_refusal,
)
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.settings import Settings

_RECHECK_SECONDS = 5
_REMAKE_SECONDS, _REMAKE_WITH_ROOM_SECONDS = 30, 2
# A Service's status lags behind its pod's, and says IngressNotConfigured until the networking layer has seen it.
_USUAL_LAG_SECONDS = 10
# The queue-proxy would hold the pod's CPU and GPU for 30 seconds more, for requests that nobody sends.
_WITHOUT_DRAINING = {"gracePeriodSeconds": "1"}
_ANNOTATIONS = {
    "autoscaling.knative.dev/min-scale": "0",
    # A second pod would answer a re-attach by starting the fit again.
    "autoscaling.knative.dev/max-scale": "1",
    # The default of ten minutes is too short for a 7 GB image, or a wait for a GPU.
    "serving.knative.dev/progress-deadline": "3600s",
    # By default it has no memory request and no limits, and a ResourceQuota that demands them refuses the pod.
    "queue.sidecar.serving.knative.dev/cpu-resource-request": "25m",
    "queue.sidecar.serving.knative.dev/cpu-resource-limit": "200m",
    "queue.sidecar.serving.knative.dev/memory-resource-request": "64Mi",
    "queue.sidecar.serving.knative.dev/memory-resource-limit": "256Mi",
}


def service_manifest(workload: Workload, settings: Settings) -> Json:
    """Nothing here varies by round, since any change means a new pod."""
    template = function_template(KnativeRuntime.name, workload, settings)
    # No flag lets this through. Without it, a volume gets the same owner, only more slowly.
    if template["spec"].get("securityContext", {}).pop("fsGroupChangePolicy", None):
        template["spec"] = {key: it for key, it in template["spec"].items() if it != {}}
    delay = {"autoscaling.knative.dev/scale-down-delay": f"{workload.template.keep_warm_seconds}s"}
    template["metadata"]["annotations"] |= _ANNOTATIONS | delay
    health = {"httpGet": {"path": "/healthz"}}
    container = template["spec"]["containers"][0]
    if workload.command == workloads.CLIENT_COMMAND:  # Knative's sidecar speaks no TLS to its container.
        container["env"].insert(0, {"name": "APODOTIKO_PLAIN_HTTP", "value": "true"})
    container |= {
        "readinessProbe": health,
        "livenessProbe": health | {"initialDelaySeconds": 120, "timeoutSeconds": 10, "failureThreshold": 6},
    }
    metadata = manifests.metadata_of(workload) | {"annotations": {DIGEST_ANNOTATION: workloads.digest(template)}}
    metadata["labels"]["networking.knative.dev/visibility"] = "cluster-local"
    return {"apiVersion": SERVICES.api_version, "kind": "Service", "metadata": metadata, "spec": {"template": template}}


def _has_dra_claim(template: ClientTemplate) -> bool:
    return bool(template.resources.gpu and template.resources.gpu.claim_template_name)


class KnativeRuntime(HostedRuntime):
    name, runs_clients_as, checks = "knative", "Knative Services", CHECKS
    is_installed = staticmethod(has_knative)

    def __init__(self, settings: Settings, kube: Kube, view: View, capacity: Capacity, caller: Caller) -> None:
        super().__init__(settings, kube, view, capacity, caller)
        self.watches[SERVICES] = self.see_service
        self._services: dict[Key, SeenService] = {}
        self._deleted_uids: deque[str] = deque(maxlen=1000)
        self._discovery, self._discovered_at = asyncio.Lock(), -math.inf
        self._is_there: bool | None = None

    async def takes(self, template: ClientTemplate) -> bool:
        """While the API server is away, its last answer holds."""
        if _has_dra_claim(template):
            return False
        async with self._discovery:
            while self._is_there is None or self._time() > self._discovered_at + _RECHECK_SECONDS:
                with suppress(KubeError):
                    self._is_there = await has_knative(self._kube)
                self._discovered_at = self._time()
                await asyncio.sleep(1 if self._is_there is None else 0)
        return self._is_there

    def see_service(self, body: Json, deleted: bool = False) -> None:
        key, uid = key_of(body), body["metadata"]["uid"]
        before = self._services.get(key)
        if uid in self._deleted_uids or (before and before.version > version_of(body)):
            return
        if deleted:
            self._deleted_uids.append(uid)
            self._services.pop(key, None)
        else:
            self._services[key] = seen_service(body, before, self._time())
        self._view.wake(key)

    async def release(self, namespace: str, training_uid: str) -> None:
        labels = f"{TRAINING_UID_LABEL}={training_uid}"
        await self._kube.delete(SERVICES, namespace, labels=labels)
        if any(self.owns(it) and it.training_uid == training_uid for it in self._view.all_pods()):
            await self._kube.unless({404}, "DELETE", PODS.path(namespace), labelSelector=labels, **_WITHOUT_DRAINING)

    async def stop(self, pod: SeenPod) -> None:
        await self._remove(pod.key)

    async def _prepare(self, attempt: Attempt) -> None:
        key = attempt.workload.key
        async with attempt.demand.lock:
            seen = self._services.get(key)
            if seen and not seen.is_ready and self._time() > attempt.checked_at + _RECHECK_SECONDS:
                attempt.checked_at = self._time()
                await self._refresh(key)
            if (seen := self._services.get(key)) and self._needs_remaking(seen, attempt):
                await self._remove(key)
            if key not in self._services:
                await self._create(attempt)
        seen, pod = self._services.get(key), self._pod(key)
        if seen and seen.problem and (pod is None or pod.stage == PodStage.READY):  # Else the pod knows better.
            may_be_stale = pod or seen.problem.reason in (NO_NETWORKING.reason, "ServiceNotReady")
            is_usual = may_be_stale and self._failed_seconds(seen, pod) < _USUAL_LAG_SECONDS
            attempt.problem = None if is_usual else seen.problem
        elif pod:
            attempt.problem = None

    def _failed_seconds(self, seen: SeenService, pod: SeenPod | None) -> float:
        """A revision whose pod had to wait stays marked as failed until a moment after that pod is ready.

        So the count starts again at every look at its pod, up to the first that finds it ready.
        """
        if pod and (pod.stage < PodStage.READY or pod.uid != seen.ready_pod):
            seen.problem_since, seen.ready_pod = self._time(), pod.uid if pod.stage == PodStage.READY else None
        return self._time() - seen.problem_since

    def _needs_remaking(self, seen: SeenService, attempt: Attempt) -> bool:
        if attempt.must_replace(seen.digest, pod := self._pod(attempt.workload.key)):
            return True
        if seen.problem in (None, NO_NETWORKING):
            return False
        has_room = pod is None and self._capacity.occupancy.is_room_fresh(attempt.demand)
        return self._failed_seconds(seen, pod) > (_REMAKE_WITH_ROOM_SECONDS if has_room else _REMAKE_SECONDS)

    async def _create(self, attempt: Attempt) -> None:
        if _has_dra_claim(attempt.workload.template):
            cure = "set runtime to auto or pods in the chart"
            raise BlockedError("ServiceRefused", f"gpu.claimTemplateName: Knative takes no DRA claim; {cure}")
        await self._keys(attempt.workload, fresh=True)
        try:
            made = await self._kube.create(SERVICES, self._manifest(attempt.workload))
        except KubeError as error:
            raise service_refusal(error) from None
        attempt.checked_at = self._time()
        if made:
            self.see_service(made)
        else:
            await self._refresh(attempt.workload.key)

    async def _remove(self, key: Key) -> None:
        seen = self._services.pop(key, None)
        with self._view.stopping(pods := self._own_pods(key)):
            await self._kube.delete(SERVICES, *key)
        if seen:
            self._deleted_uids.append(seen.uid)
            if self._services.get(key, seen).uid == seen.uid:
                self._services.pop(key, None)
        for pod in pods:
            with suppress(KubeError):  # Then it drains.
                await self._kube.request("DELETE", PODS.path(key[0], pod.name), **_WITHOUT_DRAINING)

    async def _refresh(self, key: Key) -> None:
        if found := await self._kube.get(SERVICES, *key):
            self.see_service(found)
        else:
            self._services.pop(key, None)

    def _own_pods(self, key: Key) -> list[SeenPod]:
        return [pod for pod in super()._own_pods(key) if pod.stage != PodStage.ENDED]

    def _url(self, key: Key) -> str | None:
        # Not read from a status, which others may be able to write.
        return f"http://{key[1]}.{key[0]}.svc" if key in self._services and self._services[key].is_ready else None

    def _endpoint(self, url: str, keys: Keys) -> Endpoint:
        return Endpoint(url, keys.token, proxy=proxy_for(url))

    def _manifest(self, workload: Workload) -> Json:
        return service_manifest(workload, self._settings)

    def _found_digest(self, pod: SeenPod) -> str | None:
        return self._services[pod.key].digest if pod.key in self._services else None

    def is_paced(self, key: Key) -> bool:
        return key not in self._services
