"""The caller's side of the long poll."""

import asyncio
import json
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import aiohttp
from pydantic import ValidationError

from apodotiko import limits
from apodotiko.errors import ApodotikoError, describe
from apodotiko.wire.invocation import Reply

_LOST_CONNECTIONS = 10
_ANSWER_MARGIN_SECONDS = 660  # A cold start may take Knative's longest request timeout.


class CallError(ApodotikoError):
    """The function gave no usable answer."""


class BusyError(CallError):
    """The function is at work for someone else."""


@dataclass(frozen=True)
class Endpoint:
    url: str
    token: str = field(repr=False)
    tls: ssl.SSLContext | bool = True


Locate = Callable[[bool], Awaitable[Endpoint]]
"""Finds the function. Told whether the last try to reach it failed."""


class Caller:
    def __init__(self, session: aiohttp.ClientSession, wait_seconds: float = 60) -> None:
        self._session, self._wait_seconds = session, wait_seconds

    async def call(self, endpoint: Locate, name: str, body: Callable[[], Any]) -> bytes:
        """Asks until the work is done. A function that has restarted starts it again under the same name."""
        lost, status = 0, 202
        while True:
            target, began = await endpoint(status not in (202, 504)), asyncio.get_running_loop().time()
            try:
                status, content = await self._send(
                    "PUT", target, name, body(), self._wait_seconds + _ANSWER_MARGIN_SECONDS
                )
                cause = f"the function answered {status}{_message_in(content)}"
            except aiohttp.ClientSSLError as error:
                raise CallError(f"TLS to the function failed: {describe(error.os_error)}") from None
            except (aiohttp.ClientError, TimeoutError) as error:
                status, content, cause = 503, b"", f"the function cannot be reached ({type(error).__name__})"
            if status == 200:
                return content
            if status == 409:
                raise BusyError(cause)
            if status in (202, 504):
                # 504 is Knative's request timeout; the work goes on. The pause only slows a gateway that never waits.
                await asyncio.sleep(max(0.0, began + 0.2 - asyncio.get_running_loop().time()))
                continue
            lost += 1
            if lost >= _LOST_CONNECTIONS or not (status >= 500 or status in (401, 404, 429)):
                raise CallError(cause)
            await asyncio.sleep(min(5.0, 0.05 * 2**lost))

    async def invoke(self, endpoint: Locate, name: str, body: Callable[[], Any]) -> Reply:
        """A call of a client function, whose failures are replies too."""
        try:
            return Reply.model_validate_json(await self.call(endpoint, name, body))
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            return Reply(refusal="error", message=f"its report was rejected: {where}: {problem['msg']}")
        except CallError as error:
            return Reply(refusal="busy" if isinstance(error, BusyError) else "error", message=str(error))

    async def cancel(self, endpoint: Endpoint, name: str) -> bool:
        """Whether the work is known to have stopped."""
        try:
            return (await self._send("DELETE", endpoint, name, None, 15))[0] == 204
        except (aiohttp.ClientError, TimeoutError, CallError):
            return False

    async def _send(self, method: str, endpoint: Endpoint, name: str, body: Any, seconds: float) -> tuple[int, bytes]:
        async with self._session.request(
            method,
            f"{endpoint.url.rstrip('/')}/invocations/{name}",
            params={"waitSeconds": f"{self._wait_seconds:g}"},
            json=body,
            headers={"Authorization": f"Bearer {endpoint.token}", "Accept-Encoding": "identity"},
            ssl=endpoint.tls,
            allow_redirects=False,
            auto_decompress=False,
            timeout=aiohttp.ClientTimeout(total=seconds, sock_connect=10),
        ) as response:
            content = b""
            async for block in response.content.iter_any():
                content += block
                if len(content) > limits.REQUEST_BYTES:
                    raise CallError(f"its answer is larger than {limits.REQUEST_BYTES} bytes")
            return response.status, content


def _message_in(content: bytes) -> str:
    try:
        return f": {json.loads(content)['message']}"
    except (ValueError, KeyError, TypeError, RecursionError):
        return ""
