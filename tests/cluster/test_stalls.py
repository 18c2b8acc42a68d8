"""Every stall names its cause in status, in an Event and in `doctor`, and ends when the cause is removed."""

import json
import os
import subprocess
from dataclasses import dataclass, field

import pytest
import trustme

from tests.cluster.access import condition
from tests.cluster.resources import INSTANT, SMALL, instant, training
from tests.cluster.rig.places import NAME, NODE_IP, run
from tests.support.processes import BIN, until
from tests.support.resources import flclient


def core(kind, name, **fields):
    return {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}} | fields


def mounting(source):
    return {"volumes": [{"name": "v"} | source], "volumeMounts": [{"name": "v", "mountPath": "/mnt"}]}


def deleting(what):
    return lambda space: space.kubectl("delete", what)


def making(*objects):
    return lambda space: space.apply(*objects)


def plain_clients(space):
    space.patch("t", clientPools=[{"name": "c", "count": 1, "template": INSTANT}])


@dataclass
class Stall:
    reason: str
    words: str
    cure: object
    template: dict = field(default_factory=dict)
    objects: tuple = ()
    aggregator: dict | None = None


QUOTA = core("ResourceQuota", "q", spec={"hard": {"limits.cpu": "30m"}})
STALLS = {
    "quota": Stall("QuotaExceeded", "exceeded quota: q", deleting("quota/q"), {"resources": {"cpu": "40m"}}, [QUOTA]),
    "quota of the fold": Stall("QuotaExceeded", "limits.cpu=50m", deleting("quota/q"), objects=[QUOTA]),
    "limit range": Stall(
        "LimitRangeViolated",
        "maximum memory usage per Container is 1Gi",
        deleting("limitrange/r"),
        {"resources": {"cpu": "20m", "memory": "2Gi"}},
        [core("LimitRange", "r", spec={"limits": [{"type": "Container", "max": {"memory": "1Gi"}}]})],
    ),
    "pod security": Stall(
        "PodSecurityViolated",
        "restricted volume types",
        lambda space: space.kubectl("label", "namespace", space.name, "pod-security.kubernetes.io/enforce-"),
        mounting({"hostPath": {"path": "/usr/share"}}),
    ),
    "volume type": Stall(
        "VolumeNotAllowed", "the type nfs", plain_clients, mounting({"nfs": {"server": "n", "path": "/"}})
    ),
    "service account": Stall(
        "ServiceAccountMissing",
        '"reader" not found',
        making(core("ServiceAccount", "reader")),
        {"serviceAccountName": "reader"},
    ),
    "secret": Stall(
        "SecretMissing",
        'secret "s" not found',
        making(core("Secret", "s")),
        {"envFrom": [{"secretRef": {"name": "s"}}]},
    ),
    "claim": Stall(
        "ClaimUnavailable",
        '"scans" not found',
        lambda space: space.claim("scans"),
        mounting({"persistentVolumeClaim": {"claimName": "scans"}}),
    ),
    "mount": Stall(
        "MountFailed", 'configmap "m" not found', making(core("ConfigMap", "m")), mounting({"configMap": {"name": "m"}})
    ),
    "image": Stall(
        "ImageNotPulled", "dev.local/absent:1 cannot be pulled", plain_clients, {"image": "dev.local/absent:1"}
    ),
    "crash": Stall("ContainerFailing", "out of memory", plain_clients, {"resources": {"cpu": "20m", "memory": "16Mi"}}),
    "node": Stall(
        "Unschedulable",
        "didn't match Pod's node affinity/selector",
        lambda space: run("kubectl", "label", "node", NAME, "--overwrite", "pool=late"),
        {"nodeSelector": {"pool": "late"}},
    ),
    "scheduler": Stall("SchedulerMissing", "schedulerName", plain_clients, {"schedulerName": "absent"}),
    "node of the fold": Stall(
        "Unschedulable",
        "Insufficient cpu",
        lambda space: space.patch("t", aggregator={"cpu": "50m"}),
        aggregator={"cpu": "64"},
    ),
}


def test_each_cause_is_named_and_its_removal_lets_the_training_finish(platform, namespaces):
    """All at once, each in a namespace of its own."""
    run("kubectl", "label", "node", NAME, "pool-")
    spaces = {name: namespaces() for name in STALLS}
    with platform.configured(allowedVolumeTypes=["hostPath"]):
        for name, stall in STALLS.items():
            spec = {"evaluation": {"template": INSTANT}, "aggregator": stall.aggregator, "stop": {"maxRounds": 1}}
            spaces[name].apply(*stall.objects, instant(clients=1, template=stall.template, **spec))
        for name, stall in STALLS.items():
            assert stall.words in spaces[name].await_stall("t", stall.reason), name

        def is_named_everywhere(name):
            events = spaces[name].all("events", "--field-selector=involvedObject.kind=FederatedTraining")
            finding = findings.get(f"Training {spaces[name].name}/t", "")
            return STALLS[name].reason in {it["reason"] for it in events} and finding.startswith(STALLS[name].reason)

        findings = {it["check"]: it["message"] for it in json.loads(run("apodotiko", "doctor", "-o", "json").stdout)}
        assert [name for name in STALLS if not is_named_everywhere(name)] == []

        for name, stall in STALLS.items():
            stall.cure(spaces[name])
        assert {name: space.finish()[0].totals.failures for name, space in spaces.items()} == dict.fromkeys(STALLS, 0)


@pytest.fixture
def remote(platform, space, tmp_path):
    """A standing client with a URL. Calling the fixture starts its server."""
    authority, port, token, servers = trustme.CA(), platform.allowed_ports[0], "a-token-for-this-site", []
    authority.issue_cert(NODE_IP).private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    space.secret("site", {"token": token, "ca.crt": authority.cert_pem.bytes().decode()})
    space.apply(flclient("north", url=f"https://{NODE_IP}:{port}", tokenSecretName="site"))
    command = [
        BIN / "apodotiko",
        "client",
        "serve",
        "--own-data",
        f"--host={NODE_IP}",
        f"--port={port}",
        f"--tls-cert={tmp_path}/tls.pem",
    ]

    def start():
        servers.append(
            subprocess.Popen(
                command, env=os.environ | {"APODOTIKO_TOKEN": token, "XDG_STATE_HOME": str(tmp_path)}, cwd=tmp_path
            )
        )
        return servers[-1]

    yield start
    for server in servers:
        server.terminate()
        server.wait()


def test_an_outage_of_every_remote_client_is_waited_out_until_the_users_deadline(space, remote):
    server = remote()
    space.apply(training(clients=0, clientSelector={}, evaluation={"template": SMALL}, stop={"maxRounds": 100_000}))
    space.await_rounds()
    server.terminate()
    assert "cannot be reached" in space.await_stall("t", "ClientUnreachable")
    assert until(lambda: space.get("flc", "north")["status"]["phase"] == "Waiting", "the client's status")
    space.await_status("t", lambda status: "north" in status.get("lastFailure", ""))

    server = remote()
    assert space.await_rounds(more=2)["failures"] == 0
    space.patch("t", outageTimeoutSeconds=5)
    server.terminate()
    failed = condition(space.await_phase(phase="Failed"), "Failed")
    assert failed["reason"] == "OutageTimeout" and "north: the function cannot be reached" in failed["message"]
