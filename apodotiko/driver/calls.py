"""The caller's side of the long poll.

The same PUT starts an invocation, waits for it and fetches its result, so it is safe to repeat after a lost connection
or a restart of either side. The body is made anew for each poll, which is how a long fit gets fresh URLs.
"""

import asyncio
import math
import socket
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import aiohttp
from pydantic import ValidationError

from apodotiko import limits
from apodotiko.actions.action import Refusal, Reply
from apodotiko.backoff import Backoff
from apodotiko.errors import ApodotikoError, explain, presentable
from apodotiko.transport.bodies import message_in, read_within
from apodotiko.transport.versions import is_refusal_as_too_new, with_upgrade_step

RECONNECTING = Backoff(first_seconds=0.1, longest_seconds=5.0)
_LOST_CONNECTIONS = 10
_ANSWER_MARGIN_SECONDS = 660  # A cold start may take Knative's longest request timeout.
_SHORT_ANSWER_SECONDS = 15


class CallError(ApodotikoError):
    """The function gave no usable answer."""

    refusal: Refusal = "error"


class BusyError(CallError):
    """The function is at work for someone else."""

    refusal = "busy"


class OutdatedError(CallError):
    """The function runs an older release. An upgrade must not end a training, so that waits as for an outage."""

    refusal = "unreachable"


class UnreachableError(CallError):
    """The network, a proxy, a certificate or a token is in the way. It says nothing about the work."""


@dataclass(frozen=True)
class Endpoint:
    url: str
    token: str = field(repr=False)
    tls: ssl.SSLContext | bool = True
    proxy: str | None = field(default=None, repr=False)


Locate = Callable[[bool], Awaitable[Endpoint]]
"""Finds the function. Told whether the last try to reach it failed."""


class Caller:
    def __init__(self, session: aiohttp.ClientSession, wait_seconds: float = 60) -> None:
        self._session, self._wait_seconds = session, wait_seconds

    async def ask(self, endpoint: Endpoint, name: str, body: Any, most_seconds: float = math.inf) -> bytes | None:
        """The result, or None while the work goes on. A function that has restarted starts it again."""
        loop, wait_seconds = asyncio.get_running_loop(), min(most_seconds, self._wait_seconds)
        began = loop.time()
        status, content = await self._exchange("PUT", endpoint, name, body, wait_seconds)
        if status == 200:
            return content
        if status == 400 and is_refusal_as_too_new(message_in(content) or ""):
            raise OutdatedError(_explained(status, content))
        if status not in (202, 504):  # 504 is Knative's request timeout; the work goes on.
            raise (BusyError if status == 409 else CallError)(_explained(status, content))
        await asyncio.sleep(max(0.0, began + 0.2 - loop.time()))  # This only slows a gateway that never waits.
        return None

    async def probe(self, endpoint: Endpoint, name: str) -> None:
        """Raises UnreachableError unless the function is there and takes the token. It starts nothing."""
        await self._exchange("GET", endpoint, name)  # A function checks the token before it refuses the method.

    async def call(self, endpoint: Locate, name: str, body: Callable[[], Any]) -> bytes:
        """Asks until the work is done, and outlasts a few lost connections."""
        lost, was_lost = 0, False
        while True:
            try:
                if (result := await self.ask(await endpoint(was_lost), name, body())) is not None:
                    return result
                was_lost = False
            except UnreachableError:
                lost, was_lost = lost + 1, True
                if lost >= _LOST_CONNECTIONS:
                    raise
                await asyncio.sleep(RECONNECTING.pause_seconds(lost))

    async def invoke(self, endpoint: Locate, name: str, body: Callable[[], Any]) -> Reply:
        return await reply_of(self.call(endpoint, name, body))

    async def cancel(self, endpoint: Endpoint, name: str) -> bool:
        """Whether the work is known to have stopped."""
        try:
            return (await self._exchange("DELETE", endpoint, name))[0] == 204
        except CallError:
            return False

    async def _exchange(
        self, method: str, endpoint: Endpoint, name: str, body: Any = None, wait_seconds: float = 0
    ) -> tuple[int, bytes]:
        try:
            status, content = await self._send(method, endpoint, name, body, wait_seconds)
        except aiohttp.ClientSSLError as error:
            raise UnreachableError(f"TLS to the function failed: {explain(error.os_error)}") from None
        except (aiohttp.ClientError, TimeoutError) as error:
            raise UnreachableError(f"the function cannot be reached ({type(error).__name__})") from None
        if status in (401, 404, 429) or (status >= 500 and (status, method) != (504, "PUT")):
            raise UnreachableError(_explained(status, content))
        return status, content

    async def _send(
        self, method: str, endpoint: Endpoint, name: str, body: Any, wait_seconds: float
    ) -> tuple[int, bytes]:
        seconds = wait_seconds + _ANSWER_MARGIN_SECONDS if method == "PUT" else _SHORT_ANSWER_SECONDS
        async with self._session.request(
            method,
            f"{endpoint.url.rstrip('/')}/invocations/{name}",
            params={"waitSeconds": f"{wait_seconds:g}"},
            json=body,
            headers={"Authorization": f"Bearer {endpoint.token}", "Accept-Encoding": "identity"},
            ssl=endpoint.tls,
            proxy=endpoint.proxy,
            allow_redirects=False,
            auto_decompress=False,
            timeout=aiohttp.ClientTimeout(total=seconds, sock_connect=10),
        ) as response:
            if (content := await read_within(response.content, limits.ANSWER_BYTES)) is None:
                raise CallError(f"its answer is larger than {limits.ANSWER_BYTES} bytes")
            return response.status, content


def watchful_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    """A long poll is silent, so without probes a link that was cut would look like a long fit."""
    made = socket.socket(*address[:3])
    made.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_USER_TIMEOUT": 10_000}.items():
        if hasattr(socket, name):
            made.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return made


async def reply_of(call: Awaitable[bytes]) -> Reply:
    """The end of a call of a client function, whose failures are replies too."""
    try:
        return Reply.model_validate_json(await call)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        return Reply(refusal="error", message=f"its report was rejected: {where}: {problem['msg']}")
    except CallError as error:
        return Reply(refusal=error.refusal, message=str(error))


def _explained(status: int, content: bytes) -> str:
    message = message_in(content)
    return presentable(f"the function answered {status}" + (f": {with_upgrade_step(message)}" if message else ""))
