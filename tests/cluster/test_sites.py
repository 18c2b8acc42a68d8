"""Sites and the operator's gateway."""

import base64
import json
import os
import re
import secrets
import signal
from contextlib import ExitStack
from statistics import fmean

import pytest
import trustme
import yaml

from apodotiko import __version__
from apodotiko.engine.records import RoundRecord
from apodotiko_tools.inference.predictor import Predictor
from tests.cluster.access import CHART, SYSTEM, Namespace
from tests.cluster.rig.node import pid_of
from tests.cluster.rig.places import NODE_HOST, NODE_IP, program, run
from tests.support.command import apodotiko
from tests.support.processes import until
from tests.support.resources import flclient
from tests.support.sites import (
    HOSPITALS,
    LOCAL_TRAINING,
    NAMES,
    Network,
    Site,
    Watch,
    assert_came_through,
    go_through_trouble,
    killed,
    resources,
    training_of,
)

INGRESS_PORT, NODE_PORT = 7443, 30443
PRIVATE_ROUNDS = 30


class Cluster:
    def __init__(self, platform, space):
        self._platform, self._space, self.network = platform, space, Network()

    def invite(self, name):
        return apodotiko("gateway", "invite", name, "-n", self._space.name).stdout

    def revoke(self, name):
        apodotiko("gateway", "revoke", name, "-n", self._space.name)

    def crash(self):
        """The pod goes too, so that it is the other replica that the sites must find."""
        leader = self._platform.leader()
        os.kill(pid_of(leader), signal.SIGKILL)
        self._platform.system.kubectl("delete", "pod", leader["metadata"]["name"], "--force")

    def status(self, name):
        return self._space.get("flc", name)["status"].get("site", {})

    def start_ingress_controller(self, root, stack):
        """Traefik reads the chart's Ingress, and checks the gateway's certificate as docs/sites.md tells it to."""
        secret = until(lambda: self._platform.system.all("secrets", "--field-selector=type=kubernetes.io/tls"), "TLS")
        ca = base64.b64decode(secret[0]["data"]["ca.crt"]).decode()
        transport = {"http": {"serversTransports": {"gateway": {"serverName": NODE_HOST, "rootCAs": [ca]}}}}
        (root / "transport.yaml").write_text(json.dumps(transport))
        options = ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
        options += ["--providers.kubernetesIngress", f"--providers.file.filename={root / 'transport.yaml'}"]
        options += [f"--entryPoints.secure.address={NODE_IP}:{INGRESS_PORT}", "--entryPoints.secure.http.tls=true"]
        stack.enter_context(killed([program("traefik"), *options], root / "traefik.log"))


@pytest.fixture
def cluster(platform, space):
    yield Cluster(platform, space)
    platform.system.kubectl("delete", "--ignore-not-found", "secret", "apodotiko-gateway", "own-tls")


class Federation:
    """Four hospitals that have yet to join, a gateway of two replicas behind Traefik, and a namespace for a helper."""

    def __init__(self, platform, root, stack, hospitals):
        self.space, self.other = (Namespace(f"test-{secrets.token_hex(4)}", platform.store_access) for _ in range(2))
        self.cluster, self.root, self.helper_host = Cluster(platform, self.space), root, f"helper.{self.other.name}.svc"
        self._helper = None
        annotations = {"traefik.ingress.kubernetes.io/service.serverstransport": "gateway@file"}
        gateway = {"url": f"https://{NODE_HOST}:{INGRESS_PORT}", "ingress": {"enabled": True}}
        gateway |= {"service": {"annotations": annotations}}
        stack.callback(platform.system.kubectl, "delete", "--ignore-not-found", "secret", "apodotiko-gateway")
        stack.enter_context(platform.configured(replicas=2, gateway=gateway, allowedHosts=[f"{self.helper_host}:8080"]))
        for namespace in (self.space, self.other):
            stack.callback(namespace.create().remove)
        self.space.apply(*resources()[:-1], flclient(HOSPITALS[-1], site={}))
        self.cluster.start_ingress_controller(root, stack)
        hosts = f"{NODE_IP} {NODE_HOST}"
        self.sites = [Site(name, root, self.cluster.network, stack, hospitals, hosts) for name in HOSPITALS]

    def connect_all(self):
        for site in self.sites:
            if not (site.agent and site.status()["state"] == "connected"):
                if site.agent:
                    site.kill()
                site.join(self.cluster.invite(site.name))
                site.start()

    def helper(self):
        """Its `spec.secureAggregation.helper`. Another party runs it, from the chart."""
        if self._helper is None:
            other, authority = self.other, trustme.CA()
            certificate = authority.issue_cert(self.helper_host)
            pems = {"tls.crt": certificate.cert_chain_pems[0], "tls.key": certificate.private_key_pem}
            other.secret("tls", {name: pem.bytes().decode() for name, pem in pems.items()})
            other.volume("helper")
            roster = {site.name: site.apodotiko("key").stdout.strip() for site in self.sites}
            values, chart = json.dumps({"roster": roster, "tlsSecretName": "tls"}), CHART.with_name("apodotiko-helper")
            run("helm", "install", "helper", chart, "-n", other.name, "-f", "-", input=values)
            other.kubectl("rollout", "status", "deployment/helper", "--timeout=120s")
            key = re.search(r"public key is (\S+)", other.kubectl("logs", "deployment/helper").stdout)[1]
            ca = authority.cert_pem.bytes().decode()
            self._helper = {"url": f"https://{self.helper_host}:8080", "publicKey": key, "ca": ca}
        return self._helper

    def train(self, name, **spec):
        self.space.apply(training_of(name, clientSelector={}, **spec))

    def finish(self, name):
        """A dozen trainers may have to start, on two cores."""
        self.space.await_status(name, lambda status: status.get("phase") == "Succeeded", seconds=500)
        return self.space.finish(name)

    def accuracy(self, name):
        """Of the published model, on all the hospitals' rows."""
        model, rows = self.root / f"{name}.safetensors", self.root / "pooled.csv"
        self.space.store(name).download("model.safetensors", model)
        tables = [(site.root / "data" / "patients.csv").read_text().splitlines() for site in self.sites]
        rows.write_text("\n".join([tables[0][0], *(row for table in tables for row in table[1:])]))
        predictions = Predictor(model).predict(rows, print)
        answers = predictions.columns[predictions.titles.index("prediction")]
        truths = [row.rpartition(",")[2] for table in tables for row in table[1:]]
        return fmean(answer == truth for answer, truth in zip(answers, truths, strict=True))


@pytest.fixture(scope="class")
def shared(platform, tmp_path_factory, request):
    with ExitStack() as stack:
        yield Federation(platform, tmp_path_factory.mktemp("sites"), stack, request.config.getoption("--hospitals"))


@pytest.fixture
def federation(shared, request):
    failed_before = request.session.testsfailed
    yield shared
    if request.session.testsfailed > failed_before:
        print(shared.space.describe(), *(it.log.read_text()[-1500:] for it in shared.sites if it.agent))
    shared.space.kubectl("delete", "ft", "--all", "--wait=false")


@pytest.mark.timeout(900)
class TestHospitals:
    """They share one set-up, and the sites' warm trainers. Each can also run alone."""

    def test_three_train_through_every_kind_of_trouble(self, federation):
        space, cluster, sites = federation.space, federation.cluster, federation.sites[:3]
        space.apply(resources()[-1])
        space.await_status("heart", lambda status: "storeUrl" in status)
        watch = Watch(space.store("heart"), sites, (federation.root / "traefik.log").read_text)
        revoked_from_id = go_through_trouble(cluster, sites, watch)
        assert_came_through(*space.finish("heart", maxRounds=1), sites, revoked_from_id)

        statuses = [cluster.status(name) for name in NAMES]
        assert [it["connected"] for it in statuses] == [True, True, False]
        assert all((it["version"], it["device"]) == (__version__, "cpu") and it["lastSeen"] for it in statuses)
        assert space.get("flc", NAMES[0])["status"]["invocations"], "the training's figures stand beside the gateway's"
        space.apply(resources()[0])
        assert "publicKey" in space.get("flc", NAMES[0])["spec"]["site"]

    def test_four_train_on_their_first_policies_budget_and_then_have_none_left(self, federation):
        space, spec = (
            federation.space,
            {"privacy": {"epsilon": 8}, "localTraining": {}, "stop": {"maxRounds": PRIVATE_ROUNDS}},
        )
        federation.connect_all()
        federation.train("private", **spec)
        state, _ = federation.finish("private")
        assert (state.rounds, state.totals.failures) == (PRIVATE_ROUNDS, 0)
        assert all(client.was_folded for client in state.clients.values())
        spent = [json.loads(site.apodotiko("budget", "-o", "json").stdout)["epsilon"] for site in federation.sites]
        assert all(4 < epsilon <= 8 for epsilon in spent)
        accuracy = federation.accuracy("private")
        print(f"on the budget: accuracy {accuracy:.3f} in {state.seconds:.0f} s, epsilon {spent}")
        assert accuracy > 0.65

        federation.train("again", **spec)
        declined = space.await_status("again", lambda status: len(status.get("declinedBy", ())) == 4)["declinedBy"]
        assert all(it["message"].startswith("policy.privacy.totalEpsilon") for it in declined)

    def test_four_train_by_approval_under_masks(self, federation):
        space, (*others, last) = federation.space, federation.sites
        federation.connect_all()
        secure = {"minClients": 4, "helper": federation.helper()}
        federation.train("masked", secureAggregation=secure, stop={"maxRounds": 5}, **LOCAL_TRAINING)
        space.await_status("masked", lambda status: status.get("awaitingApproval") == sorted(HOSPITALS))
        for site in others:
            assert site.approve("masked")["proposal"]["masks"]["helper_key"] == federation.helper()["publicKey"]
        space.await_status("masked", lambda status: status.get("awaitingApproval") == [last.name])
        assert f"yet to approve the study: {last.name};" in space.await_stall("masked", "AwaitingApproval")
        assert space.get("flc", last.name)["status"]["message"].startswith("awaits approval")
        last.approve("masked")
        state, records = federation.finish("masked")
        assert state.totals.failures == 0
        rounds = [it for it in records if isinstance(it, RoundRecord)]
        assert [{update.client for update in it.updates} for it in rounds] == [set(HOSPITALS)] * 5
        assert federation.other.kubectl("logs", "deployment/helper").stdout.count("unmasked a group") >= 5
        accuracy = federation.accuracy("masked")
        print(f"under masks: accuracy {accuracy:.3f} in {state.seconds:.0f} s;", space.status("masked")["metrics"])
        assert accuracy > 0.72

    @pytest.mark.full
    def test_a_masked_training_outlasts_its_helper(self, federation):
        space, other = federation.space, federation.other
        federation.connect_all()
        federation.train("patient", secureAggregation={"helper": federation.helper()}, stop={"maxRounds": 100_000})
        for site in federation.sites:
            site.approve("patient")
        space.await_rounds("patient", more=2)
        other.kubectl("scale", "deployment/helper", "--replicas=0")
        assert federation.helper_host in space.await_stall("patient", "HelperUnavailable")
        other.kubectl("scale", "deployment/helper", "--replicas=1")  # It comes back with the key that was approved.
        space.await_rounds("patient", more=5)
        space.await_all_counted("patient")
        assert space.finish("patient", maxRounds=1)[0].totals.failures == 0


@pytest.mark.full
def test_a_gateway_serves_its_own_certificate_and_renews_it(platform, space, cluster, tmp_path):
    def serve(certificate):
        parts = {"tls.crt": certificate.cert_chain_pems[0], "tls.key": certificate.private_key_pem}
        pems = parts | {"ca.crt": authority.cert_pem}
        platform.system.secret("own-tls", {key: pem.bytes().decode() for key, pem in pems.items()})

    authority = trustme.CA()
    space.apply(flclient("pod"), *resources())
    assert "gateway.url" in space.await_stall("heart", "NoGateway")
    assert "is not a site" in apodotiko("gateway", "invite", "pod", "-n", space.name, code=2).stderr
    gateway = {"url": f"https://{NODE_IP}:{NODE_PORT}", "tlsSecretName": "own-tls"}
    with (
        platform.configured(gateway=gateway | {"service": {"type": "NodePort", "nodePort": NODE_PORT}}),
        ExitStack() as stack,
    ):
        until(lambda: f"{SYSTEM} has no Secret own-tls" in str(space.status("heart")), "the cause in status")
        serve(authority.issue_cert("elsewhere.test"))
        site, invitation = Site(NAMES[0], tmp_path, cluster.network, stack, None), cluster.invite(NAMES[0])
        until(lambda: "mismatch" in site.join(invitation).stdout, "the wrong certificate to be served")
        policy = yaml.safe_load((site.folder / "policy.yaml").read_text())
        (site.folder / "policy.yaml").write_text(yaml.safe_dump(policy | {"stores": []}))
        site.start()
        serve(authority.issue_cert(NODE_IP))
        until(lambda: "policy.stores" in cluster.status(site.name).get("lastRefusal", ""), "its refusal in status")
        space.kubectl("delete", "ft", "heart")
        assert cluster.status(site.name)["connected"]
