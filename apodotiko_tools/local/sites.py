"""`apodotiko run --listen`: the gateway, and the folder store behind it, for as long as the training runs."""

import asyncio
import shutil
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from apodotiko.actions.action import Reply, Request
from apodotiko.driver.journal import Journal
from apodotiko.driver.loop import Activity
from apodotiko.engine import declines
from apodotiko.errors import InputError
from apodotiko.gateway.listener import listening_socket
from apodotiko.gateway.server import Gateway
from apodotiko.resources.client import ClientSpec
from apodotiko.transport.listening import server_context
from apodotiko_tools.local.gateway_folder import GatewayFolder
from apodotiko_tools.local.options import Listen, RunOptions, Say
from apodotiko_tools.local.served_store import ServedStore

_WATCH_SECONDS = 1


class Sites:
    def __init__(self, specs: dict[str, ClientSpec], gateway: Gateway, store: ServedStore) -> None:
        self.specs, self._exchange, self._store = specs, gateway.exchange, store

    async def invoke(self, site: str, name: str, request: Callable[[], Request], activity: Activity) -> Reply:
        spec = self.specs[site]
        assert spec.site
        changes = {"needs_gpu": spec.resources.gpu is not None}
        return await self._exchange.invoke(
            site,
            name,
            lambda: self._store.for_site(site, request()).model_copy(update=changes).model_dump(mode="json"),
            lambda obstacle: activity.waits(obstacle) if obstacle else activity.began(),
            spec.site,
        )

    async def cancel(self, site: str, name: str) -> None:
        await self._exchange.cancel(site, name)

    async def narrate(self, journal: Journal, say: Say) -> None:
        """One line whenever a site comes or goes, or starts to keep the training waiting."""
        said: dict[str, str] = {}
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            surveys = [it for it in journal.state.other_invocations.values() if it.action == "survey"]
            waits = {it.client: it.obstacle.message for it in surveys if it.obstacle}
            for name, message in (declines.yet_to_approve(journal.state) | declines.declining(journal.state)).items():
                waits[name] = message
            for site in self.specs:
                status = self._exchange.status(site)
                line = f"connected, with Apodotiko {status.version}" if status.connected else "not connected"
                line = waits.get(site, line)
                if line != said.get(site):
                    say(f"site {site}: {line}")
                    said[site] = line


@asynccontextmanager
async def serving_sites(
    specs: dict[str, ClientSpec], listen: Listen, options: RunOptions, journal: Journal
) -> AsyncIterator[Sites]:
    folder, tls, uploads = GatewayFolder(listen.gateway_dir), server_context(), options.out / ".uploads"
    folder.certificate.load_into(tls)
    gateway = Gateway(folder)
    store = ServedStore(options.out / "store", uploads, journal, folder, gateway)
    sites = Sites(specs, gateway, store)
    try:
        sock = listening_socket(listen.host, listen.port)
    except OSError as error:
        raise InputError(f"--listen: cannot listen on {listen.host}:{listen.port}: {error.strerror}") from None
    shutil.rmtree(uploads, ignore_errors=True)  # What a killed run was receiving.
    narrating = asyncio.create_task(sites.narrate(journal, options.say))
    try:
        with sock:
            async with gateway.serving(sock, tls, *store.routes):
                options.say(f"listening on {listen.host}:{listen.port}; sites dial {folder.url}")
                yield sites
    finally:
        narrating.cancel()
        shutil.rmtree(uploads, ignore_errors=True)
