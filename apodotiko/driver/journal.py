"""Keeps the engine and the store in step: commit first, act second, tidy last.

A commit is one conditional write of the checkpoint, so of two drivers that both think they lead, only one gets on.
Nothing is carried out before its commit, and nothing is deleted until a committed state no longer needs it. A crash at
any moment therefore leaves a state from which the next driver can repeat every open command without harm.
"""

import math
import secrets
from contextlib import suppress

from apodotiko.driver.fleet_log import FleetLog
from apodotiko.driver.formats import CHECKPOINTS, SEGMENTS, Checkpoint, Entry, Observed, Segment, read_checkpoint
from apodotiko.engine.commands import Command
from apodotiko.engine.events import Configured, Event, Reopened
from apodotiko.engine.machine import Engine
from apodotiko.engine.records import Record
from apodotiko.engine.state import State
from apodotiko.errors import ConflictError, MissingObjectError, StoreError
from apodotiko.plugins import strategy_class
from apodotiko.resources.training import TrainingSpec
from apodotiko.store import layout
from apodotiko.store.interface import Store

_SEGMENT_ENTRIES = 200
_SWEEP_EVERY_ROUNDS = 25


class Journal:
    def __init__(
        self, store: Store, run_id: str, name: str, spec: TrainingSpec, most_clients: float = math.inf
    ) -> None:
        """Goes on from the store's checkpoint, if there is one."""
        stored = read_checkpoint(store, most_clients)
        self.store, self.is_new = store, stored is None
        self.checkpoint = stored[0] if stored else Checkpoint(run_id, name, State(spec))
        self._version = stored[1] if stored else None
        self.checkpoint.writer = secrets.token_hex(8)
        self.state = self.checkpoint.state
        self.commits = self.checkpoint.commits
        """That of the newest checkpoint that is known to be stored."""
        self._fleet_log = FleetLog(store, self.checkpoint)
        self.engine = Engine(self.state, strategy_class(self.state.spec.strategy.name)())
        self._live = self._live_keys()
        """The keys that the last committed state needs."""
        self._garbage: set[str] = set()
        """Keys that no committed state needs any more, until `tidy` has deleted them."""
        self._swept_at: int | None = None
        self._last_write_may_have_landed = False
        self._write_segment_if_due()

    def step(self, at: float, event: Event) -> list[Command]:
        """Changes the state in memory only. Carry out the commands after `commit`."""
        with self._fleet_log.watching():
            commands = self.engine.step(at, event)
        self.checkpoint.entries += [Observed(at, event), *(it for it in commands if isinstance(it, Record))]
        return commands

    def commit(self) -> None:
        """Raises ConflictError if another driver has taken over. After a StoreError, call it again."""
        checkpoint = self.checkpoint
        if checkpoint.has_earlier_model and self.state.is_writing_published_model:
            # An upload cannot overwrite. The first write shows that this driver still leads, and the second keeps
            # the next driver from deleting the new model.
            checkpoint.earlier_model_round = None
            self._write_checkpoint()
            self.store.delete(self.state.result_keys)
            checkpoint.has_earlier_model = False
        self._write_checkpoint()

    def _write_checkpoint(self) -> None:
        self.checkpoint.commits += 1
        content = CHECKPOINTS.dump_json(self._fleet_log.checkpoint_to_commit())
        try:
            self._version = self.store.replace(layout.CHECKPOINT, content, self._version)
        except StoreError:
            self._last_write_may_have_landed = True
            raise
        except ConflictError:
            # The write that seemed to fail may have landed after all.
            stored = read_checkpoint(self.store) if self._last_write_may_have_landed else None
            if stored is None or stored[0].writer != self.checkpoint.writer:
                raise
            self._version = self.store.replace(layout.CHECKPOINT, content, stored[1])
        self._last_write_may_have_landed, self.commits = False, self.checkpoint.commits
        live = self._live_keys()
        self._garbage |= self._live - live
        self._live = live

    def tidy(self) -> None:
        """Call it after a commit and before the next step."""
        self._write_segment_if_due()
        state = self.state
        # Clients that were cancelled or timed out can still upload, and a crash can skip a deletion.
        if self._swept_at is None or state.rounds >= self._swept_at + _SWEEP_EVERY_ROUNDS or state.phase != "Running":
            stored = [key for folder in layout.WORKING_FOLDERS for key in self.store.keys(folder)]
            self._garbage |= {key for key in stored if (layout.id_of(key) or 0) < state.next_id} - self._live
            self._garbage |= self._fleet_log.unused_files()
            self._swept_at = state.rounds
        if self.store.takes_parts and state.preparing.sizes.has_large_objects:
            self._garbage |= {key for key in self.store.keys(layout.UPLOADS) if self._is_upload_over(key)}
        self._garbage = {key for key in self._garbage if not layout.is_kept_survey(key, state.next_id)}
        if self._garbage:
            self.store.delete(sorted(self._garbage))
            self._garbage.clear()

    def ping(self) -> None:
        """Raises StoreError if the store is away."""
        with suppress(MissingObjectError):
            self.store.read("ping")

    def require_current(self) -> None:
        """Raises ConflictError if another driver has committed since this one last read or wrote."""
        with suppress(MissingObjectError):
            if self.store.read(layout.CHECKPOINT)[1] != self._version:
                raise ConflictError(f"{self.store.location(layout.CHECKPOINT)} was changed by someone else")

    def discard_uncommitted(self) -> None:
        """Deletes what was written after the checkpoint. Only for a driver that has the store to itself."""
        working = (
            key for key in self.store.keys() if key.startswith(layout.WORKING_FOLDERS) or key.endswith(".partial")
        )
        unused = (key for key in working if key not in self._live)
        self.store.delete([key for key in unused if not layout.is_kept_survey(key, self.state.next_id)])

    def _is_upload_over(self, marker: str) -> bool:
        state, writer = self.state, layout.uploader_of(marker)
        is_open = writer in state.fits or writer in state.other_invocations or (state.fold and state.fold.id == writer)
        return writer is not None and writer < state.next_id and not is_open

    def _write_segment_if_due(self) -> None:
        checkpoint = self.checkpoint
        # This depends on the committed checkpoint alone, so any driver writes the same segment.
        events = (entry.event for entry in checkpoint.entries if isinstance(entry, Observed))
        members = sum(len(event.members) for event in events if isinstance(event, Configured | Reopened))
        is_full = len(checkpoint.entries) >= _SEGMENT_ENTRIES or members >= _SEGMENT_ENTRIES
        if is_full or (checkpoint.entries and self.state.phase != "Running"):
            self.store.write(layout.records(checkpoint.segment), SEGMENTS.dump_json(Segment(checkpoint.entries)))
            checkpoint.segment, checkpoint.entries = checkpoint.segment + 1, []

    def _live_keys(self) -> set[str]:
        return self.engine.live_keys() | set(self.checkpoint.fleet_files)


def replay(spec: TrainingSpec, entries: list[Entry]) -> tuple[State, list[Record]]:
    """Feeds a run's events to a new engine, and gives what that decides."""
    engine = Engine(State(spec), strategy_class(spec.strategy.name)())
    commands = (command for it in entries if isinstance(it, Observed) for command in engine.step(it.at, it.event))
    return engine.state, [command for command in commands if isinstance(command, Record)]
