"""Checks a finished training's store against the promise in docs/reliability.md."""

import math
from collections import Counter

from apodotiko.driver.formats import read_checkpoint, read_entries
from apodotiko.driver.journal import replay
from apodotiko.engine.machine import Engine
from apodotiko.engine.records import DropRecord, InvocationRecord, Record, RoundRecord
from apodotiko.plugins import strategy_class
from apodotiko.store import layout


def assert_promise_kept(store, replays=True):
    """Gives the final state and all records. A run replays only if all of it followed today's rules."""
    checkpoint, _ = read_checkpoint(store)
    state, entries = checkpoint.state, read_entries(store, checkpoint)
    records = [entry for entry in entries if isinstance(entry, Record)]
    rounds = [it for it in records if isinstance(it, RoundRecord)]
    fits = [it for it in records if isinstance(it, InvocationRecord) and it.action == "fit"]
    accepted = Counter(it.id for it in fits if it.outcome == "answered")
    settled = Counter(update.id for round in rounds for update in round.updates)
    settled.update(it.id for it in records if isinstance(it, DropRecord))
    assert settled == accepted, "an accepted update was lost, or counted twice"
    assert set(accepted.values()) <= {1}
    assert [round.round for round in rounds] == list(range(1, state.rounds + 1))
    assert all(math.isclose(sum(update.weight for update in round.updates), 1) for round in rounds)
    assert not replays or replay(state.spec, entries) == (state, records)
    working = {key for key in store.keys() if key.startswith(layout.WORKING_FOLDERS)}
    surveys = {layout.survey(it.id) for it in records if isinstance(it, InvocationRecord) and it.action == "survey"}
    assert working - surveys == Engine(state, strategy_class(state.spec.strategy.name)()).live_keys() - surveys, (
        "an object is missing or orphaned"
    )
    # A driver that lost to another may leave the one file that it was about to commit.
    earlier = {key for key in store.keys(layout.FLEET) if layout.fleet_file_number(key) < checkpoint.next_fleet_file}
    assert earlier == set(checkpoint.fleet_files), "a file of the fleet is orphaned"
    assert (layout.PUBLISHED_MODEL in store.keys()) == (state.phase == "Succeeded")
    return state, records
