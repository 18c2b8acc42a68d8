"""The keys of a training's objects, and which of them a state still needs.

An id is never used twice, so an object that is garbage once stays garbage, even to an outdated operator.
"""

import re
from collections.abc import Callable

from apodotiko import limits
from apodotiko.engine.state import Invocation, Sizes, State
from apodotiko.transport import shards

CHECKPOINT = "checkpoint.json"
PUBLISHED_MODEL = "model.safetensors"
RECORDS = "records/"
FLEET = "fleet/"
UPLOADS = "uploads/"
WORKING_FOLDERS = ("updates/", "models/", "controls/", "states/", "folds/", "surveys/", "tallies/", "probes/")
MARKERS = ".markers"
"""Beside the namespaces' folders, at a store's root. No namespace can have this name."""


def records(segment: int) -> str:
    return f"{RECORDS}{segment:09d}.json"


def fleet_file(number: int, writer: str) -> str:
    """With the writer in the key, two drivers that both think they lead never write the same object."""
    return f"{FLEET}{number:09d}-{writer}.json.gz"


def fleet_file_number(key: str) -> int:
    match = re.match(rf"{FLEET}(\d+)", key)
    return int(match[1]) if match else 0


def model(id: int) -> str:
    return f"models/{id}.safetensors"


def frozen(id: int) -> str:
    return f"models/{id}-frozen.safetensors"


def moments(id: int) -> str:
    return f"models/{id}-moments.safetensors"


def update(id: int) -> str:
    return f"updates/{id}.safetensors"


def control(id: int) -> str:
    return f"controls/{id}.safetensors"


def client_state(id: int, client: str) -> str:
    return f"states/{id}-{client}.safetensors"


def survey(id: int) -> str:
    return f"surveys/{id}.json"


def tallies(id: int) -> str:
    return f"tallies/{id}.safetensors"


def fold_plan(id: int) -> str:
    return f"folds/{id}-plan.json"


def fold_outcome(id: int) -> str:
    return f"folds/{id}-outcome.json"


def upload_marker(writer: int, key: str) -> str:
    """`writer` is the invocation or the fold that is to upload `key` in parts."""
    return f"{UPLOADS}{writer}-{key.replace('/', '-')}.json"


def is_upload_over(marker: str, state: State) -> bool:
    match = re.match(rf"{UPLOADS}(\d+)-", marker)
    writer = int(match[1]) if match else state.next_id
    is_open = writer in state.fits or writer in state.other_invocations or (state.fold and state.fold.id == writer)
    return writer < state.next_id and not is_open


def has_large_objects(sizes: Sizes) -> bool:
    """A server step's moments are up to three times the model."""
    return max(3 * sizes.model, sizes.frozen, *sizes.published) > limits.LARGE_BYTES


def published_keys(state: State) -> list[str]:
    """The last is the one that a user opens: the model, or the index of the shards before it."""
    count = len(state.sizes.published)
    return [PUBLISHED_MODEL] if count == 1 else [*shards.shard_names(count), shards.INDEX]


def frozen_beside(url: str, names: Callable[[], list[str]]) -> str | None:
    """If `url` is that of a model in a training's store: the one of `names`, its neighbours, with its frozen part."""
    stored = re.search(r"/models/(\d+)\.safetensors$", url)
    if stored is None:
        return None
    # Tries at a first model that failed may have left one too, but only before the one that counts.
    found = {int(match[1]): name for name in names() if (match := re.fullmatch(r"(\d+)-frozen\.safetensors", name))}
    return found.get(max((id for id in found if id <= int(stored[1])), default=-1))


def id_of(key: str) -> int | None:
    match = re.match(r"\w+/(\d+)", key)
    return int(match[1]) if match and key.startswith(WORKING_FOLDERS) else None


def is_kept_survey(key: str, state: State) -> bool:
    """The engine needs a survey only for the first model, but `describe` reads it for as long as the training lasts."""
    id = id_of(key)
    return id is not None and id < state.next_id and key == survey(id)


def model_keys(state: State) -> set[str]:
    """The best and the last model, and the clients' own parts of it."""
    keys = {model(it.id) for it in (state.model, state.best and state.best.model) if it}
    if state.keeps_client_state:
        keys.update(client_state(it.state_from, it.name) for it in state.clients.values() if it.state_from)
    return keys | ({frozen(state.frozen)} if state.frozen else set())


def live_keys(state: State, controls: bool) -> set[str]:
    keys = model_keys(state) | ({moments(state.moments)} if state.moments else set())
    waiting = [*state.updates, *(state.fold.updates if state.fold else [])]
    for invocation in (*state.fits.values(), *state.other_invocations.values(), *(it.invocation for it in waiting)):
        keys.update(_keys_of(invocation, controls))
        if state.keeps_client_state and invocation.client:
            keys.update(client_state(id, invocation.client) for id in (invocation.id, invocation.state_from) if id)
    if state.first_model:
        keys.add(model(state.first_model.id))
    keys.update(map(survey, state.surveys.values()))
    rivals = (state.unmeasured_start, state.to_confirm, state.challenger and state.challenger.model)
    keys.update(model(it.id) for it in rivals if it)
    if state.evaluation:
        keys.add(model(state.evaluation.model.id))
        keys.update(map(tallies, state.evaluation.tallies.values()))
    if state.fold:
        keys.update(key(state.fold.id) for key in (model, moments, fold_plan, fold_outcome))
    if controls:
        keys.update(control(client.control) for client in state.clients.values() if client.control)
    return keys


def _keys_of(invocation: Invocation, controls: bool) -> list[str]:
    keys = [model(invocation.model.id)] if invocation.model else []
    if invocation.action == "initialize":
        keys += [model(invocation.id), frozen(invocation.id)]
    elif invocation.action == "survey":
        keys.append(survey(invocation.id))
    elif invocation.action == "evaluate" and (invocation.client or invocation.tallies):
        keys.append(tallies(invocation.id))
    elif invocation.action == "fit":
        keys.append(update(invocation.id))
        keys += [control(id) for id in (invocation.id, invocation.control) if id and controls]
    return keys
