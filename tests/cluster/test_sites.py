"""Sites and the operator's gateway."""

import base64
import json
import math
import os
import re
import signal
from contextlib import ExitStack
from functools import partial

import pytest
import trustme
import yaml

from apodotiko import __version__
from apodotiko.engine.records import RoundRecord
from tests.cluster.access import CHART, SYSTEM
from tests.cluster.rig.node import pid_of
from tests.cluster.rig.places import NODE_HOST, NODE_IP, S3_ENDPOINT, program, run
from tests.support.command import apodotiko
from tests.support.processes import succeeds, until
from tests.support.resources import flclient
from tests.support.sites import NAMES, Network, Site, Watch, assert_came_through, go_through_trouble, killed, resources

INGRESS_PORT, NODE_PORT = 7443, 30443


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


def test_three_sites_train_against_the_operator_through_every_kind_of_trouble(
    platform, space, cluster, tmp_path, request
):
    annotations = {"traefik.ingress.kubernetes.io/service.serverstransport": "gateway@file"}
    gateway = {"url": f"https://{NODE_HOST}:{INGRESS_PORT}", "ingress": {"enabled": True}}
    with (
        platform.configured(replicas=2, gateway=gateway | {"service": {"annotations": annotations}}),
        ExitStack() as stack,
    ):
        space.apply(*resources())
        cluster.start_ingress_controller(tmp_path, stack)
        hospitals, hosts = request.config.getoption("--hospitals"), f"{NODE_IP} {NODE_HOST}"
        sites = [Site(name, tmp_path, cluster.network, stack, hospitals, [S3_ENDPOINT], hosts) for name in NAMES]
        space.await_status("heart", lambda status: "storeUrl" in status)
        watch = Watch(space.store("heart"), sites, (tmp_path / "traefik.log").read_text)
        revoked_from_id = go_through_trouble(cluster, sites, watch)
        assert_came_through(*space.finish("heart", maxRounds=1), sites, revoked_from_id)

        statuses = [cluster.status(name) for name in NAMES]
        assert [it["connected"] for it in statuses] == [True, True, False]
        assert all((it["version"], it["device"]) == (__version__, "cpu") and it["lastSeen"] for it in statuses)
        assert space.get("flc", NAMES[0])["status"]["invocations"], "the training's figures stand beside the gateway's"
        space.apply(*resources()[:2])
        assert all("publicKey" in space.get("flc", name)["spec"]["site"] for name in NAMES[:2])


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
        until(lambda: "mismatch" in site.join(invitation, code=1).stderr, "the wrong certificate to be served")
        serve(authority.issue_cert(NODE_IP))
        until(lambda: succeeds(lambda: site.join(invitation)), "the renewed certificate to be served", every=3)
        site.start()
        # Its policy lists no store.
        until(lambda: "policy.stores" in cluster.status(site.name).get("lastRefusal", ""), "its refusal in status")
        space.kubectl("delete", "ft", "heart")
        assert cluster.status(site.name)["connected"]


@pytest.mark.full
def test_sites_train_under_masks_with_a_helper_in_another_namespace(platform, space, cluster, namespaces, tmp_path):
    def scale_helper(replicas):
        other.kubectl("scale", "deployment/helper", f"--replicas={replicas}")

    other = namespaces()
    other.volume("helper")
    host = f"helper.{other.name}.svc:8080"
    gateway = {"url": f"https://{NODE_IP}:{NODE_PORT}", "service": {"type": "NodePort", "nodePort": NODE_PORT}}
    with platform.configured(gateway=gateway, allowedHosts=[host]), ExitStack() as stack:
        sites = [Site(name, tmp_path, cluster.network, stack, None, [S3_ENDPOINT]) for name in NAMES]
        values = json.dumps({"roster": {site.name: site.apodotiko("key").stdout.strip() for site in sites}})
        run("helm", "install", "helper", CHART.with_name("apodotiko-helper"), "-n", other.name, "-f", "-", input=values)
        other.kubectl("rollout", "status", "deployment/helper", "--timeout=120s")
        key = re.search(r"public key is (\S+)", other.kubectl("logs", "deployment/helper").stdout)[1]

        *clients, training = resources()
        training["spec"]["secureAggregation"] = {"helper": {"url": f"http://{host}", "publicKey": key}}
        space.apply(*clients, training)
        space.await_status("heart", lambda status: "storeUrl" in status)
        for site in sites:
            policy = yaml.safe_load((site.folder / "policy.yaml").read_text())
            (site.folder / "policy.yaml").write_text(yaml.safe_dump(policy | {"secureAggregation": {"helperKey": key}}))
            join = partial(site.join, cluster.invite(site.name))
            until(partial(succeeds, join), "the gateway's port to answer", every=3)
            site.start()
        space.await_rounds("heart", more=5)

        scale_helper(0)
        assert host in space.await_stall("heart", "HelperUnavailable")
        scale_helper(1)  # It comes back with the key that the sites have pinned.
        space.await_rounds("heart", more=5)
        state, records = space.finish("heart", maxRounds=1)
        assert_came_through(state, records, sites, revoked_from_id=math.inf)
        rounds = [it for it in records if isinstance(it, RoundRecord)]
        assert all({update.client for update in it.updates} == set(NAMES) for it in rounds)
        assert "unmasked a group" in other.kubectl("logs", "deployment/helper").stdout
