"""Whether a folder's run may answer today's command, so that an old result never passes for a new one.

A run whose file, data or code has changed either trains on and is measured anew, or is refused.
"""

import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from io import BytesIO

from pydantic import TypeAdapter

from apodotiko.driver.formats import decode
from apodotiko.engine import stopping
from apodotiko.engine.events import Reopened
from apodotiko.engine.stages.participation import uncounted
from apodotiko.errors import InputError
from apodotiko.resources.fleet import Member, members
from apodotiko.resources.loader import Plan
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.tasks.outlines import outlines
from apodotiko.transport.tensors import AGREEMENT_KEY, read_header
from apodotiko_tools.local.inputs import Changes, Fingerprints, Inputs, changes_between
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.workspace import OWN_NAMES, Workspace

INPUTS = "inputs.json"
_FINGERPRINTS = TypeAdapter(Fingerprints)
_FIRST_DEFAULT_RATIO = 0.3
# No finished result depends on these, but for `_other_ending`. Of the pools, only the clients that they give count.
_OF_NO_EFFECT = {
    "aggregator",
    "clientPools",
    "clientSelector",
    "deletionPolicy",
    "invocationTimeoutSeconds",
    "mlflow",
    "onLostState",
    "outageTimeoutSeconds",
    "requireEveryClient",
    "stop",
    "ttlSecondsAfterFinished",
}


class GoingOn:
    def __init__(self, workspace: Workspace, plan: Plan, options: RunOptions) -> None:
        """Raises InputError unless the run is unchanged, or can train on what has changed."""
        self._workspace, self._plan, self._options = workspace, plan, options
        self._state, self._spec = workspace.journal.state, plan.training.spec
        self._inputs = Inputs(self._spec, options, (*OWN_NAMES, INPUTS))
        stored = workspace.folder / INPUTS
        earlier = decode(_FINGERPRINTS, stored.read_bytes(), str(stored)) if stored.exists() else None
        self._prints = self._inputs.fingerprints(earlier or Fingerprints())
        self._changes = changes_between(earlier, self._prints) if earlier else Changes()
        self._edits, self._has_other_clients, self._suspects = list[str](), False, Changes()
        if workspace.journal.is_new:
            self._changes = Changes()
            return
        if earlier is None:
            written_at = workspace.journal.store.written_at(layout.CHECKPOINT)
            self._suspects = self._inputs.modified_after(written_at.timestamp())
        before = {name: client.member.partition for name, client in self._state.clients.items()}
        self._edits = self._edited_fields(is_of_earlier_release=earlier is None)
        self._has_other_clients = before != {it.name: it.partition for it in members(plan.clients)}
        if earlier and self._changes.data and self._state.rounds:
            self._refuse_other_split(self._inputs.rewritten(earlier, self._prints))
        self._refuse_old_result()

    @property
    def has_new_inputs(self) -> bool:
        changes = self._changes
        return bool(changes.data or changes.code or changes.initial_model or self._has_other_clients)

    @asynccontextmanager
    async def running(self, fleet: list[Member]) -> AsyncIterator[None]:
        """Around the driver."""
        self._begin(fleet)
        try:
            yield
        finally:
            if (prints := self._inputs.with_what_the_run_wrote(self._prints)) != self._prints:
                self._store(prints)

    def _begin(self, fleet: list[Member]) -> None:
        """A crash on the way at worst has the same change taken up twice."""
        workspace, journal = self._workspace, self._workspace.journal
        workspace.set_results_aside()
        if self.has_new_inputs and self._state.rounds:
            self._options.say(
                f"{self._what_changed()} changed, so the run goes on and its best model is measured again"
            )
        if self.has_new_inputs or self._may_have_other_figures():
            # Suspended, so that it begins nothing until a driver runs. The end of a pause has the best measured again.
            journal.step(self._state.now, Reopened(self._spec.changed(suspend=True), fleet, self.has_new_inputs))
            journal.commit()
        workspace.withdraw_published_model()
        self._store(self._prints)

    def _store(self, prints: Fingerprints) -> None:
        FolderStore(self._workspace.folder).write(INPUTS, _FINGERPRINTS.dump_json(prints))

    def _edited_fields(self, is_of_earlier_release: bool) -> list[str]:
        stored, spec = self._state.spec, self._spec
        names = [name for name in stored.differences(spec) if name not in _OF_NO_EFFECT]
        same = set() if self._workspace.mode == "simulate" else {"simulation"}
        if is_of_earlier_release:  # It stored every default that it had as if that had been written.
            is_first_format = not stored.local_training.names("batches_per_step")
            if stored.local_training.filled() == spec.local_training.filled():
                same.add("localTraining")
            if is_first_format and (stored.concurrency_ratio, spec.concurrency_ratio) == (_FIRST_DEFAULT_RATIO, None):
                same.add("concurrencyRatio")
        return [f"spec.{name}" for name in names if name not in same]

    def _may_have_other_figures(self) -> bool:
        """A site's data cannot be seen from here. A paused simulation goes on exactly as it would have."""
        has_ended, has_sites = self._state.phase != "Running", any(it.site for it in self._plan.clients.values())
        is_suspect = bool(self._suspects.phrases()) and (has_ended or self._workspace.mode == "run")
        return bool(self._state.model) and (is_suspect or "spec.evaluation" in self._edits or (has_ended and has_sites))

    def _refuse_other_split(self, rewritten: list[str]) -> None:
        outline, model = outlines().get(self._spec.task.name), self._state.model
        if not (outline and outline.keeps_split and model):
            return
        content = self._workspace.journal.store.read(layout.model(model.id))[0]
        agreement = read_header(BytesIO(content), len(content)).metadata.get(AGREEMENT_KEY)
        if agreement and not outline.keeps_split(json.loads(agreement), bool(rewritten)):
            raise InputError(
                f"--out: {self._workspace.folder} holds a run from before {Changes(self._changes.data).phrases()[0]} "
                "changed, and rows that it has trained on could now be held out; choose another folder to train anew"
            )

    def _refuse_old_result(self) -> None:
        state, changes, folder = self._state, self._changes, self._workspace.folder
        if not state.rounds and state.phase != "Succeeded":
            return
        if changes.initial_model:
            raise self._workspace.different("the file of spec.initialModel has changed")
        # A mended task or evaluation may finish a run that has no round left.
        needs_rounds = changes.data or set(self._edits) - {"spec.evaluation"} or state.phase == "Succeeded"
        what = self._what_changed() or self._other_ending()
        if what and self._options.compared_in:
            raise InputError(f"--out: {folder} holds a run from before {what} changed; choose another folder")
        if what and needs_rounds and not self._trains_on():
            cure = "choose another folder to train anew" + ", or extend spec.stop to go on from it" * (not state.steps)
            raise InputError(f"--out: {folder} holds a run that ended before {what} changed; {cure}")
        if (suspects := self._suspects.phrases()) and self._workspace.is_done:
            raise InputError(
                f"--out: {folder} holds a finished run of an earlier release, and {' and '.join(suspects)} may have "
                "changed since; its results stay there, so choose another folder to train anew"
            )

    def _what_changed(self) -> str:
        return " and ".join(self._changes.phrases() + self._edits + ["the set of clients"] * self._has_other_clients)

    def _other_ending(self) -> str:
        """The field under which a finished run would not have ended as it did, if there is one."""
        state, spec = self._state, self._spec
        if state.phase != "Succeeded":
            return ""
        if spec.require_every_client and uncounted(replace(state, spec=spec)):
            return "spec.requireEveryClient"
        return "spec.stop" if stopping.disowns_result(state, spec.stop) else ""

    def _trains_on(self) -> bool:
        return not self._workspace.is_done and stopping.trains_on(self._state, self._spec, self.has_new_inputs)
