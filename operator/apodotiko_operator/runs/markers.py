"""A marker in the store for each training that holds a run, so that its deletion can be noticed later.

Markers lie under the identity of their cluster, which is the uid of the trainings' CRD. Another cluster that shares the
bucket has another, and so has one whose CRD was lost and made again. There, a missing training has not been deleted:
it has yet to be restored.
"""

import asyncio
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import TypeAdapter

from apodotiko.driver.formats import decode
from apodotiko.resources.schema import GROUP
from apodotiko.resources.training import StoreSpec
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.store.s3 import S3Store
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_operator.context import Context
from apodotiko_operator.kube import CRDS, TRAININGS
from apodotiko_operator.runs.storage import open_folder

_CLOCKS_DIFFER = timedelta(minutes=15)
"""S3 refuses a request whose clock is further off."""


@dataclass(frozen=True)
class RunMarker:
    namespace: str
    uid: str
    run: str
    deletion_policy: Literal["KeepModel", "DeleteAll"]
    store: StoreSpec | None
    has_held: bool
    """Whether the run is known to have been this training's. That decides where no checkpoint says whose it is."""
    is_swept: bool = False
    """DeleteAll has been carried out. A checkpoint that is there again has been restored."""
    written_at: datetime | None = None
    format_version: int = FORMAT_VERSION

    @property
    def key(self) -> str:
        return f"{self.namespace}/{self.uid}.json"

    async def open_run(self, context: Context) -> Store:
        return await open_folder(context, self.store, self.namespace, f"{self.namespace}/{self.run}")


_MARKERS = TypeAdapter(RunMarker)


def read_marker(folder: Store, key: str) -> RunMarker:
    return decode(_MARKERS, folder.read(key)[0], folder.location(key))


def is_copy(folder: Store, marker: RunMarker) -> bool:
    """Whether the store got it long after an operator wrote it, as from a backup."""
    return marker.written_at is not None and folder.written_at(marker.key) > marker.written_at + _CLOCKS_DIFFER


class Markers:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._cluster: str | None = None
        self._identifying = asyncio.Lock()
        self.own_stores: set[tuple[str, StoreSpec]] = set()
        """Where the platform has no store: those that hold markers, each with its namespace."""
        self.expected: set[str] = set()
        """The keys that were there at this operator's first look, or that it wrote. Any other has been restored."""
        self.swept: set[str] = set()
        """The keys of those that are swept, whatever a restore has made of them since."""

    async def identify_cluster(self) -> None:
        found = self._context.kube.items(CRDS, None, fieldSelector=f"metadata.name={TRAININGS.plural}.{GROUP}")
        self._cluster = next(iter([it["metadata"]["uid"] async for it in found]), None)

    async def folder(self, namespace: str = "", own: StoreSpec | None = None) -> Store | None:
        """This cluster's, in the platform's store or in a namespace's own. None while the cluster has no CRD."""
        async with self._identifying:
            if self._cluster is None:
                await self.identify_cluster()
        folder = await open_folder(self._context, own, namespace, f"{layout.MARKERS}/{self._cluster}")
        return folder if self._cluster else None

    async def write(self, marker: RunMarker) -> None:
        """In the platform's store if there is one, since an operator that starts knows of no other."""
        platform = self._context.settings.store
        self.expected.add(marker.key)
        marker = replace(marker, is_swept=marker.key in self.swept, written_at=datetime.now(UTC))
        own = None if platform.url else marker.store
        if folder := await self.folder(marker.namespace, own):
            if platform.create_bucket and marker.store and not own and isinstance(folder, S3Store):
                await asyncio.to_thread(folder.create_bucket)
            await asyncio.to_thread(folder.write, marker.key, _MARKERS.dump_json(marker))
            if own:
                self.own_stores.add((marker.namespace, own))
