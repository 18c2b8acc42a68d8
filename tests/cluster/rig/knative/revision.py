"""One generation of one Service, with at most one pod."""

import asyncio
import re
import time
from contextlib import suppress

import aiohttp

from apodotiko_operator.kube import PODS, Kind, KubeError
from tests.cluster.rig.knative import manifests
from tests.cluster.rig.knative.mirror import patiently

SERVICES, CORE_SERVICES = Kind("serving.knative.dev/v1", "services"), Kind("v1", "services")
INSTALLED_INGRESS = "kourier.ingress.networking.knative.dev"
_STALE_SECONDS = 2


def seconds(duration):
    return sum(int(count) * {"h": 3600, "m": 60, "s": 1}[unit] for count, unit in re.findall(r"(\d+)([hms])", duration))


class Revision:
    def __init__(self, serving, service):
        self._serving, self._service, metadata = serving, service, service["metadata"]
        self._annotations = service["spec"]["template"]["metadata"].get("annotations", {})
        self.identity = metadata["uid"], metadata["generation"]
        self.address = None  # Of its pod, while that answers.
        self.requests, self.used_at = 0, time.monotonic()
        self._pod_key, self._was_ready, self._reported = None, False, None
        self.task = asyncio.create_task(self._run())

    def timeout_seconds(self):
        default = int(self._serving.setting("config-defaults", "revision-timeout-seconds", "300"))
        return self._service["spec"]["template"]["spec"].get("timeoutSeconds", default)

    async def _run(self):
        default = self._serving.setting("config-deployment", "progress-deadline", "600s")
        deadline = time.monotonic() + seconds(self._annotations.get("serving.knative.dev/progress-deadline", default))
        mark = None  # A revision stays marked as failed until after its pod is ready.
        try:
            while self._was_ready or time.monotonic() < deadline:
                failure = await self._scale()
                if mark and self._was_ready:
                    await asyncio.sleep(_STALE_SECONDS)
                mark = None if self._was_ready else failure or mark
                await self._report(mark)
                await asyncio.sleep(1 if failure else 0.1)
            await self._report("Initial scale was never achieved")  # For good: only a new revision tries again.
        finally:
            await self._remove_pod()

    def _is_wanted(self):
        idle = seconds(self._serving.setting("config-autoscaler", "stable-window", "60s"))
        idle += seconds(self._serving.setting("config-autoscaler", "scale-to-zero-grace-period", "30s"))
        idle += seconds(self._annotations.get("autoscaling.knative.dev/scale-down-delay", "0s"))
        return self.requests or not self._was_ready or time.monotonic() < self.used_at + idle

    async def _scale(self):
        """Gives the reason why there can be no pod now, if there is one."""
        pod = self._serving.pods.get(self._pod_key)
        if not self._is_wanted():
            return await self._remove_pod()
        if pod is None or "deletionTimestamp" in pod["metadata"] or pod["status"]["phase"] == "Failed":
            await self._remove_pod()
            return await self._create_pod()
        if not self.address and await self._answers(pod):
            self.address, self._was_ready, self.used_at = pod["status"]["podIP"], True, time.monotonic()
        unplaced = (it for it in pod["status"].get("conditions", []) if it.get("reason") == "Unschedulable")
        return next((it["message"] for it in unplaced), None)

    async def _create_pod(self):
        body = manifests.pod(self._service, self.timeout_seconds())
        try:
            made = await self._serving.kube.request("POST", PODS.path(body["metadata"]["namespace"]), body)
        except KubeError as error:
            return str(error) if 400 <= error.status < 500 else None
        self._pod_key = made["metadata"]["namespace"], made["metadata"]["name"]
        self._serving.pods.setdefault(self._pod_key, made)
        return None

    async def _answers(self, pod):
        if address := pod["status"].get("podIP"):
            probe = self._service["spec"]["template"]["spec"]["containers"][0]["readinessProbe"]["httpGet"]
            url, timeout = f"http://{address}:{manifests.PORT}{probe['path']}", aiohttp.ClientTimeout(total=2)
            with suppress(aiohttp.ClientError, TimeoutError):
                async with self._serving.session.get(url, timeout=timeout) as answer:
                    return answer.ok
        return False

    async def _remove_pod(self):
        key, self._pod_key, self.address = self._pod_key, None, None
        if key:
            await patiently(lambda: self._serving.kube.delete(PODS, *key))

    async def _report(self, failure):
        kube, metadata = self._serving.kube, self._service["metadata"]
        has_ingress = self._serving.setting("config-network", "ingress-class", INSTALLED_INGRESS) == INSTALLED_INGRESS
        status = manifests.status(self._service, self._was_ready, failure, has_ingress)
        if status == self._reported:
            return
        if self._was_ready and has_ingress:
            await patiently(lambda: kube.create(CORE_SERVICES, manifests.dns_name(self._service)))
        path = f"{SERVICES.path(metadata['namespace'], metadata['name'])}/status"
        await patiently(lambda: kube.request("PATCH", path, {"status": status}, "merge-patch+json"))
        self._reported = status
