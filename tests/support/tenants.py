"""A model cluster for a training's whole life: restores, deletions and limits, with a store that has folders."""

import asyncio
import copy
import inspect
import json
import random
from datetime import UTC, datetime, timedelta
from unittest import mock

from apodotiko.driver.formats import read_checkpoint
from apodotiko.errors import StoreError
from apodotiko_operator.context import Context
from apodotiko_operator.kube import KubeError
from tests.support import schedules
from tests.support.model_cluster import MemoryStore, ModelCluster
from tests.support.resources import training
from tests.support.virtual_time import VirtualLoop

ENDLESS = {"maxRounds": 100_000}
OWN_STORE = {"url": "s3://own", "endpoint": "https://helper.test", "secretName": "keys"}


class FolderOfMemory(MemoryStore):
    """One folder of objects that are kept by their whole URL."""

    def __init__(self, objects, url, *guard):
        super().__init__(objects, *guard)
        self._url = url.rstrip("/") + "/"

    def location(self, key=""):
        return self._url + key

    read_url = create_url = location

    def read(self, key):
        return super().read(self._url + key)

    def write(self, key, content):
        super().write(self._url + key, content)

    def replace(self, key, content, version):
        return super().replace(self._url + key, content, version)

    def delete(self, keys):
        super().delete([self._url + key for key in keys])

    def written_at(self, key):
        return datetime.now(UTC)

    def keys(self, prefix=""):
        return [key.removeprefix(self._url) for key in super().keys(self._url + prefix)]


class Cluster(ModelCluster):
    def __init__(self, chance, identity, **options):
        super().__init__(chance, 0, **options)
        self.identity, self.events, self.asked, self.refusals = identity, [], {}, {}

    def request(self, method, path, body, query):
        _, plural, name, *rest = [*path.partition("/namespaces/")[2].split("/"), "", ""]
        if method != "GET" and plural in self.refusals:
            raise self.refusals[plural]
        if path.endswith("/customresourcedefinitions"):
            return {"metadata": {}, "items": [{"metadata": {"uid": self.identity}}]}
        found = self.resources.get((plural, name))
        if found and method == "PATCH" and rest == ["", ""] and isinstance(body, dict) and plural != "secrets":
            metadata = dict(found["metadata"])
            if body["metadata"].get("uid", metadata["uid"]) != metadata["uid"]:
                raise KubeError(409, "a namesake")
            for field, it in body["metadata"].items():
                metadata[field] = metadata.get(field, {}) | it if isinstance(it, dict) else it
            return self.put(plural, found | {"metadata": metadata})
        if found and method == "PATCH" and isinstance(body, list) and body[0]["value"] != found["metadata"]["uid"]:
            raise KubeError(422, "a namesake")
        return super().request(method, path, body, query)

    def create(self, plural, body):
        created = datetime(2030, 1, 1, tzinfo=UTC) + timedelta(seconds=asyncio.get_running_loop().time())
        metadata = body["metadata"] | {"creationTimestamp": created.strftime("%Y-%m-%dT%H:%M:%SZ")}
        return super().create(plural, body | {"metadata": metadata})

    async def call(self, method, host, name, request, waits):
        if method == "PUT":
            self.asked[name] = request
        return await super().call(method, host, name, request, waits)


class Tenant(schedules.Schedule):
    """A user of the namespace, who can also stop the operator and reach into the store."""

    def __init__(self, identity="first", beside=None, fit_seconds=2, **settings):
        """`beside` is a tenant of another cluster, whose bucket this one shares."""
        super().__init__(1, calm=True)
        self.cluster, self._starts = Cluster(self.chance, identity, fit_seconds=fit_seconds), []
        self.settings, self.dead_stores = settings, set()
        if beside:
            self.cluster.objects = beside.cluster.objects
            for _ in range(100_000):  # So that no uid is in both clusters.
                next(self.cluster._versions)

    def start(self, **settings):
        self.settings |= settings
        chosen = type(schedules.SETTINGS).model_validate(schedules.SETTINGS.manifest() | self.settings)

        def context(_, operator, caller, metrics, open_store):
            def open_folder(url, access):
                def guard(action, writes):
                    if url.startswith(tuple(self.dead_stores)):
                        raise StoreError("the store is away")
                    return operator._guard(action, writes, StoreError("away"))

                return FolderOfMemory(self.cluster.objects, url, guard)

            self.context = Context(chosen, operator, caller, metrics, open_folder)
            return self.context

        with mock.patch.object(schedules, "Context", context):
            self.operators.append(schedules.Operator(self))

    async def stop(self):
        self.operators[-1].die()
        await asyncio.sleep(5)

    async def restart(self, **settings):
        await self.stop()
        self.start(**settings)

    async def upgrade(self, **settings):
        """Unlike one that dies, this operator is asked to stop."""
        await self.operators[-1].supervisor.stop()
        await self.restart(**settings)

    def apply(self, name="t", **spec):
        self.cluster.create("federatedtrainings", training(name, **{"stop": ENDLESS} | spec))

    def give_keys(self):
        keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}
        self.cluster.create("secrets", {"metadata": {"name": "keys"}, "stringData": keys})

    def patch(self, name="t", **spec):
        body = self.get(name)
        metadata = body["metadata"] | {"generation": body["metadata"]["generation"] + 1}
        self.cluster.put("federatedtrainings", body | {"metadata": metadata, "spec": body["spec"] | spec})

    def delete(self, name="t"):
        self.cluster.delete("federatedtrainings", name)

    def get(self, name="t", plural="federatedtrainings"):
        return self.cluster.resources.get((plural, name))

    def names(self, plural):
        return sorted(name for kind, name in self.cluster.resources if kind == plural)

    def export(self, name="t", plural="federatedtrainings"):
        """As Velero restores it: with no uid, owner or status."""
        body = copy.deepcopy(self.get(name, plural))
        kept = {field: it for field, it in body["metadata"].items() if field in ("name", "labels", "annotations")}
        return {"apiVersion": body["apiVersion"], "kind": body["kind"], "metadata": kept, "spec": body["spec"]}

    def restore(self, *bodies, name=None):
        for body in bodies:
            metadata = body["metadata"] | ({"name": name} if name else {})
            self.cluster.create(body["kind"].lower() + "s", body | {"metadata": metadata})

    def shown(self, name="t"):
        return self.get(name).get("status", {})

    def stall(self, name="t"):
        stalled = next((it for it in self.shown(name).get("conditions", []) if it["type"] == "Stalled"), {})
        return stalled if stalled.get("status") == "True" else {}

    def store(self, name="t"):
        return FolderOfMemory(self.cluster.objects, self.shown(name)["storeUrl"])

    def run_name(self, name="t"):
        return "/".join(self.shown(name)["storeUrl"].split("/")[-3:-1])

    def state(self, name="t"):
        return read_checkpoint(self.store(name))[0].state

    def backup(self):
        return dict(self.cluster.objects)

    def put_back(self, objects):
        self.cluster.objects.clear()
        self.cluster.objects.update(objects)

    def markers(self):
        return [json.loads(it) for key, it in self.cluster.objects.items() if "/.markers/" in key]

    def warnings(self):
        return [it["reason"] for it in self.cluster.events if it["type"] == "Warning"]

    def errors(self):
        samples = next(iter(self.context.metrics.errors.collect())).samples
        return {it.labels["kind"]: it.value for it in samples if it.name.endswith("_total") and it.value}

    async def until(self, holds, seconds=300):
        for _ in range(4 * seconds):
            if holds():
                return
            await asyncio.sleep(0.25)
        raise AssertionError({name: self.shown(name) for name in self.names("federatedtrainings")})

    async def rounds(self, name="t", more=2):
        wanted = self.shown(name).get("round", 0) + more
        await self.until(lambda: self.shown(name).get("round", 0) >= wanted)

    async def phase(self, phase, name="t"):
        await self.until(lambda: self.shown(name).get("phase") == phase)

    async def stalls(self, reason, name="t"):
        await self.until(lambda: self.stall(name).get("reason") == reason)
        return self.stall(name)["message"]


def in_virtual_time(test):
    """Makes a plain test of a coroutine function, and ends the tasks that it leaves."""

    async def whole(arguments):
        try:
            await test(**arguments)
        finally:
            while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    def run(**arguments):
        loop = VirtualLoop(random.Random(1))
        try:
            loop.run_until_complete(whole(arguments))
        finally:
            loop.close()
        assert not loop.errors

    run.__signature__, run.__name__ = inspect.signature(test), test.__name__
    return run


def started(**options):
    tenant = Tenant(**options)
    tenant.start()
    return tenant
