"""The stored forms of the checkpoint, the fleet's files and the records.

An earlier checkpoint is converted in memory as it is read, and the next commit stores it in the current version. So a
report changes nothing, and a run that has been resumed can no longer be opened by the earlier release.
"""

import gzip
import json
import math
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from apodotiko.driver import migrations
from apodotiko.engine.events import Event
from apodotiko.engine.records import Record
from apodotiko.engine.state import ClientState, State
from apodotiko.errors import InputError, MissingObjectError
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.transport.versions import FORMAT_VERSION, check_version

T = TypeVar("T")
CHECKPOINT_VERSION = 3
"""Also of the fleet's files and the records."""
_READERS = 16


class FleetTooLargeError(InputError):
    """A reader with little memory has declined to read a run's fleet."""


@dataclass(frozen=True, slots=True)
class Observed:
    """An event as the engine got it. In order, these replay to the same decisions."""

    at: float
    event: Annotated[Event, Field(discriminator="type")]
    type: Literal["event"] = "event"


Entry = Annotated[Observed | Record, Field(discriminator="type")]


@dataclass(frozen=True, slots=True)
class Holder:
    """A resource on a cluster that drives a run, or once did."""

    name: str
    uid: str


@dataclass(slots=True)
class Checkpoint:
    run_id: str
    name: str
    state: State
    """In memory it is whole. As it is stored, it lacks the clients that `fleet_files` hold unchanged."""
    format_version: int = CHECKPOINT_VERSION
    writer: str = ""
    """Differs between drivers, so that no two of them ever write the same bytes."""
    segment: int = 0
    """How many segments of records are stored."""
    entries: list[Entry] = field(default_factory=list)
    """The records since the last segment. They travel with the state, so the two cannot disagree."""
    simulation: dict[str, Any] | None = None
    fleet_files: list[str] = field(default_factory=list)
    """The keys of the fleet's snapshot and of the log's parts, oldest first. Empty for a small fleet."""
    next_fleet_file: int = 0
    """Never falls, so a file with a lower number that `fleet_files` does not name is garbage for good."""
    commits: int = 0
    """Rises with every write, so that an older copy can be told from a newer."""
    successors: list[Holder] = field(default_factory=list)
    """The resources that have taken the run over from the one that began it, oldest first."""
    writers: dict[int, str] = field(default_factory=dict)
    """On a cluster: the drivers that gave out the ids in use, each by its first id."""
    is_deleted: bool = False
    """The run's objects are being deleted, so nobody may take it over."""
    has_earlier_model: bool = False
    """The published model's keys still hold what an earlier end of the run wrote there."""
    earlier_model_round: int | None = None
    """Of that model, if it is known to be whole."""
    has_filled_defaults: bool = False
    """The run began under 0.1.0, whose API server wrote every default of spec.localTraining into its resource."""

    def writer_of(self, id: int) -> str:
        """Nothing for an id from before `writers` was kept."""
        return self.writers.get(max((first for first in self.writers if first <= id), default=0), "")

    @property
    def holders(self) -> list[Holder]:
        """Only the last one may drive the run, or delete it."""
        return [Holder(self.name, self.run_id), *self.successors]


@dataclass(slots=True)
class FleetFile:
    """Some or all clients, with their entries of `State.releases`. Stored as gzipped JSON."""

    clients: dict[str, ClientState]
    releases: dict[str, int]
    format_version: int = CHECKPOINT_VERSION


@dataclass(slots=True)
class Segment:
    entries: list[Entry]
    format_version: int = CHECKPOINT_VERSION


CHECKPOINTS = TypeAdapter(Checkpoint)
SEGMENTS = TypeAdapter(Segment)
FLEET_FILES = TypeAdapter(FleetFile)
_MIGRATIONS = {CHECKPOINTS: migrations.current_checkpoint, SEGMENTS: migrations.current_segment}


def decode(form: TypeAdapter[T], content: bytes, what: str) -> T:
    newest = CHECKPOINT_VERSION if form in (CHECKPOINTS, SEGMENTS, FLEET_FILES) else FORMAT_VERSION
    try:
        value = json.loads(content)
        version = check_version(value.get("format_version"), what, newest)
        if version < newest and form in _MIGRATIONS:
            content = json.dumps(_MIGRATIONS[form](value) | {"format_version": newest}).encode()
        return form.validate_json(content)
    except ValidationError as error:
        raise InputError(f"{what} is damaged at {'.'.join(map(str, error.errors()[0]['loc']))}") from None
    except (KeyError, TypeError) as error:
        raise InputError(f"{what} is damaged: it cannot be converted from its format version ({error})") from None
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{what} is damaged: it is not a JSON object") from None


def read_checkpoint(store: Store, most_clients: float = math.inf) -> tuple[Checkpoint, str] | None:
    """With its whole fleet, and the version that a conditional write needs."""
    tried = None
    while True:
        try:
            content, version = store.read(layout.CHECKPOINT)
        except MissingObjectError:
            return None
        checkpoint = decode(CHECKPOINTS, content, store.location(layout.CHECKPOINT))
        if checkpoint.state.partitions > most_clients:
            raise FleetTooLargeError(f"the run has had {checkpoint.state.partitions} clients, more than {most_clients}")
        try:
            _add_fleet_files(store, checkpoint)
            return checkpoint, version
        except MissingObjectError as error:
            # A running driver may have replaced the snapshot meanwhile. Then it has replaced the checkpoint too.
            if version == tried:
                raise InputError(f"{store.location(layout.CHECKPOINT)} is not whole: {error}") from None
            tried = version


def _add_fleet_files(store: Store, checkpoint: Checkpoint) -> None:
    if not checkpoint.fleet_files:
        return
    with ThreadPoolExecutor(_READERS) as readers:
        contents = list(readers.map(lambda key: store.read(key)[0], checkpoint.fleet_files))
    state, whole = checkpoint.state, FleetFile({}, {})
    for key, content in zip(checkpoint.fleet_files, contents, strict=True):
        try:
            part = decode(FLEET_FILES, gzip.decompress(content), store.location(key))
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise InputError(f"{store.location(key)} is damaged: it cannot be unpacked") from None
        whole.clients |= part.clients
        whole.releases |= part.releases
    state.clients, state.releases = whole.clients | state.clients, whole.releases | state.releases


def read_entries(store: Store, checkpoint: Checkpoint) -> list[Entry]:
    entries: list[Entry] = []
    for key in map(layout.records, range(checkpoint.segment)):
        entries += decode(SEGMENTS, store.read(key)[0], store.location(key)).entries
    return entries + checkpoint.entries
