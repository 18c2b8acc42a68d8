"""What the journal writes in a round, with 300 and with 30,000 clients, and how long it takes to start again."""

import time

from apodotiko.engine.events import Configured
from apodotiko.engine.state.shared import Timing
from apodotiko.store.folder import FolderStore
from tests.support.fleets import CountingStore, JournalledFleet

ROUNDS = 200


def measured(folder, size, results_a_commit):
    """Every client has five fits behind it, which is when its state is largest."""
    fleet = JournalledFleet(CountingStore(FolderStore(folder)), size, results_a_commit)
    for number, client in enumerate(fleet.state.clients.values()):
        client.invocations, client.samples = 5, 100
        client.fits = [
            Timing((number * 7919 + n) % 10007 / 167 + 1, 500, (number * 31 + n) % 997 / 13) for n in range(5)
        ]
    fleet.turn([Configured(fleet.spec, fleet.members)])
    fleet.play_round()
    before, snapshots = fleet.store.written_bytes, set()
    for _ in range(ROUNDS):
        fleet.play_round()
        snapshots.add(fleet.journal.checkpoint.fleet_files[0])
    return fleet, (fleet.store.written_bytes - before) / ROUNDS / 1024, len(snapshots) - 1


def measure(folder, data_dir):
    for results in (100, 10):
        small, (fleet, large, snapshots) = (measured(folder / f"{it}-{results}", it, results) for it in (300, 30_000))
        what = f"Bytes a round, 30,000 clients over 300, with {results} results a commit"
        yield what, large / small[1], 2, f"{large:,.0f} KiB against {small[1]:,.0f}, with {snapshots} snapshots"
    while len(files := fleet.journal.checkpoint.fleet_files) < 120:
        fleet.play_round()
    began = time.monotonic()
    fleet.restart()
    yield "Seconds to restart with 30,000 clients", time.monotonic() - began, 10, f"from {len(files)} files"
