"""Keeps a training tied to its stored run: it opens the run, and names it in annotations and in a marker."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from apodotiko.driver.journal import Journal
from apodotiko.errors import ApodotikoError, InputError
from apodotiko.json_type import Json
from apodotiko.resources.training import FederatedTraining
from apodotiko.store.interface import Store
from apodotiko.store.s3 import S3Store
from apodotiko_operator.context import Context
from apodotiko_operator.controller.resource import TrainingResource
from apodotiko_operator.kube import TRAININGS
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runs import custody
from apodotiko_operator.runs.custody import COMMITS_ANNOTATION, RUN_ANNOTATION, KnownRun, run_of
from apodotiko_operator.runs.markers import Markers, RunMarker
from apodotiko_operator.runs.storage import Storage, open_storage


class RunKeeper:
    def __init__(self, resource: TrainingResource, context: Context, markers: Markers) -> None:
        self._resource, self._context, self._markers = resource, context, markers
        self.store: Store | None = None
        """Set once the training is known to hold its run."""
        self.held: KnownRun | None = None
        """What is known of that run since then."""
        self.awaited: KnownRun | None = None
        """The run that it was restored with. Applying the user's own file can take the annotations away."""
        self.own_folder: str | None = None
        """That of its run, unless the last look found that run lost. Another's is not its to report."""
        self._noted: tuple[int, str] | None = None
        """The round and the phase at which the annotations were last written."""
        self._marked: RunMarker | None = None
        self.remember()

    def known(self) -> KnownRun:
        run = self.held or self.awaited or run_of(self._resource.body)
        if not custody.is_run(run.folder):
            raise InputError(f"metadata.annotations: {RUN_ANNOTATION} is not like NAME/UID; mend it or remove it")
        return run

    def remember(self) -> None:
        if (run := run_of(self._resource.body)).has_begun:
            self.awaited = run if custody.is_run(run.folder) else None

    def reached(self, commits: int) -> None:
        self.held = replace(self.known(), commits=commits)

    async def open(self, training: FederatedTraining, stays_ended: bool) -> tuple[Storage, Journal]:
        context, run = self._context, self.known()
        storage = await open_storage(context, training, run.folder)
        if context.settings.store.create_bucket and not training.spec.store and isinstance(storage.store, S3Store):
            await asyncio.to_thread(storage.store.create_bucket)
        try:
            journal = await custody.open_run(context, storage.store, training, run, stays_ended)
        except BlockedError:
            self.own_folder = None
            raise
        self.store, self.held = storage.store, KnownRun(run.folder, True, journal.commits)
        self.own_folder = run.folder
        return storage, journal

    async def read(self, training: FederatedTraining) -> Journal:
        """Without taking the run up."""
        run = self.known()
        storage = await open_storage(self._context, training, run.folder)
        return await custody.read_run(self._context, storage.store, training, run)

    async def why_lost(self) -> BlockedError | None:
        """A conditional write also fails if the checkpoint is gone, was set back, or has a new holder."""
        try:
            await self.read(await self._resource.read())
        except ApodotikoError as error:
            return error if isinstance(error, BlockedError) else None
        return None

    async def note(self, figures: Json, phase: str) -> None:
        """A restore drops status, so the annotations follow it, once a round."""
        if self.held and (moment := (figures["round"], phase)) != self._noted:
            run = KnownRun(self.held.folder, True, max(self.held.commits, figures["commits"]))
            if run_of(self._resource.body | {"status": {}}) != run:
                await self._annotate(run)
            self._noted = moment

    async def note_awaited(self) -> None:
        if self.awaited and not self.held and RUN_ANNOTATION not in self._resource.body["metadata"]["annotations"]:
            await self._annotate(self.awaited)

    async def _annotate(self, run: KnownRun) -> None:
        annotations = {RUN_ANNOTATION: run.folder, COMMITS_ANNOTATION: str(run.commits)}
        change = {"metadata": {"uid": self._resource.uid, "annotations": annotations}}
        await self._context.kube.unless({404}, "PATCH", TRAININGS.path(*self._resource.key), change, "merge-patch+json")

    def has_lost_note(self, old: Json) -> bool:
        """`kubectl replace` drops annotations. The next `note` then writes them again."""
        noted, was_noted = (it["metadata"]["annotations"].get(RUN_ANNOTATION) for it in (self._resource.body, old))
        if (run := self.held or self.awaited) and was_noted == run.folder != noted:
            self._noted = None
            return True
        return False

    def marker(self) -> RunMarker:
        spec, folder, uid = self._resource.outline().spec, self.known().folder, self._resource.uid
        has_held = self.held is not None or folder.endswith(f"/{uid}")
        return RunMarker(self._resource.key[0], uid, folder, spec.deletion_policy, spec.store, has_held)

    async def mark(self) -> None:
        with suppress(InputError):  # The controller reports that.
            if self.known().has_begun and (marker := self.marker()) != self._marked:
                await self._markers.write(marker)
                self._marked = marker
