"""A store, an API server, Knative, clients and aggregators in memory, for deterministic simulation.

A model here is the list of the updates that went into it, so a lost or doubled update shows in the result.
"""

import asyncio
import itertools
import json
from collections import Counter

from apodotiko.errors import ConflictError, MissingObjectError
from apodotiko.wire.invocation import Reply
from apodotiko.wire.plan import FoldOutcome
from apodotiko_operator.kube import KubeError


class MemoryStore:
    ca = None

    def __init__(self, objects, guard=lambda action, writes: action()):
        self._objects, self._guard = objects, guard

    def probe(self):
        self._guard(lambda: None, False)

    def read(self, key):
        def read():
            if key not in self._objects:
                raise MissingObjectError(key)
            return self._objects[key], self._objects[key]

        return self._guard(read, False)

    def write(self, key, content):
        self._guard(lambda: self._objects.update({key: content}), True)

    def replace(self, key, content, version):
        def replace():
            if self._objects.get(key) not in (version, content):
                raise ConflictError(key)
            self._objects[key] = content
            return content

        return self._guard(replace, True)

    def delete(self, keys):
        self._guard(lambda: [self._objects.pop(key, None) for key in keys], True)

    def keys(self, prefix=""):
        return self._guard(lambda: sorted(key for key in self._objects if key.startswith(prefix)), False)

    def location(self, key=""):
        return key

    read_url = create_url = location


class ModelCluster:
    def __init__(self, chance, trouble, pace=1.0):
        """`trouble` is how often a client or a Job fails; `pace` scales what they take."""
        self.objects, self.resources, self.watchers, self.writes = {}, {}, [], Counter()
        self._chance, self._trouble, self._pace, self._versions, self._pods = (
            chance,
            trouble,
            pace,
            itertools.count(1),
            {},
        )

    store_is_away = False

    def request(self, method, path, body, query):
        _, _, rest = path.partition("/namespaces/ns/")
        plural, name, *_ = [*(rest or path.rpartition("/")[2]).split("/"), ""]
        wanted = dict([query["labelSelector"].split("=")]) if "labelSelector" in query else {}
        found = [
            it
            for key, it in self.resources.items()
            if key[0] == plural and name in ("", key[1]) and wanted.items() <= it["metadata"].get("labels", {}).items()
        ]
        self.writes[plural] += method != "GET"
        if method == "POST" or (method == "PATCH" and isinstance(body, dict) and not found):
            return {} if plural == "events" else self.create(plural, body)
        if name and not found:
            raise KubeError(404, "not found")
        if method == "DELETE":
            for each in found:
                self._delete(plural, each["metadata"]["name"])
        elif method == "PATCH" and isinstance(body, list):
            return self._put(plural, found[0] | {body[1]["path"][1:]: body[1]["value"]})
        return found[0] if name else {"metadata": {"resourceVersion": next(self._versions)}, "items": found}

    def create(self, plural, body):
        name = body["metadata"]["name"]
        if (plural, name) in self.resources:
            raise KubeError(409, "exists")
        body = body | {
            "metadata": body["metadata"] | {"namespace": "ns", "uid": f"u{next(self._versions)}", "generation": 1}
        }
        owners = {it["uid"] for it in body["metadata"].get("ownerReferences", [])}
        if plural == "jobs":
            self._later(self._run_job, name)
        elif plural == "services":
            self._later(self._set_condition, plural, name, "Ready")
        elif owners - {it["metadata"]["uid"] for it in self.resources.values()}:
            self._later(self._delete, plural, name)
        return self._put(plural, body)

    async def call(self, method, service, name, request):
        if ("services", service) not in self.resources:
            return 404, b""
        calls = self._pods.setdefault(service, {})
        if method == "DELETE":
            calls.pop(name, None)
            return 204, b""
        if name not in calls:
            calls[name] = asyncio.get_running_loop().create_future()
            self._later(self._perform, service, name, request, calls[name])
        result = await asyncio.shield(calls[name])
        return (200, result.model_dump_json().encode()) if result else (502, b"")

    def _later(self, function, *arguments):
        asyncio.get_running_loop().call_later(self._pace * self._chance.expovariate(2), function, *arguments)

    def _put(self, plural, body, deleted=False):
        body = body | {"metadata": body["metadata"] | {"resourceVersion": next(self._versions)}}
        if not deleted:
            self.resources[plural, body["metadata"]["name"]] = body
        for watcher in self.watchers:
            watcher(plural, body, deleted)
        return body

    def _delete(self, plural, name):
        if body := self.resources.pop((plural, name), None):
            self._put(plural, body, deleted=True)
            if plural == "services":
                self._pods.pop(name, None)
            for key, it in list(self.resources.items()):
                if any(owner["uid"] == body["metadata"]["uid"] for owner in it["metadata"].get("ownerReferences", [])):
                    self._delete(*key)

    def _set_condition(self, plural, name, type):
        if body := self.resources.get((plural, name)):
            self._put(
                plural, body | {"status": {"observedGeneration": 1, "conditions": [{"type": type, "status": "True"}]}}
            )

    def _fails(self):
        return self._chance.random() < self._trouble

    def _perform(self, service, name, request, future):
        if self.store_is_away:
            self._later(self._perform, service, name, request, future)
            return
        calls, links, action = self._pods.get(service, {}), request["links"], request["action"]
        reply = Reply(
            samples=10, trained_samples=10, duration_seconds=1, metrics={"accuracy": request["model_round"] / 1e4}
        )
        if calls.get(name) is not future:
            reply = None
        elif links["model"] and links["model"] not in self.objects:
            reply = Reply(refusal="store", message="the model is gone")
        elif self._fails():
            reply = Reply(refusal="error", message="a client failed")
        elif links["out"]:
            self.objects.setdefault(links["out"], self.objects[links["model"]] if action == "publish" else b"[]")
            if self._fails():  # The pod dies between its upload and its answer.
                reply = None
                del calls[name]
        future.set_result(reply)
        for old in list(calls)[:-20]:
            del calls[old]

    def _run_job(self, name):
        if ("jobs", name) not in self.resources:
            return
        if ("secrets", name) not in self.resources or self.store_is_away:
            self._later(self._run_job, name)
            return
        plan = json.loads(self.objects.get(self.resources["secrets", name]["stringData"]["planUrl"], "null"))
        succeeded = plan and not self._fails() and self._fold(plan)
        self._set_condition("jobs", name, "Complete" if succeeded else "Failed")

    def _fold(self, plan):
        if plan["model_url"] not in self.objects or plan["model_out_url"] in self.objects:
            return False
        missing = {part["id"]: "it is not in the store" for part in plan["parts"] if part["url"] not in self.objects}
        lineage = json.loads(self.objects[plan["model_url"]]) + [part["id"] for part in plan["parts"]]
        self.objects[plan["model_out_url"]] = json.dumps(lineage[-100:]).encode()
        if self._fails():  # Evicted between its two writes.
            return False
        self.objects.setdefault(plan["outcome_out_url"], FoldOutcome(missing).encode())
        return True
