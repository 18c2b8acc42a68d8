"""What a user of one namespace cannot reach, and what never shows. Every server here is the test's own."""

import base64
import json
import re
import threading
from contextlib import suppress

import pytest
import trustme

from tests.cluster.access import KEYS, SYSTEM
from tests.cluster.resources import INSTANT, instant, training
from tests.cluster.rig.places import HOME, NODE_IP, S3_ENDPOINT
from tests.support.processes import until
from tests.support.resources import flclient
from tests.support.servers import http_server

STUDY = {"matchLabels": {"study": "a"}}


def test_another_namespaces_clients_secrets_and_objects_are_out_of_reach(platform, namespaces):
    theirs, mine = namespaces(), namespaces()
    theirs.secret("keys", KEYS)
    theirs.apply(flclient("private", {"study": "a"}, **INSTANT), instant(stop={"maxRounds": 1}))
    model = theirs.await_phase()["modelUrl"]
    own = {"url": "s3://models/platform", "endpoint": S3_ENDPOINT}
    attempts = [
        (training("clients", 0, clientSelector=STUDY), "NoClients"),
        (instant("secret", store=own | {"secretName": "keys"}), "SecretMissing"),
        (instant("platform-secret", store=own | {"secretName": "store"}), "SecretMissing"),
        (instant("platform-keys", store=own), "SecretMissing"),
        (instant("model", initialModel=model), "ModelNotAllowed"),
        (instant("dots", initialModel=model.replace(theirs.name, f"{mine.name}/../{theirs.name}")), "ModelNotAllowed"),
        (instant("file", initialModel="file:///data/model"), "ModelNotAllowed"),
    ]
    mine.apply(*(body for body, _ in attempts))
    for body, reason in attempts:
        assert mine.await_stall(body["metadata"]["name"], reason)
    assert not mine.all("pods")


def test_a_host_that_is_not_allowed_is_never_called(platform, space):
    authority = trustme.CA()
    certificate, ca = authority.issue_cert(NODE_IP), {"ca.crt": authority.cert_pem.bytes().decode()}
    space.secret("keys", KEYS | ca | {"token": "a-token-for-this-site"})
    with (
        http_server(lambda *_: (200, {}, b"{}"), certificate=certificate, host=NODE_IP) as closed,
        http_server(
            lambda *_: (307, {"Location": closed.url}, b""), platform.allowed_ports[2], certificate, NODE_IP
        ) as redirecting,
    ):

        def store(**endpoints):
            return {"url": "s3://models", "endpoint": S3_ENDPOINT, "secretName": "keys"} | endpoints

        space.apply(
            flclient("closed", {"study": "a"}, url=closed.url, tokenSecretName="keys"),
            flclient("redirecting", {"study": "b"}, url=redirecting.url, tokenSecretName="keys"),
            training("url", 0, clientSelector=STUDY, evaluation={"template": INSTANT}),
            instant("endpoint", store=store(endpoint=closed.url)),
            instant("public", store=store(publicEndpoint=closed.url)),
            instant("model", initialModel=f"{closed.url}/model"),
            training(
                "redirected-url", 0, clientSelector={"matchLabels": {"study": "b"}}, evaluation={"template": INSTANT}
            ),
            instant("redirected-store", store=store(endpoint=redirecting.url)),
            instant("redirected-model", store=store(), initialModel=f"{redirecting.url}/model"),
        )
        for name in ("url", "endpoint", "public", "model"):
            assert "the platform team can add it to allowedHosts" in space.await_stall(name, "HostNotAllowed")
        assert "answered 307" in space.await_stall("redirected-store", "StoreUnsuitable")
        assert "answered 307" in space.await_stall("redirected-model", "StoreUnavailable")
        space.await_status("redirected-url", lambda status: "answered 307" in status.get("lastFailure", ""))
        assert redirecting.seen and not closed.seen


@pytest.fixture
def logs(space):
    """A folder of links to the pods' logs, which the kubelet deletes with the pod."""
    done = threading.Event()

    def keep():
        while not done.wait(0.1):
            with suppress(FileNotFoundError):
                for name in (space.name, SYSTEM):
                    for log in (HOME / "pod-logs").glob(f"{name}_*/*/*.log"):
                        kept = folder / "_".join(log.parts[-3:])
                        if not kept.exists():
                            kept.hardlink_to(log)

    (folder := HOME / "logs" / space.name).mkdir()
    threading.Thread(target=keep, daemon=True).start()
    yield folder
    done.set()


def test_tokens_keys_and_signed_urls_show_nowhere(platform, space, gate, logs):
    space.apply(training(clients=1, store=gate.spec, stop={"maxRounds": 1000}))
    space.await_rounds()
    jobs = until(lambda: space.all("jobs"), "a Job", every=0.02)
    tokens = [base64.b64decode(it["data"]["token"]).decode() for it in space.all("secrets") if "token" in it["data"]]
    # Errors are where such things slip out.
    for doomed, text in (("GET .*-plan.json", "fold: "), ("PUT .*/updates/", "t-c-0: ")):
        gate.fault = lambda request, doomed=doomed: (
            403 if re.match(f"{doomed}.*Signature=", request.requestline) else None
        )
        space.await_status("t", lambda status, text=text: status.get("lastFailure", "").startswith(text))
    gate.fault = lambda request: None
    space.await_rounds()

    shown = [platform.metrics(), json.dumps(jobs + space.all("ft,flc,pods,events"))]
    assert any("-fold-" in path.name for path in logs.iterdir())
    shown += [path.read_text() for path in logs.iterdir()]
    shown.append(space.store().read("checkpoint.json")[0].decode())
    assert len(tokens) == 1 and "answered 403" in shown[1]
    for secret in (*tokens, *KEYS.values(), "Signature=", "PRIVATE KEY"):
        assert not any(secret in text for text in shown), secret
