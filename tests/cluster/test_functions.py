"""Clients as functions: Knative's limits, pass-through fields, remote and standing clients."""

import os
import subprocess
import time

import trustme

from apodotiko.engine.records import InvocationRecord, RoundRecord
from tests.cluster.rig.control_plane import HOME
from tests.support.processes import BIN, until
from tests.support.resources import INSTANT, flclient, instant, training


def fits_of(records):
    return [it for it in records if isinstance(it, InvocationRecord) and it.action == "fit"]


def test_a_fit_outlasts_the_request_timeout_and_idle_clients_scale_to_zero(space, knative_settings):
    knative_settings("config-defaults", {"revision-timeout-seconds": "2"})
    knative_settings("config-autoscaler", {"stable-window": "1s", "scale-to-zero-grace-period": "1s"})
    space.apply(instant(clients=1, template={"keepWarmSeconds": 4}, config={"seconds": [7]}, stop={"maxRounds": 1000}))
    space.await_rounds()
    space.patch("t", suspend=True)
    space.await_none("pods")
    space.patch("t", suspend=False)
    space.await_rounds()
    assert [it["metadata"]["generation"] for it in space.all("ksvc")] == [1, 1]

    answered = [it for it in fits_of(space.finish(maxRounds=1)[1]) if it.outcome == "answered"]
    assert all(it.duration_seconds >= 7 for it in answered)
    assert answered[0].cold and answered[-1].cold
    assert space.status()["failures"] == 0


def test_two_hundred_clients_do_not_start_two_hundred_pods(space):
    stuck = {"resources": {"gpu": {"count": 1}}}
    space.apply(instant(clients=200, template=stuck))
    until(lambda: len(space.all("flc")) == 200, "the pool")
    space.await_stall("t", "Unschedulable")
    time.sleep(3)
    assert len(space.all("pods", "-l", "apodotiko.dev/client")) == 10


def test_fields_pass_through_once_the_named_knative_flags_are_on(space, knative_settings):
    folder = HOME / "claims" / space.name / "scans"
    folder.mkdir(parents=True)
    (folder / "note").write_text("from-volume")
    space.secret("site", {"PASSWORD": "from-secret"})
    space.apply({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "reader"}})
    template = {
        "env": [{"name": "SITE", "value": "from-env"}],
        "envFrom": [{"secretRef": {"name": "site"}}],
        "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "scans"}}],
        "volumeMounts": [{"name": "data", "mountPath": "/data"}],
        "imagePullSecrets": [{"name": "registry"}],
        "serviceAccountName": "reader",
        "nodeSelector": {"disk": "ssd"},
        "tolerations": [{"key": "spot", "operator": "Exists"}],
    }
    space.apply(training(clients=1, template=template, task="troubled", config={"trouble": {"all": "environment"}}))
    flags = [f"kubernetes.podspec-{flag}" for flag in ("nodeselector", "tolerations", "persistent-volume-claim")]
    assert f"set {' and '.join(flags)} to enabled" in space.await_stall("t", "KnativeFlagOff")

    knative_settings("config-features", dict.fromkeys(flags, "enabled"))
    (pod,) = until(lambda: space.all("pods", "-l", "apodotiko.dev/client"), "the client's pod")
    assert all(
        pod["spec"][field] == template[field] for field in ("imagePullSecrets", "serviceAccountName", "nodeSelector")
    )
    assert template["tolerations"][0] in pod["spec"]["tolerations"]
    # The task's exception shows what it saw, and that such a message reaches status.
    assert space.await_phase(phase="Failed")["lastFailure"] == "t-c-0: ValueError: from-env from-secret from-volume"


def test_a_client_elsewhere_trains_over_tls(platform, space, tmp_path):
    authority, port, token = trustme.CA(), platform.allowed_ports[0], "a-token-for-this-site"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    space.secret("site", {"token": f"{token}\n", "ca.crt": authority.cert_pem.bytes().decode()})
    space.secret("no-ca", {"token": token})
    command = [
        BIN / "apodotiko",
        "client",
        "serve",
        "--host=127.0.0.1",
        f"--port={port}",
        f"--tls-cert={tmp_path}/tls.pem",
    ]
    with subprocess.Popen(command, env=os.environ | {"APODOTIKO_TOKEN": token}) as server:
        try:
            space.apply(
                flclient("hospital", {"study": "a"}, url=f"https://127.0.0.1:{port}", tokenSecretName="site"),
                flclient("untrusted", {"study": "a"}, url=f"https://127.0.0.1:{port}", tokenSecretName="no-ca"),
                training(clients=0, clientSelector={"matchLabels": {"study": "a"}}),
            )
            state, _ = space.finish()
        finally:
            server.kill()
    assert state.best.metrics["accuracy"] > 0.8
    assert space.get("flc", "hospital")["status"]["samples"] > 700
    assert "TLS to the function failed" in space.get("flc", "untrusted")["status"]["message"]


def test_standing_clients_are_shared_and_may_join_or_leave(space):
    selector, options = {"matchLabels": {"study": "a"}}, {"config": {"seconds": [1]}, "stop": {"maxRounds": 1000}}
    space.apply(*(flclient(name, {"study": "a"}, **INSTANT) for name in ("x", "y")), flclient("other", **INSTANT))
    space.apply(*(training(name, 0, clientSelector=selector, **options) for name in ("one", "two")))
    for name in ("one", "two"):
        space.await_rounds(name, 2)

    space.apply(flclient("z", {"study": "a"}, **INSTANT))
    space.kubectl("delete", "flc", "x")
    space.kubectl("label", "flc", "y", "study-")
    for name in ("one", "two"):
        space.await_status(name, lambda status: status["clients"] == 1)
        space.await_rounds(name, 2)

    outcomes = set()
    for name in ("one", "two"):
        state, records = space.finish(name, maxRounds=1)
        folded = {update.client for it in records if isinstance(it, RoundRecord) for update in it.updates}
        assert {"z"} < folded <= {"x", "y", "z"}
        assert state.totals.failures == 0
        outcomes |= {it.outcome for it in fits_of(records)}
    assert "busy" in outcomes
    assert {it["metadata"]["name"] for it in space.all("flc")} == {"other", "y", "z"}
