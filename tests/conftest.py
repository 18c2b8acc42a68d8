import gc
import os
import secrets
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from apodotiko.store.s3 import S3Access, S3Store
from tests.support.processes import ACCESS_KEY, BUCKET, PLUGINS, QUIET, SECRET_KEY, s3_server
from tests.support.warm_starts import fork_servers

os.environ.update(QUIET, PYTHONPATH=os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(PLUGINS)])))
sys.path.append(str(PLUGINS))
gc.set_threshold(20_000)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support.sites", "tests.support.large_objects")
pytest.register_assert_rewrite(
    "tests.support.promise", "tests.support.odd_models", "tests.support.command", "tests.cluster.access"
)


def pytest_addoption(parser):
    parser.addoption("--campaign", action="store_true", help="run the fault tests at full length")
    parser.addoption("--existing-cluster", action="store_true", help="use KUBECONFIG, where the chart is installed")
    parser.addoption("--hospitals", help="UCI's heart disease files, for the tests of sites to train on")
    parser.addoption("--data-dir", help="public data, laid out as docs/benchmarks.md says")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would search all of torch and its kin.


def pytest_unconfigure():
    gc.unfreeze()  # Triton reports whatever is left of it at the exit.


@pytest.fixture(scope="session")
def campaign(request):
    return request.config.getoption("--campaign")


@pytest.fixture(scope="session")
def data_dir(request):
    given = request.config.getoption("--data-dir")
    assert given and Path(given).is_dir(), "these tests need DATA_DIR; docs/benchmarks.md says what goes there"
    return Path(given).resolve()


@pytest.fixture(scope="session")
def s3_endpoint(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as endpoint:
        yield endpoint


@pytest.fixture
def s3_store(s3_endpoint):
    """Opens this test's own prefix, by default straight at the server."""
    url = f"s3://{BUCKET}/{secrets.token_hex(4)}"
    return lambda endpoint=s3_endpoint, **it: S3Store(
        url, S3Access(endpoint, None, "us-east-1", ACCESS_KEY, SECRET_KEY, **it)
    )


@pytest.fixture
def aws_keys(monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)


@pytest.fixture(scope="session")
def warm_start_variables():
    with fork_servers() as variables:
        yield variables


@pytest.fixture
def warm_starts(warm_start_variables, monkeypatch):
    """For a test of what commands and local runs compute. One of signals, limits or imports goes without."""
    for name, value in warm_start_variables.items():
        monkeypatch.setenv(name, value)
