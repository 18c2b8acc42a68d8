"""A scheduler, a quota and a kubelet in memory. Their words are those of Kubernetes 1.34."""

from functools import partial

from apodotiko.resources.schema import quantity
from apodotiko_operator.kube import KubeError


def cores(pod, bound="requests", resource="cpu"):
    return quantity(pod["spec"]["containers"][0]["resources"][bound][resource])


def is_live(pod):
    return pod.get("status", {}).get("phase") not in ("Succeeded", "Failed")


class ModelNode:
    def __init__(self, cluster, chance, on_ready, cores=1000, quota=None, says_never=True, resource="cpu"):
        """Without `says_never`, the scheduler does not tell a pod that is too large from one that must wait.

        `cores` is how much the node has of `resource`. It has plenty of all else.
        """
        self._resource = resource
        self._cluster, self._chance, self._on_ready = cluster, chance, on_ready
        self.cores, self.quota, self._says_never = cores, quota, says_never
        self.most_pods, self.is_readable = 0, True

    def described(self):
        if not self.is_readable:
            raise KubeError(403, "nodes is forbidden")
        allocatable = {"cpu": "100000", "memory": "1000Ti", "pods": "10000", self._resource: str(self.cores)}
        return {"metadata": {"name": "n"}, "status": {"allocatable": allocatable}}

    def pods(self):
        return [body for (plural, _), body in self._cluster.resources.items() if plural == "pods" and is_live(body)]

    def admit(self, pod):
        used = sum(cores(it, "limits") for it in self.pods())
        if self.quota is not None and used + cores(pod, "limits") > self.quota:
            amounts = (f"limits.cpu={round(1000 * it)}m" for it in (cores(pod, "limits"), used, self.quota))
            said = "exceeded quota: q, requested: {}, used: {}, limited: {}".format(*amounts)
            raise KubeError(403, f'pods "{pod["metadata"]["name"]}" is forbidden: {said}')

    def schedule(self):
        """In any order: the real queue promises none to pods that have been turned away."""
        pods, size = self.pods(), partial(cores, resource=self._resource)
        self.most_pods = max(self.most_pods, len(pods))
        free = self.cores - sum(size(pod) for pod in pods if "nodeName" in pod["spec"])
        waiting = [pod for pod in pods if "nodeName" not in pod["spec"]]
        for pod in self._chance.sample(waiting, len(waiting)):
            if size(pod) <= free + 1e-9:
                free -= size(pod)
                self._cluster.put("pods", pod | {"spec": pod["spec"] | {"nodeName": "n"}, "status": {}})
                self._cluster.later(self._start, pod["metadata"]["name"])
            elif "status" not in pod:
                never = self._says_never and size(pod) > self.cores
                help = "Preemption is not helpful for scheduling" if never else "No preemption victims found"
                said = f"0/1 nodes are available: 1 Insufficient {self._resource}. "
                said += f"preemption: 0/1 nodes are available: 1 {help}."
                conditions = [{"type": "PodScheduled", "status": "False", "message": said}]
                self._cluster.put("pods", pod | {"status": {"conditions": conditions}})

    def end(self, name, code, reason="Error", message=""):
        if pod := self._cluster.resources.get(("pods", name)):
            main = {"name": "main", "state": {"terminated": {"exitCode": code, "reason": reason, "message": message}}}
            status = {"phase": "Failed" if code else "Succeeded", "containerStatuses": [main]}
            self._cluster.put("pods", pod | {"status": status})
            self._cluster.later(self.schedule)

    def _start(self, name):
        if pod := self._cluster.resources.get(("pods", name)):
            status = {"phase": "Running", "podIP": name, "conditions": [{"type": "Ready", "status": "True"}]}
            status["containerStatuses"] = [{"name": "main", "state": {"running": {}}}]
            self._on_ready(self._cluster.put("pods", pod | {"status": status}))
