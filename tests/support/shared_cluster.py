"""A model cluster with little room and several teams, which remembers what became of each pod."""

import asyncio
from collections import defaultdict

from tests.support.resources import training
from tests.support.tenants import ENDLESS, Cluster, Tenant


def now():
    return asyncio.get_running_loop().time()


def pool(name, count, cpu, **template):
    return {"name": name, "count": count, "template": {"resources": {"cpu": cpu}} | template}


def is_function(pod):
    return "job" not in pod["metadata"] and "apodotiko.dev/workload" in pod["metadata"].get("labels", {})


class WatchedCluster(Cluster):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.made, self.deleted, self.work = [], [], defaultdict(list)
        """The functions' pods, and by the name of each the first request of every invocation that it got."""

    def create(self, plural, body):
        made = super().create(plural, body)
        if plural == "pods" and is_function(made):
            self.made.append(made)
        return made

    def delete(self, plural, name):
        if plural == "pods" and (pod := self.resources.get((plural, name))) and is_function(pod):
            self.deleted.append(pod)
        super().delete(plural, name)

    def _perform(self, pod, name, request, future):
        self.work[pod].append(request)
        super()._perform(pod, name, request, future)

    def running(self, namespace="ns"):
        pods = (it for it in self.node.pods() if is_function(it) and "podIP" in it.get("status", {}))
        return {it["metadata"]["name"] for it in pods if it["metadata"]["namespace"] == namespace}

    def add_foreign_pod(self, cpu):
        containers = [{"name": "x", "resources": {"requests": {"cpu": cpu}, "limits": {"cpu": cpu}}}]
        self.put("pods", {"metadata": {"name": "x", "namespace": "x", "uid": "x"}, "spec": {"containers": containers}})
        self.node.schedule()


class DrainingKnative(WatchedCluster):
    """A revision is marked as failed while its pod has no node, and until a moment after that pod is ready.

    Its pod takes ten seconds to start, and holds its room for 30 seconds after it is deleted, whatever it is told.
    """

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, has_knative=True, **options)
        start = self.node._start
        self.node._start = lambda name: self.later(start, name, after=10)

    def put(self, plural, body, deleted=False):
        made, said = super().put(plural, body, deleted), body.get("status", {}).get("conditions", [{}])[0]
        if plural == "pods" and not deleted and "service" in body["metadata"] and said.get("type") == "PodScheduled":
            self._mark(body, "False", said["message"])
        return made

    def _pod_is_ready(self, pod):
        if "service" in pod["metadata"]:
            self.later(self._mark, pod, "True", "", after=3)
        else:
            super()._pod_is_ready(pod)

    def _mark(self, pod, status, message):
        service = self.resources.get(("services", pod["metadata"]["service"]))
        if service and service["metadata"]["uid"] == pod["metadata"]["ownerReferences"][0]["uid"]:
            conditions = [{"type": it, "status": status, "message": message} for it in ("Ready", "ConfigurationsReady")]
            self.put("services", service | {"status": {"observedGeneration": 1, "conditions": conditions}})

    def delete(self, plural, name):
        pod = self.resources.get((plural, name)) if plural == "pods" else None
        if not (pod and "service" in pod["metadata"] and "podIP" in pod.get("status", {})):
            super().delete(plural, name)
        elif "deletionTimestamp" not in pod["metadata"]:
            self.put(plural, pod | {"metadata": pod["metadata"] | {"deletionTimestamp": "now", "service": None}})
            self.later(super().delete, plural, name, after=30)


class Teams(Tenant):
    def __init__(self, kind=WatchedCluster, **options):
        super().__init__()
        self.cluster = kind(self.chance, "first", **{"fit_seconds": 5} | options)
        self.start()

    def train(self, *pools, name="t", namespace="ns", **spec):
        body = training(name, **{"clientPools": list(pools), "stop": ENDLESS} | spec)
        self.cluster.create("federatedtrainings", body | {"metadata": {"name": name, "namespace": namespace}})

    async def stalls_within(self, seconds, name="t"):
        """The reasons that are shown in the next seconds."""
        seen = set()
        for _ in range(seconds):
            await asyncio.sleep(1)
            seen.add(self.stall(name).get("reason"))
        return seen - {None}
