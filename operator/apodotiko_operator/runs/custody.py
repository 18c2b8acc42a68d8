"""Which stored run a training has, and whether it may go on from it.

A run is the folder NAME/UID of the resource that began it. The resource remembers it in its status and in annotations,
which a restore keeps and a user's own file lacks. The checkpoint names the one resource that holds the run, so its
conditional write also decides between two that want it.
"""

import asyncio
import re
from dataclasses import dataclass

from apodotiko.driver.formats import Holder
from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Reopened
from apodotiko.json_type import Json
from apodotiko.resources.schema import GROUP
from apodotiko.resources.training import RUN_PATTERN, FederatedTraining, TrainingSpec
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko_operator.context import Context
from apodotiko_operator.fleet.admission import pooled_count
from apodotiko_operator.fleet.continuity import require_same_clients
from apodotiko_operator.kube import TRAININGS
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runs.inputs import has_new_inputs
from apodotiko_operator.runs.reopening import reopens

RUN_ANNOTATION = f"{GROUP}/run"
COMMITS_ANNOTATION = f"{GROUP}/commits"
ANNOTATIONS = (RUN_ANNOTATION, COMMITS_ANNOTATION)
_NOT_OF_THE_RUN = ("store", "continueFrom")
_AFRESH = f"to start afresh, delete the training and apply it without the annotation {RUN_ANNOTATION}"


@dataclass(frozen=True)
class KnownRun:
    folder: str
    has_begun: bool = False
    """The resource has driven it, or was restored from one that had."""
    commits: int = 0
    """The checkpoint had at least so many."""
    rounds: int = 0


def run_of(body: Json) -> KnownRun:
    metadata, written = body["metadata"], body.get("status", {})
    annotations = metadata.get("annotations", {})
    named, noted = body.get("spec", {}).get("continueFrom"), annotations.get(RUN_ANNOTATION)
    shown = "/".join(written.get("storeUrl", "").rstrip("/").split("/")[-2:])
    folder = named or shown or noted or written.get("run") or f"{metadata['name']}/{metadata['uid']}"
    # An export that was edited to name another run says nothing about that one.
    written = written if shown in ("", folder) else {}
    count = annotations.get(COMMITS_ANNOTATION, "") if noted == folder else ""
    if "round" in written:
        return KnownRun(folder, True, written.get("commits", 0), written["round"])
    if noted != folder and written.get("run") == folder:
        return KnownRun(folder, True, written.get("commits", 0))
    return KnownRun(folder, noted == folder, int(count) if re.fullmatch("[0-9]{1,18}", count) else 0)


def is_run(folder: str) -> bool:
    """Anything else could lead out of the namespace's folder."""
    return len(folder) <= 320 and re.fullmatch(RUN_PATTERN, folder) is not None


async def open_run(
    context: Context, store: Store, training: FederatedTraining, run: KnownRun, stays_ended: bool
) -> Journal:
    """The journal of a run that is stored and is this training's alone. Raises BlockedError if that cannot be."""
    journal = await read_run(context, store, training, run)
    is_taken_over = journal.checkpoint.holders[-1] != _holder(training)
    is_running, is_restored = journal.state.phase == "Running", is_taken_over and not _is_chosen(training.spec, run)
    is_reopened = not (is_running or is_restored or stays_ended) and reopens(
        journal.state, training.spec, is_taken_over
    )
    goes_on = is_running or is_reopened
    if is_taken_over and goes_on and pooled_count(training.spec) <= context.settings.max_clients_per_namespace:
        require_same_clients(journal, training, context.view, is_taken_over=True)
    await asyncio.to_thread(_take_up, journal, training.spec, run, _holder(training), is_reopened)
    return journal


def _holder(training: FederatedTraining) -> Holder:
    return Holder(training.metadata.name, training.metadata.uid or "")


async def read_run(context: Context, store: Store, training: FederatedTraining, run: KnownRun) -> Journal:
    """Raises BlockedError if the checkpoint is gone, is older than the resource, or is another's."""
    me, most = _holder(training), context.settings.max_clients_per_namespace
    journal = await asyncio.to_thread(Journal, store, me.uid, me.name, training.spec, most)
    checkpoint = journal.checkpoint
    if checkpoint.is_deleted or (journal.is_new and (run.has_begun or training.spec.continue_from)):
        raise _missing(store, run)
    # Status can show a round whose commit never landed, but not two.
    if checkpoint.commits < run.commits or journal.state.rounds + 1 < run.rounds:
        raise _outdated(journal, run, "this training has already been")
    if me in checkpoint.holders[:-1]:
        raise BlockedError(
            "RunTakenOver",
            f"the run {run.folder} has passed to a newer training {checkpoint.holders[-1].name}, perhaps in another "
            "cluster; delete this one, which leaves the run alone",
        )
    if (holder := checkpoint.holders[-1]) != me:
        other = (
            await context.kube.get(TRAININGS, training.metadata.namespace, holder.name)
            if holder.name != me.name
            else None
        )
        # Where the holder and a copy of it are restored together, the name decides.
        if other and run_of(other).folder == run.folder:
            raise BlockedError(
                "RunInUse",
                f"the run {run.folder} belongs to the training {holder.name}; this one goes on with it once that is "
                "deleted. To train separately, delete this one and apply it without spec.continueFrom and the "
                f"annotation {RUN_ANNOTATION}",
            )
        _require_same_training(journal.state.spec, training.spec, run)
    return journal


def _missing(store: Store, run: KnownRun) -> BlockedError:
    where = store.location(layout.CHECKPOINT)
    if not run.has_begun:
        cure = "name a stored run, as NAME/UID from apodotiko model list, in a new training"
        return BlockedError("CheckpointMissing", f"spec.continueFrom: {where} does not exist; {cure}")
    cure = f"put the run's folder back there, or set the store's URL back; {_AFRESH}"
    return BlockedError("CheckpointMissing", f"{where} is gone; {cure}")


def _outdated(journal: Journal, run: KnownRun, than: str) -> BlockedError:
    return BlockedError(
        "CheckpointOutdated",
        f"the checkpoint, of round {journal.state.rounds}, is older than {than}; restore the newer one, or accept the "
        f"loss: delete the training with deletionPolicy KeepModel, and apply its file with continueFrom: {run.folder}",
    )


def _require_same_training(stored: TrainingSpec, wanted: TrainingSpec, run: KnownRun) -> None:
    for name in stored.differences(wanted):
        if name in TrainingSpec.immutable and name not in _NOT_OF_THE_RUN:
            cure = "create the training again with the run's value, or start from its model with spec.initialModel"
            raise BlockedError("RunDiffers", f"spec.{name}: differs from that of the run {run.folder}; {cure}")


def _is_chosen(spec: TrainingSpec, run: KnownRun) -> bool:
    return spec.continue_from is not None and not run.has_begun


def _take_up(journal: Journal, spec: TrainingSpec, run: KnownRun, me: Holder, is_reopened: bool) -> None:
    state, store = journal.state, journal.store
    if journal.is_new:
        store.probe()
    stored = set(store.keys())
    # Each object is written once, so one from a lost future would be taken for the result of new work.
    stale = {key for key in stored if (layout.id_of(key) or 0) >= state.next_id}
    needed = {layout.model(it.id) for it in (state.model, state.best and state.best.model) if it}
    needed.update(state.result_keys if state.phase == "Succeeded" else ())
    if needed - stored or (stale and not _is_chosen(spec, run)):
        journal.require_current()
        if journal.is_new:
            raise _missing(store, KnownRun(run.folder, has_begun=True))
        if needed - stored:
            cure = "restore the run's whole folder, as it was at one moment"
            raise BlockedError("RunIncomplete", f"{store.location(min(needed - stored))} is gone; {cure}")
        raise _outdated(journal, run, "the objects beside it")
    is_new_holder = journal.checkpoint.holders[-1] != me
    if is_new_holder:
        journal.checkpoint.successors.append(me)
    if is_reopened:
        if state.phase == "Succeeded" and state.best:
            journal.checkpoint.earlier_model_round = state.best.model.round
        # Suspended, so that it begins nothing until a driver runs.
        members = [client.member for client in state.clients.values()]
        is_new = has_new_inputs(state.spec, spec)
        journal.step(state.now, Reopened(spec.changed(suspend=True), members, has_new_inputs=is_new))
    if state.phase == "Running" and not state.publishing.has_begun:
        journal.checkpoint.has_earlier_model = not stored.isdisjoint(state.result_keys)
    if journal.is_new or is_new_holder or is_reopened or stale:
        journal.commit()
    if stale:
        store.delete(sorted(stale))
