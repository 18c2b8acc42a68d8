"""A commit writes only the clients that changed, and what is read back is the whole state."""

import gzip
import json

import pytest

from apodotiko.driver import fleet_log
from apodotiko.driver.formats import read_checkpoint
from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Configured
from apodotiko.errors import InputError
from apodotiko.plugins import strategy_class
from apodotiko.resources.fleet import Member
from apodotiko.store import layout
from tests.support.fleets import CountingStore, JournalledFleet, rewrite_as_version_1
from tests.support.model_cluster import MemoryStore
from tests.support.resources import PRIVACY


@pytest.fixture
def read_back(monkeypatch):
    """After every commit, the store must give the very state that is in memory."""
    commit = Journal.commit

    def checked(journal):
        commit(journal)
        stored = read_checkpoint(journal.store)[0].state
        assert stored == journal.state and list(stored.clients) == list(journal.state.clients)

    monkeypatch.setattr(Journal, "commit", checked)
    monkeypatch.setattr(fleet_log, "MOST_IN_CHECKPOINT", 5)


@pytest.mark.parametrize(
    "spec",
    [
        *({"strategy": {"name": name}} for name in ("apodotiko", "adaptive", "fedlesscan", "fedbuff", "scaffold")),
        {"privacy": PRIVACY | {"noise": "client"}},
    ],
)
def test_every_commit_reads_back_whole_through_restarts_and_changes_of_the_fleet(read_back, monkeypatch, spec):
    monkeypatch.setattr(strategy_class("fedbuff"), "refills", False)  # Or its clients would never all have answered.
    fleet, lengths = JournalledFleet(MemoryStore({}), 40, 3, clientsPerRound=6, **spec), set()
    for round in range(14):
        fleet.play_round()
        lengths.add(len(fleet.journal.checkpoint.fleet_files))
        if round == 7:
            fleet.restart()
        if round in (9, 11):
            fleet.members = [Member(f"new-{round}"), *fleet.members[2:]]
            fleet.turn([Configured(fleet.spec, fleet.members)])
    assert max(lengths) > 2
    assert fleet.store.keys(layout.FLEET) == fleet.journal.checkpoint.fleet_files


@pytest.mark.parametrize("view", [lambda it: it, dict, lambda it: {**it}, lambda it: it.copy(), lambda it: it | {}])
def test_a_strategy_may_change_any_client_in_any_hook(read_back, monkeypatch, view):
    def answered(strategy, round, client, update):
        view(round.clients)["training-pool-39"].notes.setdefault("seen", []).append(update.id)

    monkeypatch.setattr(strategy_class("fedavg"), "answered", answered)
    fleet = JournalledFleet(MemoryStore({}), 40, 1, clientsPerRound=3, strategy={"name": "fedavg"})
    fleet.play_round()
    assert len(read_checkpoint(fleet.store)[0].state.clients["training-pool-39"].notes["seen"]) == 3


def test_ten_times_the_clients_write_no_more_bytes_a_round():
    def bytes_written(size):
        fleet = JournalledFleet(CountingStore(MemoryStore({})), size, 50)
        fleet.play_round()
        before = fleet.store.written_bytes
        for _ in range(10):
            fleet.play_round()
        return fleet.store.written_bytes - before

    assert bytes_written(3000) < 1.2 * bytes_written(300)


def test_a_large_checkpoint_of_version_1_goes_on_as_a_snapshot():
    fleet = JournalledFleet(MemoryStore({}), 150)
    fleet.play_round()
    rewrite_as_version_1(fleet.store)
    assert read_checkpoint(fleet.store)[0].state == fleet.state
    fleet.restart()
    fleet.play_round()
    stored = json.loads(fleet.store.read(layout.CHECKPOINT)[0])
    assert stored["format_version"] == 3 and len(stored["state"]["clients"]) <= 64
    assert read_checkpoint(fleet.store)[0].state == fleet.state


def test_a_reader_that_a_new_snapshot_overtakes_reads_again():
    fleet = JournalledFleet(MemoryStore({}), 150)

    class Overtaken(CountingStore):
        def read(self, key):
            content = fleet.store.read(key)
            if key == layout.CHECKPOINT and not fleet.state.rounds:
                fleet.restart()
                fleet.play_round()
            return content

    assert read_checkpoint(Overtaken(fleet.store))[0].state.rounds == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "is not whole"),
        (b"\x1f\x8b", "cannot be unpacked"),
        (gzip.compress(b'{"format_version": 4}', mtime=0), "has format version 4, and this release knows 3"),
    ],
)
def test_a_missing_damaged_or_newer_fleet_file_is_named(content, message):
    fleet = JournalledFleet(MemoryStore({}), 150)
    (key,) = fleet.journal.checkpoint.fleet_files
    fleet.store.write(key, content) if content else fleet.store.delete([key])
    with pytest.raises(InputError, match=message) as refusal:
        read_checkpoint(fleet.store)
    assert key in str(refusal.value)
