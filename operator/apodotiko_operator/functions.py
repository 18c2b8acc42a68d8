"""Makes a function's Knative Service when it is first needed, a few at a time."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from apodotiko.driver.calls import Endpoint
from apodotiko_operator import manifests
from apodotiko_operator.kube import SECRETS, SERVICES, Json, Kube, KubeError
from apodotiko_operator.manifests import DIGEST_ANNOTATION, Workload
from apodotiko_operator.problems import service_refusal
from apodotiko_operator.settings import Settings
from apodotiko_operator.view import Key, View

_RECHECK_SECONDS = 5
_LONGEST_TURN_SECONDS = 60


class Functions:
    def __init__(self, kube: Kube, view: View, settings: Settings) -> None:
        self._kube, self._view, self._settings = kube, view, settings
        self._tokens: dict[Key, str] = {}
        self._starting: set[asyncio.Task[None]] = set()
        # A new Service starts a pod at once. Per namespace, so that one stuck team holds up no other.
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(settings.max_starting_clients)
        )

    async def endpoint(self, workload: Workload, began: Callable[[], None], doubt: bool = False) -> Endpoint | None:
        """None while the Service is not ready: ask again. With `doubt`, nothing remembered is trusted."""
        key, manifest = (workload.namespace, workload.name), manifests.service(workload, self._settings)
        if doubt:
            self._tokens.pop(key, None)
            await self._refresh(key)
        seen = self._view.services.get(key)
        if seen is None or seen.digest != manifest["metadata"]["annotations"][DIGEST_ANNOTATION]:
            await self._start(workload, manifest, began)
        else:
            began()
            if not seen.ready:
                await self._token(workload, fresh=True)
                await self._await_news(key)
        if key not in self._view.services or not self._view.services[key].ready:
            return None
        # Made from the name and not read from a status, which others may be able to write.
        return Endpoint(f"http://{workload.name}.{workload.namespace}.svc", await self._token(workload))

    async def discard_if_broken(self, key: Key) -> None:
        """Knative never retries a revision that missed its deadline, so the next invocation makes a new Service."""
        if key in self._view.services and self._view.services[key].problem:
            await self._kube.delete(SERVICES, *key)

    def forget_gone(self) -> None:
        self._tokens = {key: token for key, token in self._tokens.items() if key in self._view.services}

    async def _start(self, workload: Workload, manifest: Json, began: Callable[[], None]) -> None:
        """Holds a turn until the first pod is up, without keeping the caller from noticing a mended spec."""
        turns = self._turns[workload.namespace]
        await turns.acquire()
        try:
            began()
            await self._token(workload, fresh=True)
            await self._apply(manifest)
        except BaseException:
            turns.release()
            raise
        starting = asyncio.create_task(self._await_first_pod((workload.namespace, workload.name)))
        self._starting.add(starting)
        starting.add_done_callback(self._starting.discard)
        starting.add_done_callback(lambda _: turns.release())

    async def _await_first_pod(self, key: Key) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_TURN_SECONDS):
                while (seen := self._view.services.get(key)) and not seen.ready and not seen.problem:
                    await self._view.change(key, _RECHECK_SECONDS)

    async def _apply(self, manifest: Json) -> None:
        try:
            self._view.see_service(await self._kube.apply(SERVICES, manifest))
        except KubeError as error:
            raise service_refusal(error) if error.status else error from None

    async def _await_news(self, key: Key) -> None:
        if key in self._view.services and self._view.services[key].ready:
            return
        if not await self._view.change(key, _RECHECK_SECONDS):
            await self._refresh(key)

    async def _refresh(self, key: Key) -> None:
        if found := await self._kube.get(SERVICES, *key):
            self._view.see_service(found)
        else:
            self._view.services.pop(key, None)

    async def _token(self, workload: Workload, fresh: bool = False) -> str:
        key = workload.namespace, workload.name
        if fresh or key not in self._tokens:
            values = await self._kube.secret(*key)
            if values is None:
                # A running pod knows the token of the Secret that is gone.
                values = {"token": self._tokens.get(key) or secrets.token_urlsafe(32)}
                if key in self._view.services and key not in self._tokens:
                    await self._kube.delete(SERVICES, *key)
                if await self._kube.create(SECRETS, manifests.secret(workload, values)) is None:
                    values = await self._kube.secret(*key) or values
            self._tokens[key] = values.get("token", "")
        return self._tokens[key]
