import secrets

import pytest

from apodotiko.store.s3 import S3Access, S3Store
from tests.support.processes import ACCESS_KEY, BUCKET, SECRET_KEY, s3_server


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
