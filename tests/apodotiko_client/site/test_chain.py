"""The hash chain under the audit log and the ledger."""

import os

import pytest

from apodotiko_client.site.chain import BrokenChainError, Chain, read_chain


def written(path, *notes):
    chain = Chain(path)
    for note in notes:
        chain.append({"note": note})
    chain.close()
    return [it["note"] for it in read_chain(path)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b, c: [a, b.replace(b'"note":"b', b'"note":"x'), c], "line 2 does not match its hash"),
        (lambda a, b, c: [a, c], "line 2 does not follow"),
        (lambda a, b, c: [b, c], "line 1 does not follow"),
        (lambda a, b, c: [a, c, b], "line 2 does not follow"),
        (lambda a, b, c: [a, b[:-9] + b"\n", c], "line 2 does not match"),
    ],
)
def test_a_changed_lost_or_moved_line_is_found(tmp_path, change, message):
    written(path := tmp_path / "log", "a", "b\n\u2028")
    assert written(path, "c") == ["a", "b\n\u2028", "c"]
    path.write_bytes(b"".join(change(*path.read_bytes().splitlines(keepends=True))))
    with pytest.raises(BrokenChainError, match=message):
        list(read_chain(path))


@pytest.mark.parametrize(("lost_bytes", "kept"), [(1, 2), (2, 1), (9000, 1)])
def test_half_a_line_from_a_crash_is_dropped_and_a_whole_one_is_kept(tmp_path, lost_bytes, kept):
    notes = written(path := tmp_path / "log", "a" * 9000, "b" * 9000)
    os.truncate(path, path.stat().st_size - lost_bytes)
    assert len(list(read_chain(path))) == kept
    assert written(path, "c") == [*notes[:kept], "c"]


def test_a_line_that_did_not_reach_the_disk_leaves_no_trace(tmp_path, monkeypatch):
    chain = Chain(path := tmp_path / "log")
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        chain.append({"note": "lost"})
    chain.append({"note": "kept"})
    chain.close()
    assert written(path) == ["kept"]
