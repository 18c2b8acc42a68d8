"""Clients as functions: pass-through fields, remote and standing clients."""

import json
import os
import subprocess

import pytest
import trustme

from apodotiko.engine.records import InvocationRecord, RoundRecord
from tests.cluster import pod_fields
from tests.cluster.resources import INSTANT, training
from tests.cluster.rig.places import NODE_IP, S3_ENDPOINT
from tests.support.command import apodotiko
from tests.support.processes import BIN, until
from tests.support.resources import flclient


def test_fields_pass_through_to_the_pod(space):
    pod_fields.apply_training(space)
    pod_fields.assert_fields_passed(space)


def test_a_client_elsewhere_trains_over_tls_once_it_has_approved(platform, space, tmp_path):
    authority, port, token = trustme.CA(), platform.allowed_ports[0], "a-token-for-this-site"
    authority.issue_cert(NODE_IP).private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    space.secret("site", {"token": f"{token}\n", "ca.crt": authority.cert_pem.bytes().decode()})
    space.secret("no-ca", {"token": token})
    selector = {"matchLabels": {"study": "a"}}
    folder, data = tmp_path / "site", tmp_path / "data"
    data.mkdir()
    apodotiko("site", "init", "--folder", folder, "--data-dir", data, "--task", "digits", "--store", S3_ENDPOINT)
    command = [
        BIN / "apodotiko",
        "client",
        "serve",
        f"--folder={folder}",
        f"--host={NODE_IP}",
        f"--port={port}",
        f"--tls-cert={tmp_path}/tls.pem",
    ]
    with subprocess.Popen(command, env=os.environ | {"APODOTIKO_TOKEN": token}) as server:
        try:
            space.apply(
                flclient("hospital", {"study": "a"}, url=f"https://{NODE_IP}:{port}", tokenSecretName="site"),
                flclient("untrusted", {"study": "a"}, url=f"https://{NODE_IP}:{port}", tokenSecretName="no-ca"),
                training(clients=0, clientSelector=selector, requireEveryClient=False, stop={"maxRounds": 1000}),
            )
            untrusted = lambda: space.get("flc", "untrusted").get("status", {})  # noqa: E731
            until(lambda: "TLS to the function failed" in untrusted().get("message", ""), untrusted, 60)
            space.await_status("t", lambda status: status.get("awaitingApproval") == ["hospital"])
            (study,) = json.loads(apodotiko("site", "requests", "--folder", folder, "-o", "json").stdout)
            apodotiko("site", "approve", study["id"], "--folder", folder)
            state, _ = space.finish(targetAccuracy=0.8)
        finally:
            server.kill()
    assert state.reason == "TargetReached"
    assert space.get("flc", "hospital")["status"]["samples"] > 700


@pytest.mark.full
def test_standing_clients_are_shared_and_may_join_or_leave(space):
    selector, options = {"matchLabels": {"study": "a"}}, {"config": {"seconds": [1]}, "stop": {"maxRounds": 1000}}
    options["evaluation"] = {"template": INSTANT}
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
        outcomes |= {it.outcome for it in records if isinstance(it, InvocationRecord)}
    assert "busy" in outcomes
    assert {it["metadata"]["name"] for it in space.all("flc")} == {"other", "y", "z"}
