"""The store and its URLs, against a real MinIO."""

import secrets

import boto3
import pytest

from apodotiko.errors import ConflictError
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.transport.transfer import Transfer
from tests.support.large_objects import *  # noqa: F403
from tests.support.minio import minio_server
from tests.support.processes import ACCESS_KEY, BUCKET, SECRET_KEY
from tests.support.proxies import relaying_proxy, set_proxy_variables

LARGE = bytes(2**26)


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    with minio_server(tmp_path_factory.mktemp("minio")) as url:
        yield url


@pytest.fixture
def s3_endpoint(endpoint):
    return endpoint


@pytest.fixture
def s3_store(endpoint):
    url = f"s3://{BUCKET}/{secrets.token_hex(4)}"
    return lambda at=endpoint: S3Store(url, S3Access(at, None, "us-east-1", ACCESS_KEY, SECRET_KEY))


@pytest.fixture
def store(s3_store):
    return s3_store()


@pytest.mark.parametrize("route", ["direct", "through a proxy"])
def test_a_large_upload_over_an_object_is_refused_and_not_taken_for_an_outage(route, endpoint, store, monkeypatch):
    with relaying_proxy(int(endpoint.rpartition(":")[2])) as proxy:
        set_proxy_variables(monkeypatch, HTTP_PROXY="" if route == "direct" else proxy.url)
        transfer, url = Transfer(patience_seconds=3), store.create_url("update")
        assert [transfer.create(url, lambda file: file.write(LARGE)) for _ in range(2)] == [True, False]
    assert bool(proxy.heads) == (route != "direct")


def test_a_large_checkpoint_that_loses_is_a_conflict(store):
    first = store.replace("checkpoint", b"1", None)
    store.replace("checkpoint", b"2", first)
    for stale in (None, first):
        with pytest.raises(ConflictError):
            store.replace("checkpoint", LARGE, stale)


def test_temporary_credentials_work_for_the_store_and_its_urls(endpoint):
    sts = boto3.client(
        "sts", "us-east-1", endpoint_url=endpoint, aws_access_key_id=ACCESS_KEY, aws_secret_access_key=SECRET_KEY
    )
    given = sts.assume_role(RoleArn="arn:aws:iam::000000000000:role/any", RoleSessionName="test")["Credentials"]
    keys = given["AccessKeyId"], given["SecretAccessKey"]
    access = S3Access(endpoint, None, "us-east-1", *keys, session_token=given["SessionToken"])
    store = S3Store(f"s3://{BUCKET}/temporary", access)
    store.probe()
    assert Transfer().create(store.create_url("update"), lambda file: file.write(b"update"))
    assert Transfer().read(store.read_url("update"), 100) == b"update"
    assert store.keys() == ["update"]
