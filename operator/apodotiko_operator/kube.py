"""The Kubernetes API, in plain dictionaries."""

import base64
import json
import os
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import aiohttp
from kubernetes.aio import client, config

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.json_type import Json
from apodotiko.resources.schema import API_VERSION
from apodotiko.transport.proxies import proxy_for

Key = tuple[str, str]
"""A namespace and a name."""
_TIMEOUT = aiohttp.ClientTimeout(total=30)


@dataclass(frozen=True)
class Kind:
    api_version: str
    plural: str

    def path(self, namespace: str | None, name: str = "") -> str:
        root = f"/{'apis' if '/' in self.api_version else 'api'}/{self.api_version}"
        return "/".join(filter(None, (root, namespace and f"namespaces/{namespace}", self.plural, name)))


TRAININGS = Kind(API_VERSION, "federatedtrainings")
CLIENTS = Kind(API_VERSION, "flclients")
JOBS = Kind("batch/v1", "jobs")
PODS = Kind("v1", "pods")
SECRETS = Kind("v1", "secrets")
EVENTS = Kind("v1", "events")
NODES = Kind("v1", "nodes")
DEPLOYMENTS = Kind("apps/v1", "deployments")
CRDS = Kind("apiextensions.k8s.io/v1", "customresourcedefinitions")
LEASES = Kind("coordination.k8s.io/v1", "leases")


def key_of(body: Json) -> Key:
    return body["metadata"]["namespace"], body["metadata"]["name"]


def version_of(body: Json) -> int:
    return int(body["metadata"]["resourceVersion"])


class KubeError(ApodotikoError):
    def __init__(self, status: int, message: str) -> None:
        """`status` is 0 if there was no answer."""
        super().__init__(message)
        self.status = status


def _unreachable(error: Exception) -> KubeError:
    return KubeError(0, f"the API server cannot be reached ({type(error).__name__})")


class Kube:
    def __init__(self, api: Any) -> None:
        self.api = api

    async def request(self, method: str, path: str, body: Any = None, patch: str = "", **query: str) -> Json:
        headers = {"Accept": "application/json", "Content-Type": f"application/{patch or 'json'}"}
        async with self.response(method, path, urlencode(query), headers, body) as response:
            content = await response.read()
        try:
            answer: Json = json.loads(content)
        except ValueError:
            answer = {"message": content[:200].decode(errors="replace")}
        if response.status >= 300:
            raise KubeError(response.status, answer.get("message") or f"the API server answered {response.status}")
        return answer

    @asynccontextmanager
    async def response(
        self,
        method: str,
        path: str,
        query: str,
        headers: dict[str, str],
        body: Any = None,
        timeout: aiohttp.ClientTimeout = _TIMEOUT,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Still unread, and whatever its status."""
        try:
            _, url, headers, _, _ = await self.api.param_serialize(
                method, path, header_params=headers, auth_settings=["BearerToken"]
            )
            answer = await self.api.call_api(method, f"{url}?{query}", headers, body, None, timeout)
        except (aiohttp.ClientError, OSError) as error:
            raise _unreachable(error) from None
        try:
            async with answer.response as response:
                yield response
        except (aiohttp.ClientError, TimeoutError, ConnectionError) as error:
            raise _unreachable(error) from None

    async def get(self, kind: Kind, namespace: str | None, name: str) -> Json | None:
        return await self.unless({404}, "GET", kind.path(namespace, name))

    async def pages(self, kind: Kind, namespace: str | None, **query: str) -> AsyncIterator[Json]:
        limit = "20" if kind == TRAININGS else "250"  # One training can take several MiB.
        while True:
            page = await self.request("GET", kind.path(namespace), limit=limit, **query)
            yield page
            if not (token := page["metadata"].get("continue")):
                return
            query["continue"] = token

    async def items(self, kind: Kind, namespace: str | None, **query: str) -> AsyncIterator[Json]:
        async for page in self.pages(kind, namespace, **query):
            for body in page["items"]:
                yield body

    async def create(self, kind: Kind, body: Json) -> Json | None:
        """None if the name is taken."""
        # Users write parts of a pod freely. The API server would drop a misspelt rule, and place the pod anywhere.
        query = {"fieldValidation": "Strict"} if kind in (PODS, JOBS) else {}
        return await self.unless({409}, "POST", kind.path(body["metadata"]["namespace"]), body, **query)

    async def replace_part(self, kind: Kind, namespace: str, name: str, uid: str, part: str, value: Json) -> None:
        """Sets `spec` or `status`, unless the object is gone or is a new one of the same name."""
        patch = [
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "add", "path": f"/{part}", "value": value},
        ]
        path = kind.path(namespace, name) + ("/status" if part == "status" else "")
        await self.unless({404}, "PATCH", path, patch, "json-patch+json")

    async def merge_status(self, kind: Kind, namespace: str, name: str, uid: str, fields: Json) -> None:
        """Sets these fields of `status`, and removes those that are None, unless it is gone or is a namesake."""
        patch = {"metadata": {"uid": uid}, "status": fields}
        await self.unless({404, 409, 422}, "PATCH", f"{kind.path(namespace, name)}/status", patch, "merge-patch+json")

    async def delete(self, kind: Kind, namespace: str, name: str = "", labels: str = "") -> None:
        """One object by name, or all that have the labels."""
        assert name or labels
        query = {"propagationPolicy": "Background"} | ({"labelSelector": labels} if labels else {})
        await self.unless({404}, "DELETE", kind.path(namespace, name), **query)

    async def secret(self, namespace: str, name: str) -> dict[str, str] | None:
        found = await self.get(SECRETS, namespace, name)
        if found is None:
            return None
        # A value made with `echo` ends in a newline that nobody means.
        return {key: base64.b64decode(it).decode(errors="replace").strip() for key, it in found.get("data", {}).items()}

    async def unless(self, statuses: Container[int], *arguments: Any, **query: str) -> Json | None:
        try:
            return await self.request(*arguments, **query)
        except KubeError as error:
            if error.status in statuses:
                return None
            raise


def is_in_cluster() -> bool:
    return "KUBERNETES_SERVICE_HOST" in os.environ and "KUBECONFIG" not in os.environ


def _kubeconfig() -> str:
    return os.environ.get("KUBECONFIG") or str(Path.home() / ".kube" / "config")


def current_namespace(context: str | None) -> str:
    if is_in_cluster():
        return Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace").read_text().strip()
    contexts, active = config.list_kube_config_contexts(_kubeconfig())
    chosen = next((it for it in contexts if it["name"] == context), active)
    return str(chosen["context"].get("namespace", "default"))


@asynccontextmanager
async def connect(context: str | None = None) -> AsyncIterator[Kube]:
    configuration = client.Configuration()
    try:
        if is_in_cluster():
            config.load_incluster_config(client_configuration=configuration)
        else:
            await config.load_kube_config(_kubeconfig(), context, configuration, persist_config=False)
    except (config.ConfigException, OSError) as error:
        raise InputError(f"no cluster is configured ({error}); set KUBECONFIG") from None
    # aiohttp's own reading of NO_PROXY knows no CIDR ranges. In a cluster, kopf's watches take no proxy either.
    configuration.client_session_kwargs = {"trust_env": False}
    configuration.proxy = configuration.proxy or (None if is_in_cluster() else proxy_for(configuration.host))
    async with client.ApiClient(configuration) as api:
        yield Kube(api)
