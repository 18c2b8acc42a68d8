"""The operator's small picture of the cluster, kept current by watches."""

import asyncio
import json
import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from apodotiko.errors import InputError
from apodotiko.resources.client import ClientSpec, FLClient
from apodotiko.resources.problems import validated
from apodotiko_operator.kube import Json
from apodotiko_operator.manifests import DIGEST_ANNOTATION, WORKLOAD_LABEL
from apodotiko_operator.problems import Problem, condition, job_ending, pod_ending, pod_problem, service_problem

Key = tuple[str, str]
_log = logging.getLogger(__name__)


def key_of(body: Json) -> Key:
    return body["metadata"]["namespace"], body["metadata"]["name"]


def version_of(body: Json) -> int:
    return int(body["metadata"]["resourceVersion"])


@dataclass(frozen=True, slots=True)
class SeenClient:
    resource: FLClient
    training_uid: str | None
    """Of the training whose pool made it."""
    version: int


@dataclass(frozen=True, slots=True)
class SeenService:
    digest: str | None
    ready: bool
    problem: Problem | None
    version: int


@lru_cache(maxsize=256)
def _shared_spec(text: str) -> ClientSpec:
    """The clients of a pool share one object."""
    return validated(ClientSpec, json.loads(text), ("spec",))


class View:
    def __init__(self) -> None:
        self.clients: dict[str, dict[str, SeenClient]] = defaultdict(dict)
        self.services: dict[Key, SeenService] = {}
        self.endings: dict[Key, str | None] = {}
        """Of the Jobs that someone waits for: None while one runs, then why it failed, or nothing."""
        self.on_clients_changed: Callable[[str], None] = lambda namespace: None
        self._pod_problems: dict[Key, dict[str, Problem]] = {}
        self._waiters: dict[Key, set[asyncio.Event]] = {}

    def see_client(self, body: Json, deleted: bool = False) -> None:
        (namespace, name), metadata = key_of(body), body["metadata"]
        old = self.clients[namespace].get(name)
        if old and old.version > version_of(body):
            return
        if deleted or metadata.get("deletionTimestamp"):
            self.forget_client(namespace, name)
            return
        try:
            slim = {key: metadata[key] for key in ("name", "namespace", "uid", "labels") if key in metadata}
            spec = _shared_spec(json.dumps(body.get("spec", {}), sort_keys=True))
            resource = validated(
                FLClient, {"apiVersion": body["apiVersion"], "kind": "FLClient", "metadata": slim, "spec": spec}
            )
        except InputError as error:
            _log.warning("FLClient %s/%s is left out: %s", namespace, name, error)
            self.forget_client(namespace, name)
            return
        owners = (it["uid"] for it in metadata.get("ownerReferences", []) if it["kind"] == "FederatedTraining")
        self.clients[namespace][name] = SeenClient(resource, next(owners, None), version_of(body))
        if old is None or old.resource != resource:
            self.on_clients_changed(namespace)
            self._wake((namespace, name))

    def forget_client(self, namespace: str, name: str) -> None:
        if self.clients[namespace].pop(name, None):
            self.on_clients_changed(namespace)

    def see_service(self, body: Json, deleted: bool = False) -> None:
        key, metadata = key_of(body), body["metadata"]
        if key in self.services and self.services[key].version > version_of(body):
            return
        if deleted:
            self.services.pop(key, None)
        else:
            is_current = body.get("status", {}).get("observedGeneration") == metadata.get("generation")
            self.services[key] = SeenService(
                metadata.get("annotations", {}).get(DIGEST_ANNOTATION),
                is_current and condition(body, "Ready").get("status") == "True",
                service_problem(body) if is_current else None,
                version_of(body),
            )
        self._wake(key)

    def see_job(self, body: Json, deleted: bool = False) -> None:
        self._end(key_of(body), "its Job was deleted" if deleted else job_ending(body))

    def see_pod(self, body: Json, deleted: bool = False) -> None:
        namespace, name = key_of(body)
        key = namespace, body["metadata"].get("labels", {}).get(WORKLOAD_LABEL, "")
        problems = self._pod_problems.pop(key, {})
        problems.pop(name, None)
        if not deleted and (problem := pod_problem(body)):
            problems[name] = problem
        if problems:
            self._pod_problems[key] = problems
        # The Job controller takes a second or two to notice what the pod already says.
        self._end(key, pod_ending(body))

    def problem(self, key: Key) -> Problem | None:
        service = self.services.get(key)
        return next(iter(self._pod_problems.get(key, {}).values()), service.problem if service else None)

    async def change(self, key: Key, seconds: float) -> bool:
        """Waits for news of the object; false if none came. A watch can miss some, so then ask the server."""
        event = asyncio.Event()
        self._waiters.setdefault(key, set()).add(event)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await event.wait()
        finally:
            self._waiters[key].discard(event)
            if not self._waiters[key]:
                del self._waiters[key]
        return event.is_set()

    def _end(self, key: Key, ending: str | None) -> None:
        if ending is not None and self.endings.get(key, "") is None:
            self.endings[key] = ending
            self._wake(key)

    def _wake(self, key: Key) -> None:
        for event in self._waiters.get(key, ()):
            event.set()
