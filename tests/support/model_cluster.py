"""A store, an API server, a node, Knative, clients and aggregators in memory, for deterministic simulation.

A model here is the list of the updates that went into it, so a lost or doubled update shows in the result.
"""

import asyncio
import itertools
import json
from collections import Counter, deque

from apodotiko.actions.action import Reply
from apodotiko.algorithms.plan import FoldOutcome
from apodotiko.errors import ConflictError, MissingObjectError
from apodotiko_operator.kube import KubeError
from tests.support.answers import result_of
from tests.support.model_node import ModelNode, is_live


def output_of(request):
    """The first object that it writes, such as a fit's update."""
    return next(iter(request["links"]["writes"].values()), None)


class MemoryStore:
    ca, takes_parts = None, False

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

    def with_url_seconds(self, seconds):
        return self


class _Result(asyncio.Future):
    is_fit = False


class ModelCluster:
    store_is_away = False
    pod_owners = ("jobs", "services")

    def __init__(self, chance, trouble, has_knative=False, fit_seconds=0, **node):
        """`trouble` is how often a client or a Job fails."""
        self.objects, self.resources, self.watchers, self.writes = {}, {}, [], Counter()
        self._chance, self._trouble, self._has_knative, self._fit_seconds = chance, trouble, has_knative, fit_seconds
        self._versions, self._calls, self.events = itertools.count(1), {}, deque(maxlen=100)
        self.node = ModelNode(self, chance, self._pod_is_ready, **node)

    def request(self, method, path, body, query):
        if path == "/apis/serving.knative.dev/v1":
            return {"resources": [{"name": "services"}] * self._has_knative}
        if path.startswith("/api/v1/nodes/"):
            return self.node.described()
        namespace, _, rest = path.partition("/namespaces/")[2].partition("/")
        plural, name, *_ = [*(rest or path.rpartition("/")[2]).split("/"), ""]
        wanted = dict([query["labelSelector"].split("=")]) if "labelSelector" in query else {}
        found = [
            it
            for key, it in self.resources.items()
            if key[0] == plural and name in ("", key[1]) and wanted.items() <= it["metadata"].get("labels", {}).items()
            if namespace in ("", it["metadata"]["namespace"])
        ]
        if "spec.nodeName" in query.get("fieldSelector", ""):
            found = [it for it in found if "nodeName" in it["spec"] and is_live(it)]
        elif plural == "events" and method == "GET":
            found = [it for it in self.events if it["involvedObject"]["uid"] == query["fieldSelector"].split("=")[1]]
        self.writes[plural] += method != "GET"
        if "dryRun" in query:
            return self.node.admit(body)
        if method == "POST":
            return self.events.append(body) or {} if plural == "events" else self.create(plural, body)
        if name and not found:
            raise KubeError(404, "not found")
        if method == "DELETE":
            for each in found:
                self.delete(plural, each["metadata"]["name"])
        elif method == "PATCH" and isinstance(body, list):
            return self.put(plural, found[0] | {body[1]["path"][1:]: body[1]["value"]})
        elif method == "PATCH" and plural == "secrets":
            return self.put(plural, found[0] | body | {"metadata": found[0]["metadata"] | body.get("metadata", {})})
        elif method == "PATCH":
            return self.put(plural, found[0] | {part: it for part, it in body.items() if part != "metadata"})
        return found[0] if name else {"metadata": {"resourceVersion": next(self._versions)}, "items": found}

    def create(self, plural, body):
        name = body["metadata"]["name"]
        if (plural, name) in self.resources:
            raise KubeError(409, "exists")
        uid = f"u{next(self._versions)}"
        body = body | {"metadata": {"namespace": "ns"} | body["metadata"] | {"uid": uid, "generation": 1}}
        owners = {it["uid"] for it in body["metadata"].get("ownerReferences", [])}
        if plural == "pods":
            self.node.admit(body)
            self.later(self.node.schedule)
        if plural in self.pod_owners:
            self.later(self._make_pod, plural, name, uid)
        elif owners - {it["metadata"]["uid"] for it in self.resources.values()}:
            self.later(self.delete, plural, name)
        return self.put(plural, body)

    async def call(self, method, host, name, request, waits):
        """`host` is a pod's address, which here is its name, or a Service's name."""
        pod = self.resources.get(("pods", host))
        pod = pod or next((it for it in self.node.pods() if it["metadata"].get("service") == host), None)
        if pod is None or not is_live(pod):
            return 503, b""
        if method == "GET":
            return 405, b""
        calls = self._calls.setdefault(host := pod["metadata"]["name"], {})
        if method == "DELETE":
            calls.pop(name, None)
            return 204, b""
        if "parts" in request:  # A plan, for the warm aggregator.
            await asyncio.sleep(0.1)
            self._fold(request)
            return 200, self.objects.get(request["outcome_out_url"], FoldOutcome(error="it failed").encode())
        if name not in calls:
            if request["action"]["name"] == "fit" and any(not it.done() and it.is_fit for it in calls.values()):
                return 409, b""
            calls[name] = _Result()
            calls[name].is_fit = request["action"]["name"] == "fit"
            seconds = self._fit_seconds * (request["action"]["name"] == "fit")
            self.later(self._perform, host, name, request, calls[name], after=seconds)
        if not waits and not calls[name].done():
            return 202, b""
        result = await asyncio.shield(calls[name])
        return (200, result.model_dump_json().encode()) if result else (502, b"")

    def later(self, function, *arguments, after=0):
        asyncio.get_running_loop().call_later(after + self._chance.expovariate(2), function, *arguments)

    def put(self, plural, body, deleted=False):
        body = body | {"metadata": body["metadata"] | {"resourceVersion": next(self._versions)}}
        if not deleted:
            self.resources[plural, body["metadata"]["name"]] = body
        for watcher in self.watchers:
            watcher(plural, body, deleted)
        return body

    def delete(self, plural, name):
        if body := self.resources.pop((plural, name), None):
            self.put(plural, body, deleted=True)
            if plural == "pods":
                self._calls.pop(name, None)
                self.later(self.node.schedule)
            for key, it in list(self.resources.items()):
                if any(owner["uid"] == body["metadata"]["uid"] for owner in it["metadata"].get("ownerReferences", [])):
                    self.delete(*key)

    def _make_pod(self, plural, name, uid):
        """As the controller of a Job or a Service would."""
        owner = self.resources.get((plural, name))
        if owner and owner["metadata"]["uid"] == uid:
            template = owner["spec"]["template"]
            metadata = {"name": f"{name}-{uid}", "ownerReferences": [{"uid": uid}], plural[:-1]: name}
            metadata["namespace"] = owner["metadata"]["namespace"]
            try:
                self.create("pods", template | {"metadata": template["metadata"] | metadata})
            except KubeError:
                self.later(self._make_pod, plural, name, uid, after=1)

    def _pod_is_ready(self, pod):
        if job := pod["metadata"].get("job"):
            self.later(self._run_job, job, pod["metadata"]["name"])
        elif service := pod["metadata"].get("service"):
            self._set_condition("services", service, "Ready")

    def _set_condition(self, plural, name, type):
        if body := self.resources.get((plural, name)):
            status = {"observedGeneration": 1, "conditions": [{"type": type, "status": "True"}]}
            self.put(plural, body | {"status": status})

    def _fails(self):
        return self._chance.random() < self._trouble

    def _perform(self, pod, name, request, future):
        if self.store_is_away:
            self.later(self._perform, pod, name, request, future)
            return
        calls, action = self._calls.get(pod, {}), request["action"]["name"]
        model, out = request["links"]["reads"].get("model"), output_of(request)
        metrics = {"accuracy": request["model_round"] / 1e4}
        reply = Reply(result=result_of(action, samples=10, trained_samples=10, duration_seconds=1, metrics=metrics))
        if calls.get(name) is not future:
            reply = None
        elif model and model not in self.objects:
            reply = Reply(refusal="store", message="the model is gone")
        elif self._fails():
            reply = Reply(refusal="error", message="a client failed")
        elif out:
            self.objects.setdefault(out, self.objects[model] if action == "publish" else b"[]")
            if self._fails():  # The pod dies between its upload and its answer.
                reply = None
                del calls[name]
                if not self._has_knative:
                    self._chance.choice([lambda: self.delete("pods", pod), lambda: self.node.end(pod, 137)])()
        future.set_result(reply)
        for old in list(calls)[:-20]:
            del calls[old]

    def _run_job(self, name, pod):
        if ("jobs", name) not in self.resources:
            return
        if ("secrets", name) not in self.resources or self.store_is_away:
            self.later(self._run_job, name, pod)
            return
        plan = json.loads(self.objects.get(self.resources["secrets", name]["stringData"]["planUrl"], "null"))
        succeeded = plan and not self._fails() and self._fold(plan)
        self.node.end(pod, 0 if succeeded else 1)
        self.later(self._set_condition, "jobs", name, "Complete" if succeeded else "Failed")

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
