"""A journal for a fleet of any size, whose clients answer at once."""

import json
import random

from apodotiko.driver.formats import CHECKPOINTS, read_checkpoint
from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Began, Configured, Folded, Resumed
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec
from apodotiko.store import layout
from tests.support.answers import answered, fitted
from tests.support.resources import training

_RENAMED = {
    "errands": "other_invocations",
    "barren_waves": "failed_selections",
    "wave_failures": "selection_failures",
    "wave_blamed": "selection_has_fault",
    "round_opened_at": "opened_at",
    "evaluation": "current",
}


class CountingStore:
    def __init__(self, store):
        self._store, self.written_bytes = store, 0

    def __getattr__(self, name):
        return getattr(self._store, name)

    def write(self, key, content):
        self.written_bytes += len(content)
        self._store.write(key, content)

    def replace(self, key, content, version):
        self.written_bytes += len(content)
        return self._store.replace(key, content, version)


class JournalledFleet:
    def __init__(self, store, size, results_a_commit=10, **spec):
        usual = {"clientsPerRound": 100, "stop": {"maxRounds": 10**6}}
        self.spec = TrainingSpec.model_validate(training(**usual | spec)["spec"])
        self.store, self._results_a_commit, self._chance = store, results_a_commit, random.Random(1)
        self.members = [Member(f"training-pool-{number}") for number in range(size)]
        self.restart()

    def restart(self):
        self.journal = Journal(self.store, "run", "t", self.spec)
        self.state = self.journal.state
        self.turn([Resumed(), Configured(self.spec, self.members)])

    def turn(self, events):
        for event in events:
            self.journal.step(self.state.now + 0.001, event)
        self.journal.commit()
        self.journal.tidy()

    def play_round(self):
        """As many clients answer as a round selects, however many of them its fold waits for."""
        state, rounds = self.state, self.state.rounds
        while state.rounds == rounds:
            if others := list(state.other_invocations.values()):
                self.turn([answered(it, samples=10, metrics={"accuracy": 0.5}) for it in others])
            elif ids := list(state.fits)[: self._results_a_commit]:
                answers = [fitted(id, 100, 500, self._chance.uniform(1, 60)) for id in ids]
                self.turn([*map(Began, ids), *answers])
            else:
                self.turn([Folded(state.fold.id)])


def rewrite_as_version_1(store):
    """The checkpoint as the first release wrote it: the whole fleet in one object, under that release's names."""
    if stored := read_checkpoint(store):
        checkpoint = json.loads(CHECKPOINTS.dump_json(stored[0])) | {"format_version": 1}
        del checkpoint["fleet_files"], checkpoint["next_fleet_file"]
        state = checkpoint["state"]
        for stage in ("preparing", "training", "evaluating"):
            state |= state.pop(stage)
        comparing = state.pop("comparing")
        state |= state.pop("traits") | {"revision": 2, "comparison": comparing if comparing["pending"] else None}
        state["publishing"] = state["publishing"]["has_begun"]
        for old, new in _RENAMED.items():
            state[old] = state.pop(new)
        for event in (it["event"] for it in checkpoint["entries"] if it["type"] == "event"):
            result = event.pop("result", {})
            loss = {} if result.get("loss") is None else {"metrics": {"loss": result.pop("loss")}}
            event |= result.pop("traits", {}) | result | loss
        store.write(layout.CHECKPOINT, json.dumps(checkpoint).encode())
        store.delete(store.keys(layout.FLEET))
