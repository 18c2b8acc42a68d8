"""Finds the markers of trainings that are gone, and sweeps their runs: at once, and when no URL can work any more."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from apodotiko.errors import InputError, StoreError
from apodotiko.resources.training import StoreSpec
from apodotiko.store.interface import Store
from apodotiko_operator.context import Context
from apodotiko_operator.faults import counted_problem
from apodotiko_operator.kube import TRAININGS
from apodotiko_operator.problems import BlockedError
from apodotiko_operator.runs.custody import is_run
from apodotiko_operator.runs.deletion_policy import is_owed, is_wanted, sweep
from apodotiko_operator.runs.markers import Markers, is_copy, read_marker

_log = logging.getLogger(__name__)
_PAUSE_SECONDS = 60


class Sweeper:
    def __init__(self, context: Context, markers: Markers, uids_in_hand: Callable[[], set[str]]) -> None:
        """`uids_in_hand` gives the trainings that exist, or are being tidied after their deletion."""
        self._context, self._markers, self._uids_in_hand = context, markers, uids_in_hand
        self._last_sweep_at: dict[str, float] = {}
        """By marker, for those that have had their first sweep."""
        self._put_off: set[str] = set()
        """The markers whose runs another training names, but does not hold."""
        self._looked_in: set[tuple[str, str]] = set()

    async def run(self) -> None:
        while True:
            with self._surviving("the markers", is_tenants=False):
                await self._markers.identify_cluster()
                homes = [("", None)] if self._context.settings.store.url else list(self._markers.own_stores)
                await asyncio.gather(*(self._look_in(*home) for home in homes))
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _look_in(self, namespace: str, own: StoreSpec | None) -> None:
        """A namespace's own store is trusted for that namespace only."""
        with self._surviving("the markers", is_tenants=own is not None):
            try:
                folder = await self._markers.folder(namespace, own)
            except BlockedError:
                self._markers.own_stores -= {(namespace, own)}
                raise
            if folder is None:
                return
            served, due = self._context.settings.namespaces, defaultdict(list)
            keys = await asyncio.to_thread(_keys, folder, f"{namespace}/" if own else "")
            if (home := (namespace, folder.location())) not in self._looked_in:
                self._looked_in.add(home)
                self._markers.expected.update(keys)
            in_hand, now = self._uids_in_hand(), asyncio.get_running_loop().time()
            for key in keys:
                space, _, uid = key.removesuffix(".json").partition("/")
                if uid not in in_hand and (not served or space in served) and now >= self._last_sweep_at.get(key, now):
                    due[space].append(key)
            await asyncio.gather(*(self._sweep_namespace(folder, *it) for it in due.items()))

    async def _sweep_namespace(self, folder: Store, namespace: str, keys: list[str]) -> None:
        """Each on its own, so that one tenant's dead store holds up no other's sweep."""
        trainings = self._context.kube.items(TRAININGS, namespace)
        alive = {f"{namespace}/{it['metadata']['uid']}.json" async for it in trainings}
        for key in sorted(set(keys) - alive):
            with self._surviving(key, is_tenants=True):
                await self._sweep(folder, key)

    async def _sweep(self, folder: Store, key: str) -> None:
        context, is_last = self._context, key in self._last_sweep_at
        try:
            marker = await asyncio.to_thread(read_marker, folder, key)
            if marker.key != key or not is_run(marker.run):
                raise InputError(f"{folder.location(key)} is not the marker that its name says")
            if key not in self._markers.expected or await asyncio.to_thread(is_copy, folder, marker):
                _log.warning("%s: this marker has been restored, so the run %s is not swept", key, marker.run)
                await self._drop(folder, key)
                return
            store = await marker.open_run(context)
            known = replace(marker, is_swept=marker.is_swept or key in self._markers.swept)
            if await is_wanted(context.kube, marker):
                if await asyncio.to_thread(is_owed, store, known):
                    self._put_off.add(key)
                    self._last_sweep_at.pop(key, None)
                    return
            elif key in self._put_off:
                # The cure for a training that cannot take its run is to make it again, which takes a moment.
                self._put_off.remove(key)
            else:
                await sweep(store, known, context.settings)
                if marker.deletion_policy == "DeleteAll" and not marker.is_swept:
                    self._markers.swept.add(key)
                    await self._markers.write(marker)
        except (BlockedError, InputError) as error:
            # Waiting does not bring back a Secret that went with its namespace.
            _log.warning("%s: the objects of this deleted training stay in the store: %s", key, error)
        if is_last:
            await self._drop(folder, key)
        else:
            self._last_sweep_at[key] = asyncio.get_running_loop().time() + context.settings.store.url_lifetime_seconds

    async def _drop(self, folder: Store, key: str) -> None:
        await asyncio.to_thread(folder.delete, [key])
        self._last_sweep_at.pop(key, None)
        self._put_off.discard(key)
        self._markers.expected.discard(key)
        self._markers.swept.discard(key)

    @contextmanager
    def _surviving(self, what: str, is_tenants: bool) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            problem = counted_problem(error, self._context.metrics, has_own_store=is_tenants)
            _log.warning("%s: cannot be swept yet: %s", what, problem.message)


def _keys(folder: Store, prefix: str) -> list[str]:
    try:
        return folder.keys(prefix)
    except StoreError as error:
        if error.reason == "BucketMissing":  # The trial store gets its bucket with the first training.
            return []
        raise
