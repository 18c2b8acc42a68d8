"""A stand-in for Knative Serving behind its real CRD: webhook, revisions, activator and scale to zero.

Its ingress is also the pods' HTTP proxy, and so takes the place of cluster DNS. Tests shorten its times
through Knative's own ConfigMaps.
"""

import asyncio
import base64
import copy
import ssl
import time
from contextlib import suppress

import aiohttp
from aiohttp import web
from yarl import URL

from apodotiko_operator.kube import PODS, SERVICES, Kind, KubeError, connect
from apodotiko_operator.problems import condition
from tests.cluster.rig.control_plane import HOME, Rig
from tests.cluster.rig.knative_rules import refusals
from tests.cluster.rig.mirror import Mirror, patiently

PORT = 8080


class Revision:
    """One generation of one Service, with at most one pod."""

    def __init__(self, serving, service):
        self._serving, self._service, metadata = serving, service, service["metadata"]
        self.identity = metadata["uid"], metadata["generation"]
        self._namespace, self._name = metadata["namespace"], f"{metadata['name']}-{metadata['generation']:05d}"
        self._pod_key, self._is_ready, self.requests, self.used_at = None, False, 0, time.monotonic()
        self.task = asyncio.create_task(self._run())

    def address(self):
        pod = self._serving.pods.get(self._pod_key)
        if pod and condition(pod, "Ready").get("status") == "True" and "deletionTimestamp" not in pod["metadata"]:
            return pod["status"]["podIP"]
        return None

    def timeout_seconds(self):
        default = int(self._serving.setting("config-defaults", "revision-timeout-seconds", "300"))
        return self._service["spec"]["template"]["spec"].get("timeoutSeconds", default)

    async def _run(self):
        try:
            await self._report("Unknown")
            while True:
                await self._scale()
                await asyncio.sleep(0.1)
        finally:
            await self._remove_pod()

    async def _scale(self):
        serving, annotations = self._serving, self._service["spec"]["template"]["metadata"].get("annotations", {})
        idle = [serving.setting("config-autoscaler", "stable-window", "60s")]
        idle += [serving.setting("config-autoscaler", "scale-to-zero-grace-period", "30s")]
        idle += [annotations.get("autoscaling.knative.dev/scale-down-delay", "0s")]
        wanted = (
            self.requests or not self._is_ready or time.monotonic() < self.used_at + sum(int(it[:-1]) for it in idle)
        )
        if not wanted:
            await self._remove_pod()
        elif self._pod_key not in serving.pods:
            with suppress(KubeError):
                made = await serving.kube.create(PODS, self._pod())
                self._pod_key = self._namespace, made["metadata"]["name"]
                serving.pods.setdefault(self._pod_key, made)
        elif not self._is_ready and self.address():
            self._is_ready, self.used_at = True, time.monotonic()
            await self._report("True")

    async def _remove_pod(self):
        key, self._pod_key = self._pod_key, None
        if key:
            await patiently(lambda: self._serving.kube.delete(PODS, *key))

    def _pod(self):
        template = copy.deepcopy(self._service["spec"]["template"])
        spec = {
            name: it for name, it in template["spec"].items() if name not in ("timeoutSeconds", "containerConcurrency")
        }
        (container,) = spec["containers"]
        container.setdefault("env", []).append({"name": "PORT", "value": str(PORT)})
        for probe in ("readinessProbe", "livenessProbe"):
            container[probe]["httpGet"].setdefault("port", PORT)
        metadata = template["metadata"] | {"namespace": self._namespace, "generateName": f"{self._name[:57]}-"}
        metadata["labels"]["serving.knative.dev/service"] = self._service["metadata"]["name"]
        return {"metadata": metadata, "spec": spec}

    async def _report(self, ready):
        name = self._service["metadata"]["name"]
        status = {"observedGeneration": self.identity[1], "latestCreatedRevisionName": self._name}
        status |= {
            "url": f"http://{name}.{self._namespace}.svc.cluster.local",
            "conditions": [{"type": "Ready", "status": ready}],
        }
        path = f"{SERVICES.path(self._namespace, name)}/status"
        await patiently(lambda: self._serving.kube.request("PATCH", path, {"status": status}, "merge-patch+json"))


class Serving:
    def __init__(self, kube, session):
        self.kube, self._session, self._revisions = kube, session, {}
        self.pods, self.services = Mirror(kube, PODS), Mirror(kube, SERVICES, self._service_changed)
        self.settings, self.core_services = Mirror(kube, Kind("v1", "configmaps")), Mirror(kube, Kind("v1", "services"))

    def setting(self, name, key=None, default=None):
        values = self.settings.get(("knative-serving", name), {}).get("data", {})
        return values.get(key, default) if key else values

    def _service_changed(self, key):
        service, old = self.services.get(key), self._revisions.get(key)
        if old and (service is None or old.identity != (service["metadata"]["uid"], service["metadata"]["generation"])):
            self._revisions.pop(key).task.cancel()
        if service and key not in self._revisions:
            self._revisions[key] = Revision(self, service)

    async def admit(self, request):
        review = await request.json()
        problems = list(refusals(review["request"]["object"], self.setting("config-features")))
        status = {"code": 400, "message": "validation failed: " + "\n".join(problems)}
        verdict = {"uid": review["request"]["uid"], "allowed": not problems} | ({"status": status} if problems else {})
        return web.json_response({"apiVersion": review["apiVersion"], "kind": review["kind"], "response": verdict})

    async def route(self, request):
        name, namespace, *_ = [*request.url.host.split("."), None]
        try:
            if revision := self._revisions.get((namespace, name)):
                return await self._activate(revision, request)
            if service := self.core_services.get((namespace, name)):
                selector = service["spec"]["selector"].items()
                pods = (it for key, it in self.pods.items() if key[0] == namespace and "podIP" in it["status"])
                pod = next((it for it in pods if selector <= it["metadata"]["labels"].items()), None)
                return (
                    await self._forward(request, pod["status"]["podIP"], request.url.port)
                    if pod
                    else web.Response(status=503)
                )
        except aiohttp.ClientError:
            return web.Response(status=502)
        return web.Response(status=404)

    async def _activate(self, revision, request):
        revision.requests += 1
        try:
            async with asyncio.timeout(revision.timeout_seconds()):
                while not (address := revision.address()):
                    if revision.task.done():
                        return web.Response(status=503)
                    await asyncio.sleep(0.05)
                return await self._forward(request, address, PORT)
        except TimeoutError:
            return web.Response(status=504, text="activator request timeout")
        finally:
            revision.requests, revision.used_at = revision.requests - 1, time.monotonic()

    async def _forward(self, request, address, port):
        url = URL(f"http://{address}:{port}{request.rel_url.raw_path_qs}", encoded=True)
        headers = {name: it for name, it in request.headers.items() if name.lower() not in ("expect", "connection")}
        async with self._session.request(
            request.method, url, headers=headers, data=await request.read() or None
        ) as answer:
            kept = {name: it for name, it in answer.headers.items() if name.lower() in ("content-type", "etag")}
            return web.Response(status=answer.status, headers=kept, body=await answer.read())


def webhook(port):
    authority = base64.b64encode((HOME / "ca.crt").read_bytes()).decode()
    rule = {"apiGroups": ["serving.knative.dev"], "apiVersions": ["v1"], "resources": ["services"]}
    hook = {"name": "validation.webhook.serving.knative.dev", "admissionReviewVersions": ["v1"], "sideEffects": "None"}
    hook |= {"clientConfig": {"url": f"https://127.0.0.1:{port}/", "caBundle": authority}}
    return {
        "metadata": {"name": "knative"},
        "webhooks": [hook | {"rules": [rule | {"operations": ["CREATE", "UPDATE"]}]}],
    }


async def listen(handler, port, tls=None):
    app = web.Application(client_max_size=2**30)
    app.router.add_route("*", "/{path:.*}", handler)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()


async def main():
    ports, tls = Rig().ports, ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(HOME / "server.pem")
    session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout())
    async with connect() as kube, session:
        serving = Serving(kube, session)
        await listen(serving.route, ports["ingress"])
        await listen(serving.admit, ports["webhook"], tls)
        await patiently(lambda: kube.request("POST", "/api/v1/namespaces", {"metadata": {"name": "knative-serving"}}))
        hooks = Kind("admissionregistration.k8s.io/v1", "validatingwebhookconfigurations")
        await patiently(lambda: kube.request("POST", hooks.path(None), webhook(ports["webhook"])))
        await asyncio.gather(
            *(it.follow() for it in (serving.pods, serving.services, serving.settings, serving.core_services))
        )


if __name__ == "__main__":
    asyncio.run(main())
