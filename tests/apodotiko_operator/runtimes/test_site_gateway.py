"""What the gateway writes into a site's status."""

import asyncio
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from apodotiko.gateway import exchange
from apodotiko.gateway.protocol import POLL_SECONDS, Poll
from apodotiko.transport.versions import MESSAGE_VERSION
from apodotiko_operator.runtimes import site_gateway
from apodotiko_operator.settings import GatewaySettings, PlatformStore
from tests.support.resources import flclient
from tests.support.shared_cluster import now
from tests.support.tenants import in_virtual_time, started

KEY = "A" * 43 + "="


@in_virtual_time
async def test_a_site_that_is_connected_and_idle_costs_no_write(monkeypatch):
    monkeypatch.setattr(exchange, "time", SimpleNamespace(monotonic=now, time=now))
    monkeypatch.setattr(site_gateway, "listening_socket", lambda *_: nullcontext())
    monkeypatch.setattr(site_gateway.Gateway, "serving", lambda *_: nullcontext())
    tenant = started()
    tenant.cluster.create("flclients", flclient("s") | {"spec": {"site": {"publicKey": KEY}}})
    await asyncio.sleep(5)
    settings = GatewaySettings(url="https://gateway.test", name="release", secretName="tls", makesSecret=True)
    gateway = site_gateway.ClusterGateway(settings, POLL_SECONDS, tenant.context.kube, tenant.context.view)
    proof = SimpleNamespace(site="ns/s", public_key=KEY, release="1", message_version=MESSAGE_VERSION)
    gateway.exchange.open_session(proof, 0)

    async def writes_after_polls(count):
        for _ in range(count):
            await gateway.exchange.poll("ns/s", Poll.model_construct(holding=[], is_open=True))
        return tenant.cluster.writes["flclients"]

    serving = asyncio.create_task(gateway.run("ns", "operator"))
    assert await writes_after_polls(1) == await writes_after_polls(10)
    assert tenant.get("s", "flclients")["status"]["site"]["connected"]
    assert not serving.done()


@pytest.mark.parametrize(
    ("store", "url"),
    [
        ({"url": "s3://models/all/", "endpoint": "http://inner:9000"}, "http://inner:9000/models/all"),
        (
            {"url": "s3://models", "endpoint": "http://inner", "publicEndpoint": "https://s3.test"},
            "https://s3.test/models",
        ),
        ({"url": "s3://models/all", "region": "eu-west-1"}, "https://models.s3.eu-west-1.amazonaws.com/all"),
        ({}, None),
    ],
)
def test_an_invitation_names_the_store_as_signed_urls_do(store, url):
    assert PlatformStore(**store).public_url() == url
