"""Keeps one controller for each FederatedTraining that exists."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from apodotiko.json_type import Json
from apodotiko.resources.names import label_value
from apodotiko_operator.cluster.manifests import MANAGED_SELECTOR
from apodotiko_operator.cluster.view import See
from apodotiko_operator.context import Context
from apodotiko_operator.controller.training import Controller
from apodotiko_operator.fleet.admission import Admission
from apodotiko_operator.kube import CLIENTS, JOBS, PODS, TRAININGS, Key, Kind, key_of, version_of
from apodotiko_operator.runs.markers import Markers
from apodotiko_operator.runs.sweeper import Sweeper
from apodotiko_operator.supervision.deletion import tidy_after

# A store that hangs must not keep the lease from the next operator.
_HAND_OVER_SECONDS = 3


class Supervisor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.controllers: dict[Key, Controller] = {}
        self._runs: dict[Key, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._sharing: asyncio.Task[None] | None = None
        self._deleted_uids: deque[str] = deque(maxlen=1000)
        """So that a late event does not bring a deleted training back."""
        self._tidying: set[str] = set()
        """The uids of the deleted trainings whose runs are being tidied."""
        self._admission, self._markers = Admission(context), Markers(context)
        view = context.view
        view.on_clients_changed, view.on_stray = self._clients_changed, self._stray_seen
        self.watches: dict[Kind, See] = {TRAININGS: self.see_training, CLIENTS: view.see_client}
        self.watches |= {JOBS: view.see_job, PODS: view.see_pod} | context.runtimes.watches
        context.metrics.trainings = lambda: [
            (key, it.reporter.written, it.active.journal.state if it.active else None)
            for key, it in self.controllers.items()
        ]

    def see_training(self, body: Json, deleted: bool = False) -> None:
        key, uid = key_of(body), body["metadata"]["uid"]
        current = self.controllers.get(key)
        if uid in self._deleted_uids:
            return
        if current and current.uid != uid:
            if version_of(body) < version_of(current.resource.body):
                return
            self._retire(key)
        if key in self.controllers:
            self.controllers[key].resource.see(body)
        else:
            self.controllers[key] = Controller(body, self._context, self._admission, self._markers)
            self._runs[key] = self._start(self.controllers[key].run())
        if deleted or body["metadata"].get("deletionTimestamp"):
            self._retire(key)

    async def resync(self) -> None:
        """A watch that reconnects says nothing of what was deleted meanwhile.

        Clients and pods come first: a training that resumed without them would take them to be gone.
        """
        view = self._context.view
        scopes: list[str | None] = [*self._context.settings.namespaces] or [None]
        for scope in scopes:
            listed, version = await self._list(PODS, scope, view.see_pod, labelSelector=MANAGED_SELECTOR)
            for pod in [pod for key, pods in view.pods.items() if scope in (None, key[0]) for pod in pods.values()]:
                if (pod.key[0], pod.name) not in listed and pod.version <= version:
                    view.forget_pod(pod)
        if self._sharing is None:
            self._context.capacity.occupancy.adopt()
            self._sharing = self._start(self._context.capacity.run(self._context.runtimes.stop))
        view.begin_listing()
        for scope in scopes:
            listed, version = await self._list(CLIENTS, scope, view.see_client)
            for namespace in [scope] if scope else list(view.clients):
                for name, seen in list(view.clients[namespace].items()):
                    if (namespace, name) not in listed and seen.version <= version:
                        view.forget_client(namespace, name)
            listed, version = await self._list(TRAININGS, scope, self.see_training)
            for key, controller in list(self.controllers.items()):
                if scope in (None, key[0]) and key not in listed and version_of(controller.resource.body) <= version:
                    self._retire(key)
        view.end_listing()
        self._context.runtimes.forget_unused()
        if not self._admission.is_open.is_set():
            self._admission.is_open.set()
            self._start(Sweeper(self._context, self._markers, self._uids_in_hand).run())

    async def stop(self) -> None:
        running = [it.active for it in self.controllers.values() if it.active]
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        with suppress(TimeoutError):  # After that or any error, the next operator asks for that work again.
            async with asyncio.timeout(_HAND_OVER_SECONDS):
                await asyncio.gather(*(it.hand_over() for it in running), return_exceptions=True)

    async def _list(
        self, kind: Kind, namespace: str | None, see: Callable[[Json], None], **query: str
    ) -> tuple[set[Key], int]:
        listed, version = set(), 0
        async for page in self._context.kube.pages(kind, namespace, **query):
            version = version_of(page)
            for body in page["items"]:
                listed.add(key_of(body))
                see(body)
        return listed, version

    def _retire(self, key: Key) -> None:
        controller, run = self.controllers.pop(key), self._runs.pop(key)
        self._deleted_uids.append(controller.uid)
        self._tidying.add(controller.uid)
        self._admission.withdraw(key[0], controller.uid)
        active = controller.active
        run.cancel()
        self._context.metrics.forget(key)

        async def finish() -> None:
            nonlocal active
            try:
                await asyncio.wait([run])
                if active:
                    await active.cancel_running()
                active = None  # The tidying can take an hour.
                await tidy_after(controller, self._context, self._markers)
            finally:
                self._tidying.discard(controller.uid)

        self._start(finish())

    def _uids_in_hand(self) -> set[str]:
        return self._tidying | {it.uid for it in self.controllers.values()}

    def _clients_changed(self, namespace: str, is_standing: bool) -> None:
        if is_standing:
            self._admission.review_soon(namespace)
        for key, controller in self.controllers.items():
            if key[0] == namespace and controller.active:
                controller.active.fleet_changed.set()

    def _stray_seen(self, namespace: str, pool: str) -> None:
        for key, controller in self.controllers.items():
            if key[0] == namespace and label_value(key[1]) == pool:
                controller.has_strays.set()

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
