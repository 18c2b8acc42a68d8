"""The stores and presigned URLs, against a real S3 server."""

import http.client
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import torch
from safetensors.torch import load

from apodotiko.algorithms.plan import FoldPlan
from apodotiko.errors import ConflictError, InputError, MissingObjectError, StoreError
from apodotiko.reductions.interface import Part
from apodotiko.store.folder import FolderStore
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.model.weights import arrays_of
from tests.support.servers import StoreGate, forward, http_server


def put(url, content, transfer=None):
    return (transfer or Transfer(files=True)).create(url, lambda file: file.write(content))


def status_of(method, url, headers=None):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    connection.request(method, f"{parts.path}?{parts.query}", b"changed" if method == "PUT" else None, headers or {})
    with connection.getresponse() as response:
        return response.status


@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_both_stores_keep_the_same_contract(kind, tmp_path, s3_store):
    store = s3_store() if kind == "s3" else FolderStore(tmp_path / "a folder")
    store.probe()
    first = store.replace("checkpoint", b"1", None)
    second = store.replace("checkpoint", b"2", first)
    for stale in (None, first):
        with pytest.raises(ConflictError):
            store.replace("checkpoint", b"3", stale)
    assert store.read("checkpoint") == (b"2", second)
    assert abs(store.written_at("checkpoint") - datetime.now(UTC)) < timedelta(minutes=1)

    assert [put(store.create_url("updates/1"), content) for content in (b"first", b"second")] == [True, False]
    assert Transfer(files=True).read(store.read_url("updates/1"), 100) == b"first"
    assert (store.keys(), store.keys("updates/")) == (["checkpoint", "updates/1"], ["updates/1"])
    store.delete(["updates/1", "absent"])
    with pytest.raises(MissingObjectError):
        store.read("updates/1")


def test_more_keys_than_one_page(s3_store):
    store, keys = s3_store(), [f"{number:04}" for number in range(1005)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda key: store.write(key, b""), keys))
    assert store.keys() == keys
    store.delete(keys)
    assert store.keys() == []


def test_a_clients_urls_read_the_model_and_write_its_update_once_and_nothing_else(s3_store):
    store, once = s3_store(), {"If-None-Match": "*"}
    store.write("models/1", b"model")
    store.write("updates/3", b"another's")
    model, update = store.read_url("models/1"), store.create_url("updates/2")
    assert put(update, b"accepted")
    assert status_of("PUT", update, once) == 412
    refused = [
        ("PUT", update),
        ("DELETE", update, once),
        ("PUT", model),
        ("PUT", update.replace("updates/2", "updates/4"), once),
        ("GET", model.replace("models/1", "updates/3")),
        ("GET", model.partition("?")[0]),
    ]
    assert all(status_of(*attempt) in (400, 403) for attempt in refused)
    assert [store.read(key)[0] for key in store.keys()] == [b"model", b"accepted", b"another's"]


def test_an_expired_url_is_the_stores_fault_and_is_not_quoted(s3_store):
    url = s3_store(url_seconds=1).create_url("late")
    time.sleep(2.1)
    with pytest.raises(StoreError, match=r"answered 403 \(the URL has expired") as caught:
        put(url, b"")
    assert "Signature" not in str(caught.value)


def test_a_write_whose_answer_was_lost_is_not_taken_for_a_rivals(s3_store, s3_endpoint):
    def lose_the_first_answer(request, body):
        reply = forward(s3_endpoint, request, body)
        return reply if len(server.seen) > 1 else None

    with http_server(lose_the_first_answer) as server:
        assert s3_store(server.url).replace("checkpoint", b"mine", None) == s3_store().read("checkpoint")[1]
    assert [method for method, _ in server.seen] == ["PUT", "PUT", "GET"]


def test_a_store_that_ignores_conditions_is_refused():
    with (
        http_server(lambda *_: (200, {"ETag": '"1"'}, b"")) as server,
        pytest.raises(StoreError, match="ignores conditional"),
    ):
        S3Store("s3://bucket", S3Access(server.url, None, "us-east-1", "key", "secret")).probe()


def test_transfers_outlast_errors_and_broken_connections(s3_store, s3_endpoint):
    gate, faults = StoreGate(s3_endpoint), iter([500, "hang up", None, 503, None])
    gate.fault = lambda request: next(faults)
    with http_server(gate) as server:
        store = s3_store(server.url)
        assert put(store.create_url("update"), b"whole")
        assert Transfer().read(store.read_url("update"), 100) == b"whole"


def test_transfers_follow_no_redirect_read_no_file_and_take_no_more_than_the_limit(tmp_path):
    with http_server(lambda *_: (200, {"Content-Length": 2**40}, b"")) as target:
        with (
            http_server(lambda *_: (302, {"Location": target.url}, b"")) as server,
            pytest.raises(StoreError, match="redirect"),
        ):
            Transfer().read(server.url, 100)
        assert not target.seen
        with pytest.raises(InputError, match="the most is 687194767360"), Transfer().fetched(target.url):
            pass
    with pytest.raises(InputError, match="'file' is not allowed"):
        Transfer().read(tmp_path.as_uri(), 100)


def test_a_fold_from_s3_reads_ahead_without_mixing_blocks(s3_store, monkeypatch):
    monkeypatch.setattr("apodotiko.reductions.blocks._REMOTE_STRETCH", 64)
    torch.manual_seed(0)
    store, updates = s3_store(), [{"a": torch.randn(5000), "b": torch.randn(3, 7)} for _ in range(4)]
    updates[3]["a"][4000] = torch.nan
    for number, update in enumerate(updates):
        Transfer().create(store.create_url(str(number)), arrays_of(update).write)
    parts = [Part(number, store.read_url(str(number)), 1) for number in range(4)]
    outcome = run_fold(FoldPlan(parts, store.read_url("0"), store.create_url("model"), store.create_url("outcome")))
    assert outcome.rejected == {3: "a holds NaN or infinity"}
    mean = {name: sum(update[name] for update in updates[:3]) / 3 for name in "ab"}
    torch.testing.assert_close(load(store.read("model")[0]), mean)


def test_a_download_that_would_fill_the_disk_is_refused_before_it_begins(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2**20))
    with (
        http_server(lambda *_: (200, {"Content-Length": 2**30}, b"")) as server,
        pytest.raises(InputError, match=r"model is 1024 MiB, and .* has 1 free"),
    ):
        Transfer().read(f"{server.url}/model", 2**31)
