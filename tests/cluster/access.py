"""How tests talk to the cluster: through the real kubectl and helm."""

import json
import os
import subprocess
from contextlib import contextmanager

from apodotiko.store.s3 import S3Access, S3Store
from apodotiko_operator.problems import condition
from tests.cluster.rig.control_plane import HOME, program
from tests.support.processes import ACCESS_KEY, BIN, BUCKET, ROOT, SECRET_KEY, free_ports, until
from tests.support.promise import assert_promise_kept

SYSTEM = "apodotiko-system"
CHART = ROOT / "charts" / "apodotiko"
KEYS = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}


def run(*command, input=None, check=True):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        list(map(str, command)), input=input, capture_output=True, text=True, env=environment, check=False
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


class Namespace:
    def __init__(self, name, store_access=None):
        self.name, self.store_access = name, store_access

    def create(self):
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": labels}})
        return self

    def kubectl(self, *arguments, **options):
        return run(program("kubectl"), *arguments, "--namespace", self.name, **options)

    def apply(self, *objects, check=True):
        items = {"apiVersion": "v1", "kind": "List", "items": objects}
        return self.kubectl("apply", "-f", "-", input=json.dumps(items), check=check)

    def secret(self, name, values):
        self.apply({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values})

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

    def await_stall(self, name, reason):
        status = self.await_status(name, lambda it: condition({"status": it}, "Stalled").get("reason") == reason)
        stalled = condition({"status": status}, "Stalled")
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
        self.await_none("jobs,ksvc,pods", "-l", f"apodotiko.dev/training={name}")
        return assert_promise_kept(self.store(name))


class Platform:
    """The chart's release on the test cluster."""

    def __init__(self, rig):
        self.rig, self.system = rig, Namespace(SYSTEM).create()
        self.allowed_ports = free_ports(3)
        self.values = {
            "store": {"url": f"s3://{BUCKET}/platform", "endpoint": rig.s3_endpoint, "secretName": "store"},
            "allowedHosts": [f"127.0.0.1:{port}" for port in self.allowed_ports],
            "logFormat": "json",
        }
        self.system.secret("store", KEYS)
        self.store_access = S3Access(rig.s3_endpoint, None, "us-east-1", ACCESS_KEY, SECRET_KEY)

    def install(self, chart=CHART, **values):
        options = ["--install", "--take-ownership", "--force-conflicts", "--server-side=true", "-n", SYSTEM, "-f", "-"]
        done = run(program("helm"), "upgrade", "apodotiko", chart, *options, input=json.dumps(self.values | values))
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


def pid_of(pod):
    """Of a process that the stand-in node started."""
    return int((HOME / "pods" / pod["metadata"]["uid"] / "pid").read_text())
