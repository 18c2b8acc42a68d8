"""How tests talk to the cluster: through the real kubectl and helm."""

import json
import os
import urllib.request
from contextlib import contextmanager

from apodotiko.driver.formats import read_checkpoint
from apodotiko.store.s3 import S3Access, S3Store
from tests.cluster.rig.places import HOME, NODE_IP, S3_ENDPOINT, run
from tests.support.processes import ACCESS_KEY, BUCKET, ROOT, SECRET_KEY, until
from tests.support.promise import assert_promise_kept

SYSTEM = "apodotiko-system"
CHART = ROOT / "charts" / "apodotiko"
KEYS = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}


def condition(status, type):
    return next((it for it in status.get("conditions", []) if it["type"] == type), {})


class Namespace:
    def __init__(self, name, store_access=None):
        self.name, self.store_access = name, store_access

    def create(self):
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": labels}})
        until(lambda: self.all("serviceaccounts"), "the default service account, without which no pod is admitted")
        return self

    def remove(self):
        """Waits for nothing. The pods go at once, since the next test needs their room."""
        self.kubectl("delete", "ft,flc", "--all", "--wait=false", check=False)
        self.kubectl("delete", "namespace", self.name, "--wait=false", check=False)
        self.kubectl("delete", "pods", "--all", "--wait=false", "--now", check=False)

    def describe(self):
        """For the report of a test that failed."""
        logs = ("logs", "--prefix", "--ignore-errors", "--selector", "app.kubernetes.io/managed-by in (apodotiko,Helm)")
        parts = [self.kubectl("get", "ft,flc,pods,jobs,events", check=False), self.kubectl(*logs, check=False)]
        parts.append(Namespace(SYSTEM).kubectl(*logs, "--tail=40", check=False))
        return "\n".join(it.stdout[-8000:] for it in parts)

    def kubectl(self, *arguments, **options):
        return run("kubectl", *arguments, "--namespace", self.name, **options)

    def apply(self, *objects, check=True):
        items = {"apiVersion": "v1", "kind": "List", "items": objects}
        return self.kubectl("apply", "-f", "-", input=json.dumps(items), check=check)

    def secret(self, name, values):
        self.apply({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values})

    def user(self, name, folder, *role):
        """The environment of a service account that has only this role here, and no keys for any store."""
        self.kubectl("create", "serviceaccount", name)
        self.kubectl("create", "rolebinding", name, *role, f"--serviceaccount={self.name}:{name}")
        config = json.loads(self.kubectl("config", "view", "--minify", "--flatten", "-o", "json").stdout)
        config["users"][0]["user"] = {"token": self.kubectl("create", "token", name).stdout.strip()}
        config["contexts"][0]["context"]["namespace"] = self.name
        (folder / name).write_text(json.dumps(config))
        variables = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
        return variables | {"KUBECONFIG": str(folder / name), "HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true"}

    def claim(self, name):
        """Makes a PersistentVolumeClaim, and gives the folder that it holds."""
        folder = self.volume(name)
        spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
        self.apply({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name}, "spec": spec})
        return folder

    def volume(self, claim):
        """The node has no provisioner, so each claim needs a volume that is kept for it."""
        name = f"{self.name}-{claim}"
        (folder := HOME / "volumes" / name).mkdir(parents=True, exist_ok=True)
        folder.chmod(0o777)
        spec = {"accessModes": ["ReadWriteOnce"], "capacity": {"storage": "10Gi"}, "hostPath": {"path": str(folder)}}
        spec["claimRef"] = {"namespace": self.name, "name": claim}
        self.apply({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}, "spec": spec})
        return folder

    def patch(self, name, check=True, **spec):
        return self.kubectl("patch", "ft", name, "--type=merge", "-p", json.dumps({"spec": spec}), check=check)

    def get(self, kind, name):
        return json.loads(self.kubectl("get", kind, name, "-o", "json").stdout)

    def all(self, kinds, *options):
        return json.loads(self.kubectl("get", kinds, "-o", "json", *options).stdout)["items"]

    def status(self, name="t"):
        return self.get("ft", name).get("status", {})

    def await_status(self, name, holds, seconds=180):
        def current():
            status = self.status(name)
            assert holds(status) or status.get("phase") not in ("Succeeded", "Failed"), status
            return holds(status) and status

        return until(current, lambda: f"{name}, which is at {self.status(name)}", seconds, every=0.5)

    def await_phase(self, name="t", phase="Succeeded"):
        return self.await_status(name, lambda status: status.get("phase") == phase)

    def await_rounds(self, name="t", more=1):
        wanted = self.status(name).get("round", 0) + more
        return self.await_status(name, lambda status: status.get("round", 0) >= wanted)

    def await_all_counted(self, name="t", seconds=180):
        """A small fleet that is stopped sooner fails."""

        def holds(status):
            stored = status.get("round") and read_checkpoint(self.store(name))
            return stored and all(client.was_folded for client in stored[0].state.clients.values())

        self.await_status(name, holds, seconds)

    def await_stall(self, name, reason):
        status = self.await_status(name, lambda it: condition(it, "Stalled").get("reason") == reason)
        stalled = condition(status, "Stalled")
        assert stalled["status"] == "True"
        return stalled["message"]

    def await_none(self, kinds, *options):
        left = lambda: [it["metadata"]["name"] for it in self.all(kinds, *options)]  # noqa: E731
        until(lambda: not left(), lambda: f"these to go: {left()}", every=0.5)

    def store(self, name="t"):
        return S3Store(self.status(name)["storeUrl"], self.store_access)

    def finish(self, name="t", **stop):
        """Lets the training end, and checks the promise and that it left nothing running."""
        if stop:
            self.patch(name, stop=stop)
        self.await_phase(name)
        self.await_none("jobs,pods", "-l", f"apodotiko.dev/training={name}")
        return assert_promise_kept(self.store(name))


class Platform:
    """The chart's release on the test node."""

    def __init__(self, node):
        self.node, self.system = node, Namespace(SYSTEM).create()
        self.allowed_ports = [7001, 7002, 7003]  # At NODE_IP, for a test's own servers.
        self.values = {
            "store": {"url": f"s3://{BUCKET}/platform", "endpoint": S3_ENDPOINT, "secretName": "store"},
            "allowedHosts": [f"{NODE_IP}:{port}" for port in self.allowed_ports],
            "logFormat": "json",
        }
        self.system.secret("store", KEYS)
        self.store_access = S3Access(S3_ENDPOINT, None, "us-east-1", ACCESS_KEY, SECRET_KEY)

    def remove_leftovers(self):
        """Of a test run that was interrupted."""
        for it in self.system.all("namespaces"):
            if it["metadata"]["name"].startswith(("test-", "bench-")) and it["status"]["phase"] == "Active":
                Namespace(it["metadata"]["name"]).remove()

    def install(self, chart=CHART, **values):
        options = ["--install", "--take-ownership", "--force-conflicts", "--server-side=true", "-n", SYSTEM, "-f", "-"]
        done = run("helm", "upgrade", "apodotiko", chart, *options, input=json.dumps(self.values | values))
        self.system.kubectl("rollout", "status", "deployment", "--timeout=120s")
        until(lambda: len(self.operators()) == values.get("replicas", 1), "the old operator to go")
        return done

    @contextmanager
    def configured(self, **values):
        self.install(**values)
        try:
            yield
        finally:
            self.install()

    def operators(self):
        return self.system.all("pods", "-l", "app.kubernetes.io/component=operator")

    def leader(self):
        holder = self.system.get("lease", "apodotiko")["spec"].get("holderIdentity")
        return next((pod for pod in self.operators() if pod["metadata"]["name"] == holder), None)

    def metrics(self):
        with urllib.request.urlopen(f"http://{self.leader()['status']['podIP']}:8080/metrics") as response:
            return response.read().decode()
