"""A function as a plain Pod, which starts on demand. `capacity` stops it when it is idle.

A pod is never restarted, only replaced, and each has a new name. So one that hangs on a lost node holds up nothing.
"""

import secrets

from apodotiko.driver.calls import Endpoint
from apodotiko.json_type import Json
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.cluster.manifests import DIGEST_ANNOTATION, KEEP_WARM_ANNOTATION
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.workloads import TRAINING_UID_LABEL, Workload
from apodotiko_operator.kube import PODS, Key, KubeError
from apodotiko_operator.problems import BlockedError, Problem
from apodotiko_operator.runtimes.credentials import PEM_KEY, Keys
from apodotiko_operator.runtimes.hosted import Attempt, HostedRuntime, function_template
from apodotiko_operator.settings import Settings

PORT = 8080
_TLS_VOLUME, _TLS_FOLDER = "apodotiko-tls", "/var/run/secrets/apodotiko.dev"
_FAILED_START_PAUSE_SECONDS = 10
# Those of the restricted Pod Security Standard. Knative refuses the others by itself; here nothing else would.
_SAFE_VOLUME_TYPES = frozenset(
    (
        "configMap",
        "csi",
        "downwardAPI",
        "emptyDir",
        "ephemeral",
        "image",
        "persistentVolumeClaim",
        "projected",
        "secret",
    )
)


def pod_manifest(workload: Workload, settings: Settings) -> Json:
    template = function_template(PodsRuntime.name, workload, settings)
    spec = template["spec"] | {"restartPolicy": "Never", "terminationGracePeriodSeconds": 5}
    health, container = {"httpGet": {"path": "/healthz", "port": PORT, "scheme": "HTTPS"}}, spec["containers"][0]
    certificate = {"secretName": workload.secret_name, "items": [{"key": PEM_KEY, "path": PEM_KEY}]}
    spec["volumes"] = [*spec.get("volumes", []), {"name": _TLS_VOLUME, "secret": certificate}]
    container |= {
        "args": ["--tls-cert", f"{_TLS_FOLDER}/{PEM_KEY}"],
        "volumeMounts": [*container["volumeMounts"], {"name": _TLS_VOLUME, "mountPath": _TLS_FOLDER, "readOnly": True}],
        "ports": [{"name": "https", "containerPort": PORT}],
        # Not a readiness probe, which a fit that takes all its CPU could fail. It begins late, since each failure is a
        # Warning Event, and the operator finds out by itself when the pod listens.
        "startupProbe": health | {"initialDelaySeconds": 30, "timeoutSeconds": 10, "failureThreshold": 60},
        "livenessProbe": health | {"timeoutSeconds": 10, "failureThreshold": 6},
    }
    metadata = manifests.metadata_of(workload) | template["metadata"]
    metadata["annotations"][KEEP_WARM_ANNOTATION] = str(workload.template.keep_warm_seconds)
    metadata["annotations"][DIGEST_ANNOTATION] = workloads.digest([metadata, spec])
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def require_allowed_volumes(workload: Workload, settings: Settings) -> None:
    for volume in workload.template.volumes:
        for type in (volume.model_extra or {}).keys() - _SAFE_VOLUME_TYPES - set(settings.allowed_volume_types):
            cure = "use a claim, or have the platform team add it to allowedVolumeTypes"
            raise BlockedError("VolumeNotAllowed", f"volumes: {volume.name}: the type {type} is not allowed; {cure}")


class PodsRuntime(HostedRuntime):
    name, runs_clients_as = "pods", "plain Pods"

    async def release(self, namespace: str, training_uid: str) -> None:
        await self._kube.delete(PODS, namespace, labels=f"{TRAINING_UID_LABEL}={training_uid}")

    async def stop(self, pod: SeenPod) -> None:
        with self._view.stopping([pod]):
            await self._kube.delete(PODS, pod.key[0], pod.name)

    async def _prepare(self, attempt: Attempt) -> None:
        key = attempt.workload.key
        async with attempt.demand.lock:  # A fit and an evaluation may need the same pod at once.
            pod = self._pod(key)
            for other in self._own_pods(key):
                if other is not pod:
                    await self.stop(other)
            if pod and pod.stage == PodStage.ENDED and self._has_just_failed_to_start(attempt, pod):
                return
            if pod and (pod.stage == PodStage.ENDED or attempt.must_replace(pod.digest, pod)):
                await self.stop(pod)
            if self._pod(key) is None:
                await self._create(attempt)

    def _has_just_failed_to_start(self, attempt: Attempt, pod: SeenPod) -> bool:
        """It then stays for a moment, so that its log can be read."""
        if attempt.unproven != pod.uid or pod.is_disrupted or pod.uid in self._answered:
            return False
        message = f"the pod of {pod.key[1]} does not start: {pod.ending or 'its process ended'}"
        attempt.unproven, attempt.problem = None, Problem("ContainerFailing", message)
        attempt.connection.not_before = self._time() + _FAILED_START_PAUSE_SECONDS
        return True

    async def _create(self, attempt: Attempt) -> None:
        workload = attempt.workload
        require_allowed_volumes(workload, self._settings)
        await self._keys(workload, fresh=True)
        manifest = self._manifest(workload)
        name = manifest["metadata"]["name"] = f"{workload.name}-{secrets.token_hex(3)}"
        try:
            made = await self._kube.create(PODS, manifest)
        except KubeError as error:  # Without the suffix, every try gives the same words, and status stays as it is.
            raise KubeError(error.status, str(error).replace(name, workload.name)) from None
        if made:
            self._view.see_pod(made)
            attempt.unproven = made["metadata"]["uid"]
            attempt.connection.not_before = self._time() + 0.5  # A node that turns pods away must not be flooded.
            if attempt.problem and attempt.problem.reason != "ContainerFailing":
                attempt.problem = None

    async def _refresh(self, key: Key) -> None:
        for pod in self._own_pods(key):
            if found := await self._kube.get(PODS, key[0], pod.name):
                self._view.see_pod(found)
            else:
                self._view.forget_pod(pod)

    def _url(self, key: Key) -> str | None:
        pod = self._pod(key)
        if pod is None or pod.stage < PodStage.STARTING or not pod.address:
            return None
        return f"https://[{pod.address}]:{PORT}" if ":" in pod.address else f"https://{pod.address}:{PORT}"

    def _endpoint(self, url: str, keys: Keys) -> Endpoint:
        return Endpoint(url, keys.token, keys.tls)

    def _manifest(self, workload: Workload) -> Json:
        return pod_manifest(workload, self._settings)
