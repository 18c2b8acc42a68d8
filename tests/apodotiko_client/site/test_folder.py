"""A site's folder while its agent runs: a policy that is edited, and who may read what derives from the data."""

import os

import pytest

from apodotiko.actions.action import Product
from apodotiko.actions.count import CountResult
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.audit import ErrorLog
from apodotiko_client.site.work import Work
from tests.support.hostile import ROWS, coordinator, site, site_folder, write_policy

CHANGED = "policy.yaml: has changed"
EDITS = {
    "tightened": write_policy,
    "removed": lambda folder: (folder / "policy.yaml").unlink(),
    "half written": lambda folder: (folder / "policy.yaml").write_text("version: 2\ntasks: ["),
}


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(Work, "exact", lambda *_: Product(CountResult(samples=ROWS)))
    with coordinator() as it:
        yield it


@pytest.mark.parametrize("edit", EDITS)
def test_nothing_leaves_under_a_policy_that_has_been_replaced(tmp_path, store, edit):
    with site(tmp_path, store) as agent:
        assert store.ask_approved(agent, "count").result.samples == ROWS
        EDITS[edit](tmp_path / "site")
        reply = store.ask_approved(agent, "count")
    assert reply.result is None
    assert reply.message.startswith(CHANGED)


def test_work_that_was_begun_under_the_earlier_policy_stays(tmp_path, store, monkeypatch):
    def train_while_the_policy_is_tightened(*_):
        write_policy(tmp_path / "site")
        return Product(CountResult(samples=ROWS))

    monkeypatch.setattr(Work, "exact", train_while_the_policy_is_tightened)
    with site(tmp_path, store) as agent:
        assert store.ask_approved(agent, "count").message.startswith(CHANGED)


def test_a_new_comment_is_no_new_policy(tmp_path, store):
    with site(tmp_path, store) as agent:
        with (tmp_path / "site" / "policy.yaml").open("a") as file:
            file.write("# Approved in March.\n")
        assert store.ask_approved(agent, "count").result.samples == ROWS


@pytest.mark.parametrize("was_used", [False, True])
def test_no_other_user_reads_errors_states_or_updates_in_a_folder_that_is_open(tmp_path, store, was_used):
    umask = os.umask(0o022)
    try:
        folder = site_folder(tmp_path, store)
        if was_used:
            (folder / "states").mkdir()
            (folder / "errors.log").touch()
        with open_agent(folder):
            ErrorLog(folder / "errors.log").keep("id", "a cell", "has failed")
    finally:
        os.umask(umask)
    private = ("errors.log", "audit.jsonl", "states", "results", "work", ".")
    assert [(folder / name).stat().st_mode & 0o777 for name in private] == [0o600] * 2 + [0o700] * 4
