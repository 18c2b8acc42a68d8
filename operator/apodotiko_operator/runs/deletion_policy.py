"""Applies a deleted training's deletionPolicy to its run, unless that run has found another training."""

import asyncio
import json

from apodotiko.driver.formats import read_checkpoint
from apodotiko.engine.machine import Engine
from apodotiko.errors import MissingObjectError
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.strategies.scaffold import Scaffold
from apodotiko_operator.kube import TRAININGS, Kube
from apodotiko_operator.runs.custody import run_of
from apodotiko_operator.runs.markers import RunMarker
from apodotiko_operator.settings import Settings


async def is_wanted(kube: Kube, marker: RunMarker) -> bool:
    """It asks the API server and not the cache, since what a sweep deletes is gone for good."""
    async for body in kube.items(TRAININGS, marker.namespace):
        is_leaving = body["metadata"].get("deletionTimestamp")
        if not is_leaving and (body["metadata"]["uid"] == marker.uid or run_of(body).folder == marker.run):
            return True
    return False


def is_owed(store: Store, marker: RunMarker) -> bool:
    """Whether DeleteAll has yet to be carried out, on a run that no other training has taken over."""
    if marker.deletion_policy != "DeleteAll" or marker.is_swept:
        return False
    found = _read_holder(store)
    return found[0] == marker.uid if found else marker.has_held


async def sweep(store: Store, marker: RunMarker, settings: Settings) -> None:
    if marker.deletion_policy == "DeleteAll":
        await asyncio.to_thread(_delete_all, store, marker)
    else:
        await asyncio.to_thread(_delete_unused, store, marker, settings.max_clients_per_namespace)


def _delete_unused(store: Store, marker: RunMarker, most_clients: int) -> None:
    """What the checkpoint needs stays, so that the run can be restored or continued. Without one, everything does."""
    stored = read_checkpoint(store, most_clients)
    if stored is None or stored[0].holders[-1].uid != marker.uid:
        return
    state = stored[0].state
    live = Engine(state, Scaffold()).live_keys()  # The run's own strategy may be gone, and none needs more than this.
    unused = (key for key in store.keys() if key.startswith((*layout.WORKING_FOLDERS, layout.UPLOADS)))
    garbage = (key for key in unused if key not in live and not layout.is_kept_survey(key, state.next_id))
    store.delete([key for key in garbage if (layout.id_of(key) or 0) < state.next_id])


def _delete_all(store: Store, marker: RunMarker) -> None:
    if found := _read_holder(store):
        holder, checkpoint, version = found
        if holder != marker.uid or (marker.is_swept and not checkpoint.get("is_deleted")):
            return
        # The write raises ConflictError if a training has just taken the run over, and keeps any from doing so later.
        condemned = checkpoint | {"is_deleted": True, "fleet_files": []}
        store.replace(layout.CHECKPOINT, json.dumps(condemned).encode(), version)
    elif not marker.has_held:
        return
    store.delete([key for key in store.keys() if key != layout.CHECKPOINT])
    store.delete([layout.CHECKPOINT])


def _read_holder(store: Store) -> tuple[str, Json, str] | None:
    """With the checkpoint and its version. It is plain JSON, since the fleet's files are gone if a sweep broke off."""
    try:
        content, version = store.read(layout.CHECKPOINT)
        checkpoint = json.loads(content)
        return [checkpoint["run_id"], *(it["uid"] for it in checkpoint.get("successors", []))][-1], checkpoint, version
    except (MissingObjectError, ValueError, KeyError, TypeError):
        return None
