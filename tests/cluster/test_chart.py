"""The chart, with the real Helm."""

import json
import os
import shutil
import signal

import pytest
import trustme
import yaml

from tests.cluster.access import CHART, KEYS, SYSTEM
from tests.cluster.resources import instant, training
from tests.cluster.rig.node import pid_of
from tests.cluster.rig.places import HOME, NODE_IP, S3_ENDPOINT, run
from tests.support.command import apodotiko
from tests.support.instant_client import HEADER
from tests.support.manual import blocks
from tests.support.processes import until
from tests.support.servers import StoreGate, http_server

OPERATOR = f"system:serviceaccount:{SYSTEM}:apodotiko"


def can(space, user, *action):
    return space.kubectl("auth", "can-i", *action, "--as", user, check=False).stdout.strip() == "yes"


def test_a_training_goes_on_through_an_upgrade_and_survives_an_uninstall(platform, space, tmp_path):
    space.apply(training(clients=1, stop={"maxRounds": 100_000}))
    space.await_rounds()
    newer = shutil.copytree(CHART, tmp_path / "chart")
    crd = newer / "files" / "crds" / "federatedtrainings.yaml"
    crd.write_text(crd.read_text().replace("- ft\n", "- ft\n    - newer\n"))
    before = platform.leader()["metadata"]["name"]
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    for name in ("operator", "client", "aggregator"):
        run("ctr", "images", "tag", "--force", *(f"dev.local/apodotiko/{name}:{tag}" for tag in (version, "newer")))
    try:
        assert "apodotiko doctor" in platform.install(newer, images={"tag": "newer"}).stdout
        assert "newer" in space.get("crd", "federatedtrainings.apodotiko.dev")["spec"]["names"]["shortNames"]
        space.await_rounds(more=2)
        assert platform.leader()["metadata"]["name"] != before

        run("helm", "uninstall", "apodotiko", "-n", SYSTEM, "--wait")
        until(lambda: not platform.operators(), "the operator to go")
        assert len(space.all("ft,flc")) == 2
        assert "no operator is running" in apodotiko("status", "t", "-n", space.name).stdout
    finally:
        platform.install()
    space.await_rounds()
    state, _ = space.finish(targetAccuracy=0.9)
    assert (state.reason, state.totals.failures) == ("TargetReached", 0)


def test_the_second_replica_takes_over_from_a_frozen_leader(platform, space):
    """Once the first thaws, two operators drive the same training until the checkpoint fences it."""
    with platform.configured(replicas=2):
        space.apply(instant(stop={"maxRounds": 100_000}, config={"seconds": [0.5]}))
        space.await_rounds()
        first = platform.leader()
        name, frozen = first["metadata"]["name"], pid_of(first)
        os.kill(frozen, signal.SIGSTOP)
        try:
            until(lambda: platform.leader()["metadata"]["name"] != name, "a new leader")
            space.await_rounds(more=2)
        finally:
            os.kill(frozen, signal.SIGCONT)
        until(lambda: pid_of(platform.system.get("pod", name)) not in (frozen, None), "the old leader to give up")
        space.await_rounds()
        space.finish(maxRounds=1)


def test_a_first_install_with_the_trial_store_in_named_namespaces(platform, namespaces, tmp_path):
    served, other = namespaces(), namespaces()
    platform.system.kubectl("delete", "--ignore-not-found", "pvc/apodotiko-store", f"pv/{SYSTEM}-apodotiko-store")
    shutil.rmtree(HOME / "volumes" / f"{SYSTEM}-apodotiko-store", ignore_errors=True)
    platform.system.volume("apodotiko-store")
    values = {"store": {"trial": {"enabled": True, "image": "dev.local/seaweedfs:1"}}, "namespaces": [served.name]}
    with platform.configured(**values):
        for each in (other, served):
            each.apply(instant())
        assert served.await_phase()["modelUrl"].startswith(f"s3://apodotiko/{served.name}/t/")
        assert other.status() == {}
        assert can(served, OPERATOR, "get", "secrets") and not can(other, OPERATOR, "get", "secrets")
        tenant = served.user("tenant", tmp_path, "--clusterrole=edit")
        served.kubectl("delete", "ft", "t")
        apodotiko("model", "get", "t", "--out", tmp_path / "model", env=tenant)
        assert (tmp_path / "model").read_bytes().startswith(HEADER.encode())
        assert "honours conditional writes" in apodotiko("doctor", env=tenant).stdout
        user = f"system:serviceaccount:{served.name}:tenant"
        assert not can(platform.system, user, "create", "pods", "--subresource=portforward")
        keys = platform.system.get("secret", "apodotiko-store")["data"]
        platform.install(**values)
        assert platform.system.get("secret", "apodotiko-store")["data"] == keys


@pytest.mark.full
def test_a_private_ca_and_a_separate_public_endpoint(platform, space, tmp_path):
    authority, gate = trustme.CA(), StoreGate(S3_ENDPOINT)
    certificate = authority.issue_cert(NODE_IP)
    platform.system.secret("private", KEYS | {"ca.crt": authority.cert_pem.bytes().decode()})
    options = {"certificate": certificate, "host": NODE_IP}
    with http_server(gate, **options) as inside, http_server(gate, **options) as outside:
        store = {
            "url": "s3://models/tls",
            "endpoint": inside.url,
            "publicEndpoint": outside.url,
            "secretName": "private",
        }
        with platform.configured(store=store):
            space.apply(instant())
            space.finish()
            tenant = space.user("tenant", tmp_path, "--clusterrole=edit")
            apodotiko("model", "get", "t", "--out", tmp_path / "model", env=tenant)
    assert outside.seen and all("X-Amz-Signature" in path for _, path in outside.seen)
    assert inside.seen and not any("X-Amz-Signature" in path or ".safetensors" in path for _, path in inside.seen)


def test_roles(platform, space):
    for role in ("view", "edit"):
        space.kubectl("create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}er")
    until(lambda: can(space, "viewer", "list", "flclients") and can(space, "editer", "create", "ft"), "aggregation")
    assert can(space, "editer", "get", "ft")
    assert not can(space, "viewer", "create", "ft")
    assert not can(space, "editer", "patch", "ft", "--subresource=status")
    assert can(space, "viewer", "get", "tasklogs")
    assert not can(space, "editer", "patch", "tasklogs")
    for action in (
        "list secrets",
        "deletecollection secrets",
        "create pods --subresource=exec",
        "create ft",
        "create rolebindings",
    ):
        assert not can(space, OPERATOR, *action.split()), action


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("replica=2", "'replica' not allowed"),
        ("store.url=http://bucket", "/store/url"),
        ("allowedHosts={https://a.example}", "/allowedHosts/0"),
        ("gateway.url=http://a.example", "/gateway/url"),
        ("gateway.ingress.enabled=true", "needs gateway.url"),
        ("gateway.url=https://192.0.2.1,gateway.ingress.enabled=true", "needs a host name"),
        ("store.url=s3://bucket,store.trial.enabled=true", "not both"),
    ],
)
def test_wrong_values_are_refused(setting, complaint):
    assert complaint in run("helm", "template", CHART, "--set", setting, check=False).stderr


def test_everything_renders():
    run("helm", "lint", "--strict", CHART)
    switches = "metrics.serviceMonitor=true,metrics.alerts=true,metrics.dashboards=true,store.trial.enabled=true"
    made = {it["kind"]: it for it in yaml.safe_load_all(run("helm", "template", CHART, "--set", switches).stdout) if it}
    assert made["PrometheusRule"]["spec"] == yaml.safe_load((CHART / "files" / "alerts.yaml").read_text())
    assert [json.loads(it)["uid"] for it in made["ConfigMap"]["data"].values()] == [
        "apodotiko-fleet",
        "apodotiko-training",
    ]
    assert made["ServiceMonitor"]["spec"]["endpoints"][0]["honorLabels"]
    assert made["NetworkPolicy"]["spec"]["policyTypes"] == ["Ingress"]


@pytest.mark.parametrize(("namespaces", "verbs"), [(["a"], [["list", "watch"]]), ([], [])])
def test_only_an_operator_for_named_namespaces_may_look_them_up(namespaces, verbs):
    """Without that right, it sees no training for a minute after each start."""
    rendered = run("helm", "template", CHART, "-f", "-", input=json.dumps({"namespaces": namespaces})).stdout
    rules = [rule for it in yaml.safe_load_all(rendered) if it and it["kind"] == "ClusterRole" for rule in it["rules"]]
    assert [rule["verbs"] for rule in rules if "namespaces" in rule["resources"]] == verbs


def rendered(chart=CHART, **values):
    text = run("helm", "template", "apodotiko", chart, "-f", "-", input=json.dumps(values)).stdout
    return {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(text) if it}


@pytest.mark.parametrize("own", ["", "platform-critical"])
def test_the_operator_has_a_priority_class(own):
    made = rendered(priorityClassName=own)
    assert made["Deployment", "apodotiko"]["spec"]["template"]["spec"]["priorityClassName"] == (own or "apodotiko")
    assert (("PriorityClass", "apodotiko") in made) == (not own)


def test_the_budget_lets_a_drain_evict_the_only_replica(platform):
    def budget():
        status = platform.system.get("pdb", "apodotiko")["status"]
        return status["expectedPods"], status["disruptionsAllowed"]

    until(lambda: budget() == (1, 1), lambda: f"one of one pods to be evictable, and not {budget()}", 20)


def test_values_that_an_upgrade_with_reuse_values_lacks_have_their_defaults(tmp_path):
    chart, values = shutil.copytree(CHART, tmp_path / "chart"), yaml.safe_load((CHART / "values.yaml").read_text())
    for name in ("userGroups", "priorityClassName", "maxClientsPerNamespace", "maxTrainingsPerNamespace"):
        del values[name]
    (chart / "values.yaml").write_text(yaml.safe_dump(values))
    assert rendered(chart) == rendered()


def test_the_docs_values_render():
    pieces = [block for block in blocks("yaml") if block.startswith("# values.yaml")]
    assert pieces
    for piece in pieces:
        assert "kind: Deployment" in run("helm", "template", CHART, "-f", "-", input=piece).stdout
