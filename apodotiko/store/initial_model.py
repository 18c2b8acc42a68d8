"""The objects that make up spec.initialModel, where it lies in a store or a folder."""

from collections.abc import Callable
from dataclasses import dataclass, field

from apodotiko.errors import InputError, MissingObjectError
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.transport import shards

_WHAT = "spec.initialModel"


@dataclass(frozen=True)
class InitialUrls:
    model: str | None = None
    frozen: str | None = None
    """If the model is from a training's store, and that holds its frozen part."""
    shards: dict[str, str] = field(default_factory=dict)


def initial_at(url: str | None) -> InitialUrls:
    if url and shards.is_index(url.partition("?")[0]):
        raise InputError(f"{_WHAT}: a model in shards must be in a store or a folder; or load it in initial_model()")
    return InitialUrls(url)


def initial_in(source: Store, key: str) -> Callable[[], InitialUrls]:
    """This call reads the store. The function that it gives only signs."""
    frozen = layout.frozen_beside(source.location(key), source.keys)
    try:
        names = shards.files_in(source.read(key)[0], _WHAT) if shards.is_index(key) else []
    except MissingObjectError as error:
        raise InputError(f"{_WHAT}: {error}") from None
    return lambda: InitialUrls(
        source.read_url(key), source.read_url(frozen) if frozen else None, {it: source.read_url(it) for it in names}
    )
