"""What a deleted training may leave in its store."""

from apodotiko.driver.formats import read_checkpoint
from apodotiko.engine.machine import Engine
from apodotiko.store import layout
from apodotiko.strategies.scaffold import Scaffold


def unswept(store):
    """The updates, folds and models that the checkpoint does not need to go on."""
    stored = {key for key in store.keys() if key.startswith(layout.WORKING_FOLDERS)}
    state = read_checkpoint(store)[0].state
    return {
        key for key in stored - Engine(state, Scaffold()).live_keys() if not layout.is_kept_survey(key, state.next_id)
    }
