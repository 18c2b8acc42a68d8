"""The keys of a training's objects.

An id is never used twice, so an object that is garbage once stays garbage, even to an outdated operator.
"""

import re
from collections.abc import Callable
from typing import Literal

from apodotiko.transport import shards

CHECKPOINT = "checkpoint.json"
PUBLISHED_MODEL = "model.safetensors"
Document = Literal["coefficients.csv", "findings.json"]
COEFFICIENTS: Document = "coefficients.csv"
FINDINGS: Document = "findings.json"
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


def uploader_of(marker: str) -> int | None:
    match = re.match(rf"{UPLOADS}(\d+)-", marker)
    return int(match[1]) if match else None


def published_keys(shard_count: int) -> list[str]:
    """The last is the one that a user opens: the model, or the index of the shards before it."""
    return [PUBLISHED_MODEL] if shard_count == 1 else [*shards.shard_names(shard_count), shards.INDEX]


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


def is_kept_survey(key: str, next_id: int) -> bool:
    """The engine needs a survey only for the first model, but `describe` reads it for as long as the training lasts."""
    id = id_of(key)
    return id is not None and id < next_id and key == survey(id)
