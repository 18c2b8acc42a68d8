"""What AWS, MinIO and proxies do that SeaweedFS does not, played by small servers."""

import base64
import hashlib
import json
import socket
import sys
import time

import boto3
import pytest
import trustme

from apodotiko.errors import ConflictError, StoreError
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.transport.transfer import Transfer
from tests.support.proxies import relaying_proxy, set_proxy_variables
from tests.support.servers import StoreGate, forward, http_server
from tests.support.wire import raw_server

LARGE = 2**25  # More than the sockets' buffers hold.


def store_at(endpoint, **access):
    return S3Store("s3://bucket", S3Access(endpoint, None, "us-east-1", "key", "secret", **access))


def upload(url, size=LARGE, patience_seconds=5):
    return Transfer(patience_seconds=patience_seconds).create(url, lambda file: file.write(bytes(size)))


def answer(peer, status):
    peer.sendall(b"HTTP/1.1 %d Status\r\nContent-Length: 0\r\n\r\n" % status)


def error(status, code, message=""):
    return status, {}, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


def content(*_):
    return 200, {"ETag": '"1"'}, b"content"


@pytest.mark.parametrize("status", [412, 304])
def test_a_refusal_that_comes_before_the_body_is_read_is_heard(status):
    with raw_server(lambda peer, _: answer(peer, status)) as server:
        assert upload(server.url, patience_seconds=0) is False


def test_a_gateway_that_turns_an_early_refusal_into_502_is_asked_first_and_gets_no_body():
    bodies = []

    def gateway(peer, head):
        answer(peer, 412 if b"Expect: 100-continue" in head else 502)
        bodies.append(peer.recv(1))

    with raw_server(gateway) as server:
        assert upload(server.url) is False
    assert [b"Expect" in head for head in server.heads] == [False, True]
    assert bodies.count(b"\0") == 1


@pytest.mark.parametrize("expect", ["honoured", "ignored", "refused"])
def test_a_retried_upload_arrives_whole_however_expect_is_treated(expect):
    bodies = []

    def serve(peer, head):
        if len(server.heads) == 1:
            return answer(peer, 409)
        if b"Expect" in head and expect == "refused":
            return answer(peer, 417)
        if expect == "honoured":
            peer.sendall(b"HTTP/1.1 100 Continue\r\nVia: a proxy\r\n\r\n")
        bodies.append(peer.recv(100_000, socket.MSG_WAITALL))
        return answer(peer, 200)

    with raw_server(serve) as server:
        assert upload(server.url, 100_000)
    assert bodies == [bytes(100_000)]


def test_success_is_not_believed_before_the_body_was_sent():
    with raw_server(lambda peer, _: answer(peer, 200)) as server, pytest.raises(StoreError, match="before the upload"):
        upload(server.url, patience_seconds=0.2)


def test_a_transfer_that_outlasts_its_patience_still_gets_a_second_try():
    def break_off_late(*_):
        return content() if len(server.seen) > 1 else time.sleep(0.4)

    with http_server(break_off_late) as server:
        assert Transfer(patience_seconds=0.3).read(server.url, 100) == b"content"


@pytest.mark.parametrize("status", [304, 409])
def test_other_answers_to_a_lost_condition_are_conflicts_too(status, s3_store, s3_endpoint):
    s3_store().write("checkpoint", b"a rival's")

    def translate(request, body):
        reply = forward(s3_endpoint, request, body)
        return (status, {}, b"") if reply[0] == 412 else reply

    with http_server(translate) as server:
        s3_store(server.url).probe()
        with pytest.raises(ConflictError):
            s3_store(server.url).replace("checkpoint", b"mine", None)


def test_409_without_a_rival_asks_for_another_try(s3_store, s3_endpoint):
    gate, version = StoreGate(s3_endpoint), s3_store().replace("old", b"1", None)
    gate.fault = lambda request: 409 if request.command == "PUT" else None
    with http_server(gate) as server:
        store = s3_store(server.url)
        for key, expected in (("new", None), ("old", version)):
            with pytest.raises(StoreError, match="asked for another try"):
                store.replace(key, b"2", expected)
        with pytest.raises(StoreError, match="answered 409"):
            store.write("records/1", b"")


def test_deleting_many_objects_sends_the_md5_that_older_minio_demands(s3_store, s3_endpoint):
    def older_minio(request, body):
        if request.headers["Content-MD5"] != base64.b64encode(hashlib.md5(body).digest()).decode():
            return error(400, "MissingContentMD5")
        return forward(s3_endpoint, request, body)

    s3_store().write("update", b"")
    with http_server(older_minio) as server:
        s3_store(server.url).delete(["update"])
    assert s3_store().keys() == []


@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "AWS_CA_BUNDLE"])
def test_a_private_authority_is_trusted_besides_the_usual_ones(variable, tmp_path, monkeypatch):
    usual, private, stranger = trustme.CA(), trustme.CA(), trustme.CA()
    usual.cert_pem.write_to_path(tmp_path / "roots.pem")
    monkeypatch.setenv(variable, str(tmp_path / "roots.pem"))

    def read_from(authority):
        with http_server(content, certificate=authority.issue_cert("127.0.0.1")) as server:
            return store_at(server.url, ca=private.cert_pem.bytes().decode()).read("key")[0]

    assert read_from(usual) == read_from(private) == b"content"
    with pytest.raises(StoreError, match="is not trusted"):
        read_from(stranger)


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(("no_proxy", "proxied"), [("10.0.0.0/8,127.0.0.0/8", 0), ("10.0.0.0/8,0.1", 3)])
def test_the_store_and_its_urls_follow_the_proxy_variables(scheme, no_proxy, proxied, monkeypatch):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1") if scheme == "https" else None
    with http_server(content, certificate=certificate) as server, relaying_proxy(server.server_port) as proxy:
        variables = {f"{scheme.upper()}_PROXY": proxy.url.replace("//", "//user:p%40ss@"), "NO_PROXY": no_proxy}
        set_proxy_variables(monkeypatch, **variables)
        store = store_at(server.url, ca=authority.cert_pem.bytes().decode())
        assert store.read("key")[0] == Transfer(store.ca).read(store.read_url("key"), 100) == b"content"
        assert Transfer(store.ca).create(store.create_url("key"), lambda file: file.write(b"update"))
    assert [base64.b64encode(b"user:p@ss") in head for head in proxy.heads] == [True] * proxied
    assert len(server.seen) == 3


DEAD_TOKENS = [error(400, "ExpiredToken"), error(403, "InvalidAccessKeyId")]  # AWS's answer, and MinIO's.


@pytest.mark.parametrize("refusal", DEAD_TOKENS)
def test_expired_temporary_credentials_are_named(refusal):
    with http_server(lambda *_: refusal) as server:
        store = store_at(server.url, session_token="SECRET")
        for action in (lambda: store.read("key"), lambda: Transfer().read(store.read_url("key"), 100)):
            with pytest.raises(StoreError, match=r"temporary .* expired") as caught:
                action()
            assert "SECRET" not in str(caught.value)
    assert sum("?" in path for _, path in server.seen) == 1, "a URL that nobody renews is not tried again"


@pytest.mark.parametrize("refusal", [*DEAD_TOKENS, error(403, "AccessDenied", "Request has expired")])
def test_a_transfer_waits_for_its_expired_url_to_be_renewed(refusal):
    def link():
        return f"{server.url}/key?X-Amz-Security-Token={'new' if server.seen else 'old'}"

    with http_server(lambda request, _: content() if request.path.endswith("new") else refusal) as server:
        assert Transfer().read(link, 100) == b"content"
        server.seen.clear()
        assert upload(link, 10)


def test_a_provider_that_gives_expired_credentials_is_the_stores_fault(tmp_path, monkeypatch):
    expired = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b", "Expiration": "2020-01-01T00:00:00Z"}
    (tmp_path / "provider.py").write_text(f"print({json.dumps(expired)!r})")
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {sys.executable} {tmp_path}/provider.py")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
    monkeypatch.setattr("apodotiko.store.s3._session", boto3.Session)
    with http_server(content) as server, pytest.raises(StoreError, match="could not be renewed"):
        S3Store("s3://bucket", S3Access(server.url)).read_url("key")
