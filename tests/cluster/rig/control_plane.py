"""Starts and stops the cluster's processes, and remembers them between commands."""

import base64
import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support.processes import BIN, QUIET, ROOT, await_bucket, free_ports, s3_command, succeeds, until

CACHE = Path(
    os.environ.get("APODOTIKO_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "apodotiko"
)
HOME = CACHE / "cluster"
CONTROLLERS = (
    "deployment,replicaset,job,ttl-after-finished,garbagecollector,namespace,serviceaccount,clusterrole-aggregation"
)


def program(name):
    found = shutil.which(name, path=os.pathsep.join((str(CACHE / "bin"), str(BIN), os.environ["PATH"])))
    assert found, f"{name} is missing; docs/contributing.md says what the cluster tests need"
    return found


class Rig:
    kubeconfig = HOME / "kubeconfig"

    def __init__(self):
        assert (HOME / "rig.json").exists(), "there is no test cluster; run `make cluster-up`"
        self.facts = json.loads((HOME / "rig.json").read_text())
        self.ports = self.facts["ports"]
        self.s3_endpoint = f"http://127.0.0.1:{self.ports['s3']}"

    @classmethod
    def up(cls, knative_crd, data_dir):
        shutil.rmtree(HOME, ignore_errors=True)
        (HOME / "logs").mkdir(parents=True)
        names = ("etcd", "peer", "api", "s3", "ingress", "webhook")
        knative_crd = knative_crd if "://" in knative_crd else str(Path(knative_crd).resolve())
        facts = {"ports": dict(zip(names, free_ports(len(names)), strict=True)), "processes": {}}
        (HOME / "rig.json").write_text(json.dumps(facts | {"dataDir": str(data_dir), "knativeCrd": knative_crd}))
        rig = cls()
        rig._write_credentials()
        rig._start_all()
        return rig

    @classmethod
    def down(cls):
        if (HOME / "rig.json").exists():
            rig = cls()
            for name in reversed(list(rig.facts["processes"])):
                rig.stop(name)
            (HOME / "rig.json").unlink()

    def start(self, name, command=None, environment=None):
        entry = self.facts["processes"].get(name) or {"command": command, "environment": environment or {}}
        with (HOME / "logs" / f"{name}.log").open("ab") as log:
            variables = os.environ | QUIET | {"KUBECONFIG": str(self.kubeconfig)} | entry["environment"]
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            started = subprocess.Popen(entry["command"], env=variables, cwd=ROOT, start_new_session=True, **streams)
        self.facts["processes"][name] = entry | {"pid": started.pid, "born": psutil.Process(started.pid).create_time()}
        (HOME / "rig.json").write_text(json.dumps(self.facts))

    def process(self, name):
        """None unless the process with that id is still the one that was started."""
        entry = self.facts["processes"][name]
        with suppress(psutil.NoSuchProcess):
            found = psutil.Process(entry["pid"])
            if abs(found.create_time() - entry["born"]) < 2 and found.status() != psutil.STATUS_ZOMBIE:
                return found
        return None

    def stop(self, name):
        if found := self.process(name):
            family = [found, *found.children(recursive=True)]
            if name == "node":  # It stops its containers, which are not its children.
                found.terminate()
                until(lambda: not self.process(name), "the node to stop")
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            until(lambda: not self.process(name), f"{name} to stop")

    def kubectl(self, *arguments, input=None):
        command = [program("kubectl"), "--kubeconfig", self.kubeconfig, *arguments]
        done = subprocess.run(command, input=input, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def await_api(self):
        until(lambda: succeeds(lambda: self.kubectl("get", "--raw", "/readyz")), "the API server")

    def install_knative(self):
        self.kubectl("apply", "--server-side", "-f", self.facts["knativeCrd"])
        self.kubectl("wait", "--for=condition=Established", "crd/services.serving.knative.dev")

    def _write_credentials(self):
        authority, token = trustme.CA(), secrets.token_hex(16)
        authority.cert_pem.write_to_path(HOME / "ca.crt")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(HOME / "server.pem")
        key = rsa.generate_private_key(65537, 2048)
        form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
        (HOME / "accounts.key").write_bytes(key.private_bytes(*form))
        (HOME / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        rules = [{"level": "Metadata", "userGroups": ["system:serviceaccounts"], "omitStages": ["RequestReceived"]}]
        (HOME / "audit.json").write_text(
            json.dumps({"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": rules})
        )
        self.kubeconfig.write_text(self.kubeconfig_for(token))

    def kubeconfig_for(self, token):
        authority = base64.b64encode((HOME / "ca.crt").read_bytes()).decode()
        cluster = {"server": f"https://127.0.0.1:{self.ports['api']}", "certificate-authority-data": authority}
        return json.dumps(
            {
                **{"apiVersion": "v1", "kind": "Config", "current-context": "test"},
                "clusters": [{"name": "test", "cluster": cluster}],
                "users": [{"name": "test", "user": {"token": token}}],
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            }
        )

    def _start_all(self):
        etcd, peer = (f"http://127.0.0.1:{self.ports[name]}" for name in ("etcd", "peer"))
        self.start("s3", *s3_command(HOME / "s3", self.ports["s3"]))
        etcd_flags = {"data-dir": HOME / "etcd", "listen-client-urls": etcd, "advertise-client-urls": etcd}
        etcd_flags |= {
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
        }
        self.start("etcd", _command("etcd", etcd_flags))
        api_flags = {
            **{"etcd-servers": etcd, "bind-address": "127.0.0.1", "secure-port": self.ports["api"]},
            **{"advertise-address": "127.0.0.1", "endpoint-reconciler-type": "none"},
            **{"tls-cert-file": HOME / "server.pem", "tls-private-key-file": HOME / "server.pem"},
            **{"token-auth-file": HOME / "tokens.csv", "authorization-mode": "RBAC"},
            **{f"service-account-{use}-file": HOME / "accounts.key" for use in ("key", "signing-key")},
            **{"service-account-issuer": "https://127.0.0.1", "service-cluster-ip-range": "10.96.0.0/16"},
            **{"audit-policy-file": HOME / "audit.json", "audit-log-path": HOME / "audit.log"},
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
            "disable-admission-plugins": "StorageObjectInUseProtection",
        }
        self.start("api", _command("kube-apiserver", api_flags))
        self.await_api()
        self.install_knative()
        # The garbage collector looks for new kinds only twice a minute, so the chart adopts CRDs that are there.
        self.kubectl("apply", "--server-side", "--field-manager=helm", "-f", ROOT / "crds")
        manager_flags = {"kubeconfig": self.kubeconfig, "controllers": CONTROLLERS, "secure-port": 0}
        manager_flags |= {"leader-elect": "false", "kube-api-qps": 200, "kube-api-burst": 400}
        self.start("controllers", _command("kube-controller-manager", manager_flags))
        for name in ("node", "knative"):
            self.start(name, [sys.executable, "-m", f"tests.cluster.rig.{name}"])
        for kind, name in (("node", "stand-in"), ("validatingwebhookconfiguration", "knative")):
            until(lambda kind=kind, name=name: succeeds(lambda: self.kubectl("get", kind, name)), f"the {kind}")
        await_bucket(self.s3_endpoint)


def _command(name, flags):
    return [program(name), *(f"--{flag}={value}" for flag, value in flags.items())]
