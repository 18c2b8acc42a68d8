"""A site's end of the gateway: it dials out, hands what it gets to the agent, and sends the agent's answers back.

It decides nothing and reads no data. Besides those answers, all that it sends is the site's name and public key, its
release, the ids that it works on, and whether it is within its hours. It trusts nothing that the gateway says.
"""

import asyncio
import itertools
import json
import logging
import os
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NoReturn

import aiohttp
from pydantic import ValidationError

from apodotiko.backoff import Backoff
from apodotiko.errors import ApodotikoError, explain, presentable
from apodotiko.gateway import protocol
from apodotiko.gateway.certificates import pinned_context
from apodotiko.gateway.membership import Enrolment, State, abandon_joining, finish_joining
from apodotiko.gateway.protocol import Challenge, GatewayMessage, Hello, M, Orders, Poll, RefusedError, Welcome
from apodotiko.transport.bodies import message_in, read_within
from apodotiko.transport.function import Invocations
from apodotiko.transport.proxies import proxy_for
from apodotiko.version import __version__

_log = logging.getLogger(__name__)
_ANSWER_SECONDS = 15.0
# Well within the time for which a round waits, so that a site is back in time after the coordinator has restarted.
_REDIALLING = Backoff(first_seconds=0.2, longest_seconds=8.0)
_PAUSE_AFTER_REFUSAL_SECONDS = 30.0
_STEADY_SECONDS = 30.0


class GatewayAwayError(ApodotikoError):
    """No gateway answered. Trying again may help."""


class GatewayClient:
    def __init__(self, http: aiohttp.ClientSession, enrolment: Enrolment) -> None:
        self._http, self._enrolment, self.url, self._token = http, enrolment, enrolment.url, ""

    async def enrol(self, secret: str) -> None:
        await self._post(protocol.ENROLMENTS, self._enrolment.proof(await self._challenge(), secret), Hello)

    async def connect(self) -> Welcome:
        admission = await self._post(protocol.SESSIONS, self._enrolment.proof(await self._challenge()), Welcome)
        self._token = admission.token
        return admission

    async def poll(self, poll: Poll) -> Orders:
        return await self._post(protocol.POLLS, poll, Orders, protocol.POLL_SECONDS)

    async def deliver(self, id: str, status: int, body: bytes) -> None:
        await self._send("PUT", f"{protocol.RESULTS}/{id}?status={status}", body)

    async def _challenge(self) -> str:
        return (await self._post(protocol.CHALLENGES, Hello(), Challenge)).challenge

    async def _post(self, path: str, message: GatewayMessage, form: type[M], held_seconds: float = 0) -> M:
        content = await self._send("POST", path, message.model_dump_json().encode(), held_seconds)
        try:
            return form.model_validate_json(content)
        except ValidationError:
            raise GatewayAwayError(f"what answers at {self.url} is not an Apodotiko gateway") from None

    async def _send(self, method: str, path: str, body: bytes, held_seconds: float = 0) -> bytes:
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self._token or 'none'}"}
        try:
            async with self._http.request(
                method,
                self.url + path,
                data=body,
                headers=headers,
                proxy=proxy_for(self.url),
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=held_seconds + _ANSWER_SECONDS, sock_connect=5),
            ) as response:
                content = await read_within(response.content, protocol.ORDERS_BYTES)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise GatewayAwayError(f"{self.url} cannot be reached: {_cause(error)}") from None
        if content is None:
            raise GatewayAwayError(f"an answer from {self.url} is larger than {protocol.ORDERS_BYTES} bytes")
        if response.status == 200:
            return content
        # A proxy or an Ingress has refusals of its own, which say nothing about this site's standing.
        if (message := message_in(content)) and 400 <= response.status < 500:
            raise RefusedError(response.status, message)
        raise GatewayAwayError(f"{self.url} answered {response.status}" + (f": {message}" if message else ""))


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "it is not valid")
        return f"its certificate is not from the authority that the invitation pinned, or is not valid ({reason})"
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy in HTTPS_PROXY answered {error.status}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return "the proxy in HTTPS_PROXY does not answer"
    if isinstance(error, aiohttp.ClientConnectorError):
        errno = error.os_error.errno or 0
        is_plain = errno > 0 and not isinstance(error, aiohttp.ClientSSLError)
        return os.strerror(errno).lower() if is_plain else explain(error.os_error)
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection"
    return "it did not answer in time" if isinstance(error, TimeoutError) else explain(error)


@asynccontextmanager
async def gateway_client(enrolment: Enrolment) -> AsyncIterator[GatewayClient]:
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=pinned_context(enrolment.ca)),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        headers={"User-Agent": "apodotiko", "Accept-Encoding": "identity"},
    ) as http:
        yield GatewayClient(http, enrolment)


async def enrol(folder: Path, enrolment: Enrolment) -> Enrolment:
    """Finishes a join. If the gateway is away, the same call can follow later."""
    assert enrolment.secret
    async with gateway_client(enrolment) as client:
        try:
            await client.enrol(enrolment.secret)
        except RefusedError as error:
            if error.status == 403:
                abandon_joining(folder)
            elif error.status != 426:  # Such as a challenge from before a restart, or a crowd at the door.
                raise GatewayAwayError(f"{enrolment.url} answered {error.status}: {error}") from None
            raise
    return finish_joining(folder, enrolment)


class Dialler:
    def __init__(
        self,
        client: GatewayClient,
        invocations: Invocations,
        is_open: Callable[[], bool],
        on_state: Callable[[State, str], None],
    ) -> None:
        self._client, self._invocations, self._is_open, self._on_state = client, invocations, is_open, on_state
        self._caller = f"gateway {client.url}"
        self._holding: dict[str, asyncio.Task[None]] = {}
        self._bodies: dict[str, bytes] = {}
        """The newest form of each held request, since asking the agent again also renews its URLs."""
        self._stopping: set[asyncio.Task[object]] = set()
        self._connected = asyncio.Event()
        self._told: tuple[State, str] | None = None

    async def run(self) -> NoReturn:
        """Work goes on while the gateway is away, and its result is delivered once that is back."""
        failures = 0
        try:
            while True:
                began, is_refused = time.monotonic(), False
                try:
                    await self._serve()
                except (RefusedError, GatewayAwayError) as error:
                    is_refused = isinstance(error, RefusedError) and error.status in (403, 426)
                    self._tell("refused" if is_refused else "not connected", presentable(str(error)))
                self._connected.clear()
                failures = 1 if time.monotonic() - began > _STEADY_SECONDS else failures + 1
                for id in list(self._holding) if is_refused else []:
                    self._stop(id)
                await asyncio.sleep(_PAUSE_AFTER_REFUSAL_SECONDS if is_refused else pause_seconds(failures))
        finally:
            for task in (*self._holding.values(), *self._stopping):
                task.cancel()

    async def _serve(self) -> None:
        gateway = await self._client.connect()
        note = f"; it is Apodotiko {gateway.release}, and this agent is {__version__}"
        if mismatch := protocol.mismatch_of(gateway):
            # It polls all the same: an older coordinator learns of this only from the refusals of its requests.
            self._tell("refused", mismatch)
        else:
            self._tell("connected", f"to {self._client.url}{'' if gateway.release == __version__ else note}")
        self._connected.set()
        while True:
            orders = await self._client.poll(Poll(holding=list(self._holding), is_open=self._is_open()))
            for id in orders.stop:
                self._stop(id)
            for id, request in orders.invocations.items():
                await self._take(id, json.dumps(request, ensure_ascii=False).encode(errors="replace"))

    async def _take(self, id: str, body: bytes) -> None:
        if id in self._holding:
            self._bodies[id] = body
            await self._invocations.put(id, body, 0, self._caller)
        elif len(self._holding) < protocol.MOST_HELD:
            self._bodies[id], self._holding[id] = body, asyncio.create_task(self._work(id))

    async def _work(self, id: str) -> None:
        try:
            while (answer := await self._invocations.put(id, self._bodies[id], 240, self._caller)).status == 202:
                pass
            for failures in itertools.count(1):
                await self._connected.wait()
                with suppress(RefusedError, GatewayAwayError):
                    return await self._client.deliver(id, answer.status, answer.body)
                await asyncio.sleep(pause_seconds(failures))
        finally:
            if self._holding.get(id) is asyncio.current_task():
                del self._holding[id], self._bodies[id]

    def _stop(self, id: str) -> None:
        if work := self._holding.pop(id, None):
            del self._bodies[id]
            work.cancel()
            self._stopping.add(task := asyncio.create_task(self._invocations.cancel(id, self._caller)))
            task.add_done_callback(self._stopping.discard)

    def _tell(self, state: State, message: str) -> None:
        if (state, message) != self._told:
            self._told = state, message
            _log.log(logging.INFO if state == "connected" else logging.WARNING, "%s: %s", state, message)
            self._on_state(state, message)


def pause_seconds(failures: int) -> float:
    """At random within a range, so that the sites of a restarted gateway do not all come back at once."""
    return random.uniform(0.5, 1) * _REDIALLING.pause_seconds(failures)
