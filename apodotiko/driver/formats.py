"""The stored forms of the checkpoint and the records."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from apodotiko.engine.events import Event
from apodotiko.engine.records import Record
from apodotiko.engine.state import State
from apodotiko.errors import InputError, MissingObjectError
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.wire.versions import FORMAT_VERSION, check_version

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Observed:
    """An event as the engine got it. In order, these replay to the same decisions."""

    at: float
    event: Annotated[Event, Field(discriminator="type")]
    type: Literal["event"] = "event"


Entry = Annotated[Observed | Record, Field(discriminator="type")]


@dataclass(slots=True)
class Checkpoint:
    run_id: str
    name: str
    state: State
    format_version: int = FORMAT_VERSION
    writer: str = ""
    """Differs between drivers, so that no two of them ever write the same bytes."""
    segment: int = 0
    entries: list[Entry] = field(default_factory=list)
    """The records since the last segment. They travel with the state, so the two cannot disagree."""
    simulation: dict[str, Any] | None = None


@dataclass(slots=True)
class Segment:
    entries: list[Entry]
    format_version: int = FORMAT_VERSION


CHECKPOINTS = TypeAdapter(Checkpoint)
SEGMENTS = TypeAdapter(Segment)


def decode(form: TypeAdapter[T], content: bytes, what: str) -> T:
    try:
        check_version(json.loads(content).get("format_version"), what)
        return form.validate_json(content)
    except ValidationError as error:
        raise InputError(f"{what} is damaged at {'.'.join(map(str, error.errors()[0]['loc']))}") from None
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{what} is damaged: it is not a JSON object") from None


def read_checkpoint(store: Store) -> tuple[Checkpoint, str] | None:
    try:
        content, version = store.read(layout.CHECKPOINT)
    except MissingObjectError:
        return None
    return decode(CHECKPOINTS, content, store.location(layout.CHECKPOINT)), version


def read_entries(store: Store, checkpoint: Checkpoint) -> list[Entry]:
    entries: list[Entry] = []
    for key in map(layout.records, range(checkpoint.segment)):
        entries += decode(SEGMENTS, store.read(key)[0], store.location(key)).entries
    return entries + checkpoint.entries
