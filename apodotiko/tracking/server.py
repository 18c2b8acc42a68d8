"""The few calls of MLflow's REST API that tracking needs.

MLflow's own client would add some thirty packages to every image. It also keeps credentials in the process's
environment, where an operator with many tenants cannot have them, and follows redirects and artifact locations to any
host. This one only ever calls the URL that it was given.
"""

import asyncio
import base64
import json
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from ssl import SSLContext
from typing import IO, Any
from urllib.parse import urlsplit

import aiohttp

from apodotiko.errors import ApodotikoError, InputError, presentable
from apodotiko.transport.bodies import read_within
from apodotiko.transport.proxies import proxy_for
from apodotiko.transport.transfer import tls_context

TOKEN, USERNAME, PASSWORD = "MLFLOW_TRACKING_TOKEN", "MLFLOW_TRACKING_USERNAME", "MLFLOW_TRACKING_PASSWORD"
_ARTIFACTS = "/api/2.0/mlflow-artifacts/artifacts/"
_CALL_SECONDS = 15
_UPLOAD_SILENCE_SECONDS = 300  # The server answers only once it has passed the whole file on to its own store.
_ANSWER_BYTES = 16 * 2**20
_BLOCK_BYTES = 2**20
_HINTS = {
    401: f"check {TOKEN}, or {USERNAME} and {PASSWORD}",
    403: "check the user's permissions, and the server's --allowed-hosts",
}


class TrackerError(ApodotikoError):
    """The tracker did not do what was asked. Trying again may help."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(presentable(message))
        self.code = code


@dataclass(frozen=True)
class Server:
    url: str
    authorization: str | None = field(default=None, repr=False)
    ca: str | None = field(default=None, repr=False)

    async def get(self, route: str, **query: str) -> Any:
        return await self._call("GET", route, params=query)

    async def post(self, route: str, **body: Any) -> Any:
        return await self._call("POST", route, json=body)

    async def upload(self, path: Path, artifact: str) -> None:
        """`artifact` is a place in the server's own artifact store."""
        limit = asyncio.timeout(_UPLOAD_SILENCE_SECONDS)

        async def blocks(file: IO[bytes]) -> AsyncIterator[bytes]:
            while block := file.read(_BLOCK_BYTES):
                limit.reschedule(asyncio.get_running_loop().time() + _UPLOAD_SILENCE_SECONDS)
                yield block

        with path.open("rb") as file:
            headers = {"Content-Length": str(path.stat().st_size)}
            await self._request("PUT", _ARTIFACTS + artifact, limit, headers, data=blocks(file))

    async def _call(self, method: str, route: str, **content: Any) -> Any:
        answer = await self._request(method, f"/api/2.0/mlflow/{route}", asyncio.timeout(_CALL_SECONDS), {}, **content)
        if answer is None:
            raise TrackerError(f"{self.url} does not answer as MLflow does; check the URL")
        return answer

    async def _request(
        self, method: str, path: str, limit: asyncio.Timeout, headers: dict[str, str], **content: Any
    ) -> dict[str, Any] | None:
        url = self.url.rstrip("/") + path
        headers |= {"Authorization": self.authorization} if self.authorization else {}
        content |= {"proxy": proxy_for(url), "ssl": self._tls, "allow_redirects": False, "headers": headers}
        try:
            async with (
                limit,
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session,
                session.request(method, url, **content) as response,
            ):
                return self._parsed(response.status, await read_within(response.content, _ANSWER_BYTES) or b"")
        except TimeoutError:
            raise TrackerError(f"MLflow at {self.url} does not answer") from None
        except (aiohttp.ClientError, OSError) as error:
            raise TrackerError(f"MLflow at {self.url} cannot be reached: {self._without_secrets(error)}") from None

    def _parsed(self, status: int, body: bytes) -> dict[str, Any] | None:
        """None for a success without a JSON object."""
        answer = None
        with suppress(ValueError, RecursionError):
            answer = parsed if isinstance(parsed := json.loads(body), dict) else None
        if status == 200:
            return answer
        answered = f"MLflow at {self.url} answered {status}"
        if status in _HINTS:
            raise TrackerError(f"{answered}; {_HINTS[status]}")
        if 300 <= status < 400:
            raise TrackerError(f"{answered}, a redirect, which is not followed")
        if answer is None:
            raise TrackerError(answered if status >= 500 else f"{answered}, but not as MLflow does; check the URL")
        explanation = self._without_secrets(answer.get("message", "it gave no reason"))
        raise TrackerError(f"{answered}: {explanation}", str(answer.get("error_code")))

    def _without_secrets(self, said: object) -> str:
        return str(said).replace(self.authorization.split()[-1], "REDACTED") if self.authorization else str(said)

    @cached_property
    def _tls(self) -> SSLContext | bool:
        return tls_context(self.ca) if self.ca else True


def authorization_from(values: Mapping[str, str]) -> str | None:
    """From MLflow's own variables, which are also the keys of the Secret."""
    token, username, password = (values.get(name, "").strip("\r\n") for name in (TOKEN, USERNAME, PASSWORD))
    if username and password:
        return "Basic " + base64.b64encode(f"{username}:{password}".encode()).decode()
    if token:
        if not all("!" <= character <= "~" for character in token):
            raise InputError(f"{TOKEN} must be one word of ASCII")
        return f"Bearer {token}"
    if username or password:
        raise InputError(f"{USERNAME} and {PASSWORD} go together, and one is missing")
    return None


def served_folder(artifact_uri: str) -> str | None:
    """Where a run's artifacts are in the server's own store. None if they are elsewhere, such as in a bucket."""
    parts = urlsplit(artifact_uri)
    if parts.scheme == "mlflow-artifacts":
        return parts.path.strip("/")
    return parts.path.partition(_ARTIFACTS)[2].strip("/") or None
