import os
import secrets

import pytest

from apodotiko.store.s3 import S3Access
from tests.cluster.access import KEYS, Namespace, Platform
from tests.cluster.rig.control_plane import Rig
from tests.support.servers import StoreGate, http_server


@pytest.fixture(scope="session")
def platform():
    rig = Rig()
    dead = [name for name in rig.facts["processes"] if not rig.process(name)]
    assert not dead, f"these parts of the test cluster are not running: {dead}"
    os.environ["KUBECONFIG"] = str(rig.kubeconfig)
    installed = Platform(rig)
    installed.install()
    return installed


@pytest.fixture
def namespaces(request):
    if request.config.getoption("--existing-cluster"):
        # Credentials come from the environment, as they do for any S3 tool.
        access = S3Access(os.environ.get("S3_ENDPOINT"))
    else:
        access = request.getfixturevalue("platform").store_access
    made = []

    def make():
        made.append(Namespace(f"test-{secrets.token_hex(4)}", access).create())
        return made[-1]

    yield make
    for namespace in made:
        namespace.kubectl("delete", "ft", "--all", "--wait=false", check=False)
        namespace.kubectl("delete", "namespace", namespace.name, "--wait=false")


@pytest.fixture
def space(namespaces):
    return namespaces()


@pytest.fixture
def knative_settings(platform):
    """Sets one of Knative's ConfigMaps for this test."""
    serving = Namespace("knative-serving")
    yield lambda name, data: serving.apply(
        {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}
    )
    serving.kubectl("delete", "configmaps", "--all")


@pytest.fixture
def gate(platform, space):
    """A training's own store, reached through something that the test can break. `.spec` is its `spec.store`."""
    made = StoreGate(platform.rig.s3_endpoint)
    space.secret("own-store", KEYS)
    with http_server(made, platform.allowed_ports[0]) as server:
        made.spec = {"url": "s3://models/own", "endpoint": server.url, "secretName": "own-store"}
        yield made
