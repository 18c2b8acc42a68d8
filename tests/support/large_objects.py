"""What every S3 server must do for objects that move in parts. A module imports these tests, and gives the fixtures."""

import hashlib

import numpy as np
import pytest

from apodotiko.errors import StoreError
from apodotiko.transport.parts import part_count
from apodotiko.transport.tensors import Header, Slot
from apodotiko.transport.transfer import Transfer
from tests.support.links import bad_link

MIB = 2**20
SIZE = 70 * MIB
MARKER = "uploads/1-update.json"


def large_file(seed=0, size=SIZE):
    values = np.random.default_rng(seed).random(size // 4, np.float32)
    return lambda file: Header([Slot("w", "F32", values.shape)], {}).write(file, lambda it: it.write(values.data))


def digest_of(write, tmp_path):
    with (tmp_path / "expected").open("wb") as file:
        write(file)
    return hashlib.sha256((tmp_path / "expected").read_bytes()).digest()


def url_in_parts(store, marker=MARKER):
    return store.create_url_in_parts("update", marker, part_count(SIZE))


def open_uploads(store):
    return store._s3.list_multipart_uploads(Bucket=store._bucket, Prefix=store._prefix + "update").get("Uploads", [])


def test_an_upload_and_a_download_go_on_where_they_broke(s3_store, s3_endpoint, tmp_path):
    write, direct = large_file(), s3_store()
    url_in_parts(direct)
    with bad_link(s3_endpoint, drop_bytes=30 * MIB) as link:
        store = s3_store(link.url)
        assert Transfer().create(url_in_parts(store), write)
        assert link.drops >= 2 and link.most_open > 1 and link.up < SIZE + (4 + link.drops) * 8 * MIB
        link.most_open, drops = 0, link.drops
        store.download("update", tmp_path / "copy")
        assert link.drops >= drops + 2 and link.most_open > 1 and link.down < 1.5 * SIZE
    assert hashlib.sha256((tmp_path / "copy").read_bytes()).digest() == digest_of(write, tmp_path)


def test_a_byte_that_changes_on_the_way_is_found_and_sent_again(s3_store, s3_endpoint, tmp_path):
    write = large_file()
    with bad_link(s3_endpoint) as link:
        store, link.flips_at = s3_store(link.url), 20 * MIB
        assert Transfer().create(url_in_parts(store), write)
        assert link.flips_at is None and SIZE + 8 * MIB <= link.up < SIZE + 9 * MIB
        link.flips_at = link.up + 20 * MIB
        with Transfer().fetched(store.read_url("update")) as path:
            assert link.flips_at is None and hashlib.sha256(path.read_bytes()).digest() == digest_of(write, tmp_path)
    store, content = s3_store(), (tmp_path / "expected").read_bytes()
    store.write("spoilt", content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(StoreError, match="spoilt is damaged: it does not match its checksum"):
        store.download("spoilt", tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_an_object_in_parts_is_written_once(s3_store, tmp_path, monkeypatch):
    first, again, other = (
        url_in_parts(s3_store()),
        url_in_parts(s3_store()),
        url_in_parts(s3_store(), "uploads/2-.json"),
    )
    assert len(open_uploads(s3_store())) == 2, "a restarted coordinator did not find its upload"
    assert [Transfer().create(url, large_file(seed)) for seed, url in enumerate((first, again))] == [True, False]
    monkeypatch.setattr("apodotiko.transport.upload.Upload._exists", lambda *_: False)  # As if the two had raced.
    assert not Transfer().create(other, large_file(2))
    assert hashlib.sha256(s3_store().read("update")[0]).digest() == digest_of(large_file(0), tmp_path)


def test_deleting_its_marker_gives_an_upload_up_and_a_plain_one_still_works(s3_store):
    url = url_in_parts(s3_store())
    s3_store().delete([MARKER])
    assert not open_uploads(s3_store()) and not s3_store().keys()
    assert Transfer().create(url, large_file())
    assert s3_store().keys() == ["update"]
