"""A file that was written is on the disk, with every folder on the way to it."""

import errno
import os
import stat

import pytest

from apodotiko.errors import StoreError
from apodotiko.private_files import Stored, write_stored
from apodotiko.store.folder import FolderStore
from apodotiko.transport.transfer import Transfer

WRITERS = {
    "store": lambda root: FolderStore(root).write("new/deep/file", b"1"),
    "worker": lambda root: Transfer(files=True).create((root / "new/deep/file").as_uri(), lambda it: it.write(b"1")),
    "private": lambda root: write_stored(root / "new/deep/file", Stored()),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_each_folder_is_synced_once_it_names_the_next(tmp_path, monkeypatch, writer):
    lasting = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            lasting.extend(it.name for it in os.scandir(descriptor))

    monkeypatch.setattr(os, "fsync", fsync)
    WRITERS[writer](tmp_path)
    assert lasting == ["new", "deep", "file"]


def fail_on_folders(monkeypatch, code):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_share_that_cannot_sync_folders_still_takes_files(tmp_path, monkeypatch):
    fail_on_folders(monkeypatch, errno.EINVAL)
    FolderStore(tmp_path).write("file", b"1")
    assert (tmp_path / "file").read_bytes() == b"1"


def test_a_disk_that_fails_to_sync_is_reported(tmp_path, monkeypatch):
    fail_on_folders(monkeypatch, errno.EIO)
    with pytest.raises(StoreError, match="cannot write"):
        FolderStore(tmp_path).write("file", b"1")
