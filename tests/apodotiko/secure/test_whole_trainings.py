"""Secure aggregation with real processes: a laptop's own helper, `helper serve`, and a site's agent."""

import http.client
import json
import os
from contextlib import closing

import pytest
import safetensors.numpy
import trustme
from typer.testing import CliRunner

from apodotiko.engine.records import RoundRecord
from apodotiko.errors import InputError
from apodotiko.resources.loader import load_plan
from apodotiko.secure.masked import CLIENT_KEY
from apodotiko.store.folder import FolderStore
from apodotiko_tools.cli import app
from tests.support.command import apodotiko, saved
from tests.support.hostile import coordinator, site
from tests.support.masks import SECRET, Federation, noise_score, serving
from tests.support.processes import free_ports
from tests.support.promise import assert_promise_kept
from tests.support.resources import flclient, training
from tests.support.servers import http_server

KEY = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="
BINARY = {"Content-Type": "application/octet-stream"}


def command(*words, code=0, **options):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result.output


def call(port, method, path, body=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, body)
        response = connection.getresponse()
        return response.status, response.read()


def test_one_line_is_all_that_a_laptop_needs(tmp_path):
    resource = training(clients=5, concurrencyRatio=0.4, secureAggregation={"minClients": 3}, stop={"maxRounds": 5})
    resource["spec"]["evaluation"] = {"mode": "federated"}
    done = apodotiko("run", saved(tmp_path, resource), "--out", tmp_path / "out", "--workers", 1)
    assert "shows the mechanism and protects nothing" in done.stderr
    state, records = assert_promise_kept(FolderStore(tmp_path / "out" / "store"))
    assert state.best.metrics["accuracy"] > 0.88 and state.totals.failures == 0
    assert (len(state.best.clients), state.best.by_client) == (5, {})
    assert all(len({it.client for it in round.updates}) >= 3 for round in records if isinstance(round, RoundRecord))


def test_a_laptop_trains_with_a_helper_that_another_party_serves(tmp_path):
    (port,), secret = free_ports(1), {"APODOTIKO_SIGNING_SECRET": SECRET.decode()}
    (tmp_path / "roster.txt").write_text(command("helper", "roster", "t-c-0", "t-c-1", "t-c-2", env=secret))
    key = command("helper", "key", "--folder", tmp_path / "helper").strip()
    secure = {"helper": {"url": f"http://127.0.0.1:{port}", "publicKey": key}}
    spec = {"strategy": {"name": "fedavg"}, "secureAggregation": secure, "requireEveryClient": False}
    file = saved(tmp_path, training(clients=4, evaluation={"mode": "federated"}, **spec))
    with serving(tmp_path, port):
        done = apodotiko("run", file, "--out", tmp_path / "out", "--workers", 1, env=os.environ | secret)
        assert call(port, "GET", "/healthz")[0] == 200
        for junk in (b"", b"[]", b'{"format_version": 1}', b'{"format_version": 2}', b"[" * 100_000):
            assert call(port, "POST", "/unmaskings", junk)[0] == 400
    assert "protects nothing" not in done.stderr and "t-c-3: its update was rejected: its key" in done.stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["metrics"]["accuracy"] > 0.8


def test_a_fold_over_tls_outlasts_a_killed_helper_whose_refusals_do_too(tmp_path):
    federation, (port,), authority = Federation(tmp_path), free_ports(1), trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    helper = {"url": f"https://127.0.0.1:{port}", "ca": authority.cert_pem.bytes().decode()}
    a, b, c, d = map(federation.upload, "abcd")
    with serving(tmp_path, port, "--tls-cert", tmp_path / "tls.pem"):
        assert not federation.fold([a, b, c], **helper)["w"].any()
        assert federation.fold([a, b, c], url=helper["url"]) is None and "certificate" in federation.outcome.error
        assert federation.fold([a, b, c], url=helper["url"], ca="ca.crt") is None
        assert "spec.secureAggregation.helper.ca" in federation.outcome.error
    assert federation.fold([a, b, c], **helper) is None and federation.outcome.is_unavailable
    with serving(tmp_path, port, "--tls-cert", tmp_path / "tls.pem"):
        assert federation.fold([a, b, d], **helper) is None and federation.outcome.deferred == [d]
        assert not federation.fold([a, b, c], **helper)["w"].any()
        federation.roster.write_text("half a line")
        assert federation.fold([d, *map(federation.upload, "ef")], **helper) is None
        assert federation.outcome.is_unavailable and "cannot use its roster" in federation.outcome.error


@pytest.mark.parametrize(
    "answer",
    [
        (200, BINARY | {"Content-Length": 20}, b"cut"),
        (200, BINARY, b"short"),
        (200, {}, b"<p>Please log in</p>"),
        (502, {}, b""),
        None,
    ],
)
def test_half_an_answer_is_an_outage_and_stores_no_model(tmp_path, answer):
    federation = Federation(tmp_path)
    with http_server(lambda request, body: answer) as server:
        assert federation.fold(list(map(federation.upload, "abc")), url=server.url) is None
    assert federation.outcome.is_unavailable


def test_a_site_that_demands_masks_sends_nothing_else(tmp_path):
    terms = {"helper_key": KEY, "min_clients": 4, "max_weight": 10_000, "max_change": 8.0}
    policy = {"secureAggregation": {"helperKey": KEY, "leastClients": 4}}
    with coordinator() as store, site(tmp_path, store, **policy) as agent:
        for masking, rule in (
            (None, "secureAggregation:"),
            (terms | {"min_clients": 3}, "secureAggregation.leastClients:"),
            (terms | {"helper_key": "A" * 43 + "="}, "secureAggregation.helperKey:"),
        ):
            reply = store.ask(agent, privacy=None, masking=masking)
            assert reply.refusal == "declined" and reply.message.startswith(f"policy.{rule}")
        for fields in ({"encoding": "weights"}, {"control_variates": True}):
            assert "spec.secureAggregation" in store.ask(agent, privacy=None, masking=terms, **fields).message
        assert not store.uploads
        assert not store.ask_approved(agent, masking=terms).refusal
        for _ in range(2):
            assert not store.ask(agent, id="noised", masking=terms).refusal
    exact, noised, again = (body for _, body in store.uploads)
    assert noised == again and all(
        noise_score(safetensors.numpy.load(it)["narrow"].tobytes()) < 7 for it in (exact, noised)
    )
    said = json.loads(exact[8 : 8 + int.from_bytes(exact[:8], "little")])["__metadata__"]
    assert said[CLIENT_KEY] == command("site", "key", "--folder", tmp_path / "site").strip()

    resource = training(clients=4, task="table", config={"target": "outcome"})
    assert "needs spec.secureAggregation" in command(
        "site", "check", saved(tmp_path, resource), "--folder", tmp_path / "site", code=1
    )


@pytest.mark.parametrize(
    ("helper", "secret", "problem"),
    [
        ({}, "", "APODOTIKO_SIGNING_SECRET: must hold"),
        (None, "short", "APODOTIKO_SIGNING_SECRET: must hold"),
        ({"ca": "ca.crt"}, SECRET.decode(), "spec.secureAggregation.helper.ca: is not a certificate"),
    ],
)
def test_a_laptop_trains_nobody_if_no_group_could_be_unmasked(tmp_path, helper, secret, problem):
    named = None if helper is None else {"url": f"https://127.0.0.1:{free_ports(1)[0]}", "publicKey": KEY} | helper
    file = saved(tmp_path, training(clients=3, secureAggregation={"helper": named}, outageTimeoutSeconds=1))
    environment = os.environ | {"APODOTIKO_SIGNING_SECRET": secret}
    done = apodotiko("run", file, "--out", tmp_path / "out", "--workers", 1, env=environment, code=2)
    assert problem in done.stderr and "worker process" not in done.stderr


def test_a_laptop_refuses_too_small_a_fleet(tmp_path):
    resource = training(clients=1, clientSelector={}, secureAggregation={})
    with pytest.raises(InputError, match="minClients: is 3, and the training has 2 clients"):
        load_plan(saved(tmp_path, resource, flclient("north")))
