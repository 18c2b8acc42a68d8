"""A run's output folder: its lock, its identity, its store and its results."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from apodotiko.driver.formats import decode
from apodotiko.driver.journal import Journal
from apodotiko.driver.messages import Messages
from apodotiko.driver.summary import summary_of
from apodotiko.engine.events import Configured, Reopened
from apodotiko.engine.state import State
from apodotiko.errors import InputError, StoreError
from apodotiko.resources.fleet import Member
from apodotiko.resources.loader import Plan
from apodotiko.resources.training import StoreSpec, TrainingSpec
from apodotiko.secure.helper.own import open_own_helper
from apodotiko.secure.masked import Unmask
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.store.initial_model import InitialUrls, initial_at, initial_in
from apodotiko.store.interface import Store
from apodotiko.transport import shards
from apodotiko.transport.transfer import make_folder
from apodotiko.transport.versions import FORMAT_VERSION

Mode = Literal["run", "simulate"]
IDENTITY = "run.json"
SUMMARY = "summary.json"
_WRITTEN = (layout.PUBLISHED_MODEL, shards.INDEX, SUMMARY, "store")
_PREVIOUS = "previous"
OWN_NAMES = (
    *_WRITTEN,
    layout.COEFFICIENTS,
    layout.FINDINGS,
    IDENTITY,
    _PREVIOUS,
    "helper",
    "metrics.csv",
    "tensorboard",
)
"""What a run may write into its folder."""


@dataclass
class Identity:
    run_id: str
    name: str
    mode: Mode
    store: StoreSpec | None = None
    format_version: int = FORMAT_VERSION


_IDENTITIES = TypeAdapter(Identity)


def read_identity(folder: Path) -> Identity:
    if not (folder / IDENTITY).is_file():
        raise InputError(f"{folder}: is not the output folder of a run; it has no {IDENTITY}")
    return decode(_IDENTITIES, (folder / IDENTITY).read_bytes(), str(folder / IDENTITY))


def store_of(folder: Path, identity: Identity) -> Store:
    if identity.store is None:
        return FolderStore(folder / "store")
    return s3_store(f"{identity.store.url.rstrip('/')}/{identity.name}/{identity.run_id}", identity.store)


def store_in(folder: Path) -> Store:
    """Of the output of `run` or `simulate`, or of a copy of a cluster training's folder in the store."""
    return FolderStore(folder) if (folder / layout.CHECKPOINT).exists() else store_of(folder, read_identity(folder))


def s3_store(url: str, spec: StoreSpec | None) -> Store:
    from apodotiko.store.s3 import S3Access, S3Store

    return S3Store(url, S3Access(spec.endpoint, spec.public_endpoint, spec.region) if spec else S3Access())


class Workspace:
    def __init__(self, folder: Path, plan: Plan, mode: Mode) -> None:
        self.folder, self._files, self.mode = folder, FolderStore(folder), mode
        self._spec = spec = plan.training.spec
        name = plan.training.metadata.name
        if spec.suspend:
            raise InputError("spec.suspend: is true, so nothing would run; on a laptop, Ctrl-C pauses")
        if spec.continue_from:
            raise InputError("spec.continueFrom: names a run on a cluster; remove it, and give --out a run's folder")
        if is_new := not (folder / IDENTITY).exists():
            self._initial_model_urls()
        if is_new and (taken := [it for it in _WRITTEN if (folder / it).exists()]):
            raise InputError(f"--out: {folder} holds a {taken[0]} that is not from a run; choose another folder")
        wanted = Identity(uuid.uuid4().hex, name, mode, spec.store if mode == "run" else None)
        identity = wanted if is_new else read_identity(folder)
        if (identity.name, identity.mode) != (name, mode):
            raise self.different(f"it is from `apodotiko {identity.mode}` of the training {identity.name}")
        store = store_of(folder, identity)
        if identity.store:
            store.probe()
        if is_new:
            self._files.write(IDENTITY, _IDENTITIES.dump_json(identity, indent=2))
        self.journal = Journal(store, identity.run_id, name, spec)
        self._refuse_changes(self.journal.state)
        self.journal.discard_uncommitted()
        secure = spec.secure_aggregation
        if secure and mode == "simulate":
            # A simulation repeats its steps since the checkpoint, whose seeds are spent. So it masks all updates anew.
            store.delete(store.keys("updates/"))
        is_own_helper = secure and (secure.helper is None or mode == "simulate")
        self.own_helper: Unmask | None
        helper_key, self.own_helper = open_own_helper(folder / "helper") if is_own_helper else (None, None)
        helper_url = (folder / "helper").absolute().as_uri() if is_own_helper else None
        self.messages = Messages(self.journal, self._initial_model_urls, helper_key, helper_url)

    @property
    def is_done(self) -> bool:
        """A failed run is tried again, and a finished one goes on if its stop conditions have changed."""
        return self.journal.state.phase == "Succeeded" and self.journal.state.spec.stop == self._spec.stop

    def first_event(self, members: list[Member]) -> Configured | Reopened:
        if self.journal.state.phase == "Running":
            return Configured(self._spec, members)
        return Reopened(self._spec, members)

    def set_results_aside(self) -> None:
        """The run goes on. Should it be killed or fail, the results of its earlier end must not pass for its own."""
        results = [it for it in (*self.journal.state.result_keys, SUMMARY) if (self.folder / it).exists()]
        try:
            if results == [SUMMARY]:  # Of a failure. It must not replace the one that describes the model.
                (self.folder / SUMMARY).unlink()
                return
            for name in reversed(results):
                make_folder(self.folder / _PREVIOUS)
                (self.folder / name).replace(self.folder / _PREVIOUS / name)
        except OSError as error:
            raise StoreError(f"--out: cannot use {self.folder}: {error.strerror}") from None

    def withdraw_published_model(self) -> None:
        if self.journal.state.phase != "Running" or not self.journal.state.publishing.has_begun:
            self.journal.store.delete(self.journal.state.result_keys)

    def write_results(self) -> dict[str, Any]:
        state = self.journal.state
        summary = summary_of(self.journal.checkpoint) | {"simulated": self.mode == "simulate", "model": None}
        if state.phase == "Succeeded":
            for key in state.result_keys:
                self.journal.store.download(key, self.folder / key)
            summary["model"] = state.result_keys[-1]
            self._files.delete(f"{_PREVIOUS}/{name}" for name in (*state.result_keys, SUMMARY))
            with suppress(OSError):
                (self.folder / _PREVIOUS).rmdir()
        self._files.write(SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")
        return summary

    def _initial_model_urls(self) -> InitialUrls:
        start = self._spec.initial_model
        if start is None or start.startswith(("https://", "http://")):
            return initial_at(start)
        if start.startswith("s3://"):
            folder, _, key = start.rpartition("/")
            source = s3_store(folder, self._spec.store)
        elif not Path(start).is_file() and not (self.folder / IDENTITY).exists():
            raise InputError(f"spec.initialModel: {start} does not exist")
        else:
            path = Path(start).resolve()
            source, key = FolderStore(path.parent), path.name
        return initial_in(source, key)()

    def _refuse_changes(self, state: State) -> None:
        if state.model is None and state.spec.strategy.name == self._spec.strategy.name:
            return  # Nothing is trained yet, so a mended file may take over.
        for name in state.spec.differences(self._spec):
            if name in TrainingSpec.immutable:
                raise self.different(f"spec.{name} has changed")

    def different(self, difference: str) -> InputError:
        return InputError(f"--out: {self.folder} holds a different training: {difference}; choose another folder")


@contextmanager
def open_workspace(folder: Path, plan: Plan, mode: Mode) -> Iterator[Workspace]:
    try:
        make_folder(folder)
        # The kernel lets go of this lock however the process ends.
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"--out: another run is using {folder}; wait for it, or choose another folder") from None
    except OSError as error:
        raise StoreError(f"--out: cannot use {folder}: {error.strerror}") from None
    with lock:
        yield Workspace(folder, plan, mode)
