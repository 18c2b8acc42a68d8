import os
import secrets
import subprocess

import pytest

from apodotiko.store.s3 import S3Access, S3Store
from tests.support.processes import ACCESS_KEY, BUCKET, SECRET_KEY, await_bucket, free_ports, s3_command


@pytest.fixture(scope="session")
def s3_endpoint(tmp_path_factory):
    (port,) = free_ports(1)
    command, variables = s3_command(tmp_path_factory.mktemp("s3"), port)
    with subprocess.Popen(
        command, env=os.environ | variables, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as server:
        try:
            await_bucket(f"http://127.0.0.1:{port}")
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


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
