"""Finds a training's run and downloads its model, also once the training has been deleted."""

from dataclasses import dataclass
from pathlib import Path

from apodotiko.driver.formats import read_checkpoint
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.transport import shards
from apodotiko_operator.inspection.stores import RunStores
from apodotiko_operator.inspection.trainings import run_url
from apodotiko_operator.kube import TRAININGS


@dataclass(frozen=True)
class SavedModel:
    path: Path
    round: int
    phase: str
    documents: list[Path]


async def _find_run(stores: RunStores, name: str, id: str | None) -> tuple[str, Json | None]:
    """The run's URL, and its training if that exists. `id` may be the start of a run's id."""
    training = await stores.kube.get(TRAININGS, stores.namespace, name)
    if training and not id:
        return run_url(training), training
    runs = [run for run in await stores.runs(name) if run.id.startswith(id or "")]
    if len(runs) > 1:
        raise InputError(f"--run: {name} has {len(runs)} stored runs; choose from {', '.join(it.id for it in runs)}")
    if not runs:
        absent = f"run {id} of {name}" if id else f"FederatedTraining {name}, and no stored run of that name"
        raise InputError(f"the namespace {stores.namespace} has no {absent}; see: apodotiko model list")
    return runs[0].url, None


async def list_models(stores: RunStores, name: str) -> list[Json]:
    runs = await stores.runs(name)
    trainings = stores.kube.items(TRAININGS, stores.namespace)
    users = {it.get("status", {}).get("storeUrl"): it["metadata"]["name"] async for it in trainings}
    return [
        {"name": run.name, "run": run.id, "writtenAt": f"{run.written_at:%Y-%m-%dT%H:%M:%SZ}"}
        | {"published": run.is_published, "training": users.get(run.url), "storeUrl": run.url}
        for run in runs
    ]


async def download_model(stores: RunStores, name: str, id: str | None, target: Path) -> SavedModel:
    return await stores.read(*await _find_run(stores, name, id), lambda store: _save_model(store, name, target))


def _save_model(store: Store, name: str, target: Path) -> SavedModel:
    """A model in shards goes into a folder that is named as `target`, less any `.safetensors`.

    An exact model's documents go beside it.
    """
    stored = read_checkpoint(store)
    if stored is None:
        raise ApodotikoError(f"{name} has no model, since {store.location()} holds no checkpoint")
    state = stored[0].state
    if (model := state.best.model if state.best else None if state.steps else state.model) is None:
        raise ApodotikoError(f"{name} has no model yet")
    earlier = stored[0].earlier_model_round
    round, phase = (model.round, state.phase) if earlier is None else (earlier, "Succeeded")
    *parts, key = state.result_keys if phase == "Succeeded" else [layout.model(model.id)]
    if shards.is_index(key):
        target = target.parent / target.name.removesuffix(".safetensors") / key
    for part in parts:
        store.download(part, target.parent / part)
    store.download(key, target)
    return SavedModel(target, round, phase, [target.parent / it for it in state.documents if it in parts])
