"""A real gateway and real diallers in one event loop, on loopback. Only the sites' work is made up."""

import asyncio
import threading
from contextlib import AsyncExitStack, asynccontextmanager

import aiohttp

from apodotiko import limits
from apodotiko.actions.action import Reply, Request
from apodotiko.gateway.certificates import pinned_context
from apodotiko.gateway.dialler import Dialler, enrol, gateway_client
from apodotiko.gateway.listener import listening_socket
from apodotiko.gateway.membership import begin_joining
from apodotiko.gateway.server import Gateway
from apodotiko.resources.site import SiteSpec
from apodotiko.transport.function import Function, Invocations
from apodotiko.transport.listening import server_context
from apodotiko_tools.local.gateway_folder import GatewayFolder
from tests.support.answers import result_of
from tests.support.processes import free_ports


def request(action="fit", **fields):
    usual = {"run_id": "run", "task": "digits", "client": {"name": "a", "index": 0, "count": 1}}
    return Request(action={"name": action}, **usual | fields)


async def eventually(condition, seconds=20):
    async with asyncio.timeout(seconds):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


async def join(folder, invitation):
    return await enrol(folder, begin_joining(folder, invitation))


class MadeUpSite:
    """Its work lasts until `may_finish` is set, and then gives `reply`."""

    def __init__(self, enrolment):
        self.enrolment, self.calls, self.states, self.is_open = enrolment, [], [], True
        self.reply = Reply(result=result_of("fit", samples=7), device="cpu").model_dump_json().encode()
        self.may_finish = threading.Event()
        self.may_finish.set()

    def function(self):
        return Function(Request.model_validate, lambda it: it.action.name, self._work, limits.REQUEST_BYTES, _links)

    def _work(self, call):
        self.calls.append(call)
        while not self.may_finish.wait(0.01) and not call.cancelled.is_set():
            pass
        return self.reply

    async def dial(self):
        async with gateway_client(self.enrolment) as client:
            invocations = Invocations(self.function())
            await Dialler(client, invocations, lambda: self.is_open, lambda *state: self.states.append(state)).run()


def _links(request):
    return request.links


class Federation:
    """The gateway listens on `port`. Sites dial `url`, which differs where something stands in between."""

    def __init__(self, root, url=None, poll_seconds=25):
        self.root, (self.port,), self._poll_seconds = root, free_ports(1), poll_seconds
        self.url = url or f"https://127.0.0.1:{self.port}"
        self.folder = GatewayFolder.made_for(root / "gateway", self.url)
        self.routes = lambda gateway: ()
        self.tasks, self._serving = [], AsyncExitStack()

    async def start(self):
        """Like a new process, it knows only what the folder holds."""
        folder, tls = GatewayFolder(self.root / "gateway"), server_context()
        folder.certificate.load_into(tls)
        self.gateway = Gateway(folder, self._poll_seconds)
        self.exchange = self.gateway.exchange
        sock = self._serving.enter_context(listening_socket("127.0.0.1", self.port))
        await self._serving.enter_async_context(self.gateway.serving(sock, tls, *self.routes(self.gateway)))

    async def stop(self):
        await self._serving.aclose()

    async def join(self, invitation, folder=None):
        return await join(self.root / (folder or invitation.site), invitation)

    async def enrolled(self, name):
        return await self.join(self.folder.invite(name, 60))

    async def site(self, name):
        site = MadeUpSite(await self.enrolled(name))
        site.task = self.spawn(site.dial())
        await eventually(lambda: self.exchange.status(name).connected)
        return site

    def spawn(self, work):
        self.tasks.append(asyncio.create_task(work))
        return self.tasks[-1]

    def invoke(self, name, id, states=None, make=request):
        on_state = ([] if states is None else states).append
        return self.spawn(self.exchange.invoke(name, id, lambda: make().model_dump(mode="json"), on_state, SiteSpec()))

    def http(self, **options):
        connector = aiohttp.TCPConnector(ssl=pinned_context(self.folder.certificate.ca), **options)
        return aiohttp.ClientSession(self.url, connector=connector)


@asynccontextmanager
async def running(federation):
    await federation.start()
    try:
        yield federation
    finally:
        for task in federation.tasks:
            task.cancel()
        await asyncio.gather(*federation.tasks, return_exceptions=True)
        await federation.stop()
