"""One blocking HTTP request by urllib3, on a connection of its own. It follows no redirect and never tries again."""

import base64
import http.client
import ssl
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit, urlunsplit

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import HTTPError

from apodotiko.errors import redact
from apodotiko.transport.proxies import proxy_for

_SILENCE_SECONDS = 60
_CONTINUE_SECONDS = 1
_OPTIONS: dict[str, Any] = {
    "timeout": _SILENCE_SECONDS,
    "retries": False,
    "redirect": False,
    "assert_same_host": False,
    "preload_content": False,
    "decode_content": False,
}


class Response:
    """It owns its connection."""

    def __init__(self, response: Any) -> None:
        self._response = response
        self.status: int = response.status
        self.headers: urllib3.HTTPHeaderDict = response.headers
        self.length: int | None = response.length_remaining

    def readinto(self, buffer: Any, /) -> int:
        """Raises OSError."""
        try:
            # urllib3's own `readinto` allocates and copies each block, which costs a fold from S3 40% more CPU.
            return int(self._response._fp.readinto(buffer))
        except http.client.HTTPException as error:
            raise ConnectionError(repr(error)) from None

    def text(self, most_bytes: int) -> str:
        """The start of the body, or nothing if that broke off."""
        with suppress(HTTPError):
            return str(self._response.read(most_bytes), errors="replace")
        return ""

    def close(self) -> None:
        self._response.close()


def send(
    method: str, url: str, headers: dict[str, str], body: Iterable[bytes], tls: Callable[[], ssl.SSLContext]
) -> Response:
    """A body needs its Content-Length. Raises OSError, whose message holds no signature."""
    try:
        parts = urlsplit(url)
        with _manager_for(url, tls).connection_from_host(parts.hostname, parts.port, parts.scheme) as pool:
            pool.ConnectionCls = _HeedfulTlsConnection if pool.scheme == "https" else _HeedfulConnection
            # The manager's own `urlopen` would parse the long URL twice more, at the cost of a whole small request.
            is_forwarded = pool.proxy and parts.scheme == "http"
            target = url if is_forwarded else urlunsplit(("", "", parts.path or "/", parts.query, ""))
            return Response(pool.urlopen(method, target, body, {"User-Agent": "apodotiko"} | headers, **_OPTIONS))
    except (HTTPError, ValueError) as error:
        cause: BaseException = error
        while isinstance(cause, HTTPError) and cause.__context__:  # It says the same in plainer words.
            cause = cause.__context__
        raise cause if isinstance(cause, OSError) else ConnectionError(redact(str(cause))) from None


def _manager_for(url: str, tls: Callable[[], ssl.SSLContext]) -> urllib3.PoolManager:
    proxy = urlsplit(proxy_for(url) or "")
    context = tls() if "https" in (urlsplit(url).scheme, proxy.scheme) else None
    if not proxy.netloc:
        return urllib3.PoolManager(ssl_context=context)
    credentials = base64.b64encode(f"{unquote(proxy.username or '')}:{unquote(proxy.password or '')}".encode())
    headers = {} if proxy.username is None else {"Proxy-Authorization": f"Basic {credentials.decode()}"}
    address = f"{proxy.scheme}://{proxy.netloc.rpartition('@')[2]}"
    return urllib3.ProxyManager(address, proxy_headers=headers, ssl_context=context, proxy_ssl_context=context)


class _HeedfulConnection(HTTPConnection):
    """urllib3 never waits for `100 Continue`, and believes a success that comes before the body was sent."""

    def request(self, method: str, url: str, body: Any = (), headers: Any = (), **options: Any) -> None:
        super().request(method, url, None, headers, **options)
        self._is_sent = False
        # A server may hang up after a refusal that can still be read.
        with suppress(ConnectionError, ssl.SSLError):
            if "Expect" not in headers or self._may_continue():
                for block in body:
                    self.send(block)
                self._is_sent = True

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        response = super().getresponse()
        if response.status < 300 and not self._is_sent:
            raise ConnectionError("it claimed success before the upload was complete")
        return response

    def _may_continue(self) -> bool:
        early = http.client.HTTPResponse(self.sock)
        self.sock.settimeout(_CONTINUE_SECONDS)
        try:
            start = early.fp.peek(12)[:12]
        except TimeoutError:  # The server ignores `Expect`.
            early.close()
            return True
        finally:
            self.sock.settimeout(_SILENCE_SECONDS)
        self.response_class = lambda *_, **__: early  # type: ignore[assignment]  # It holds what has been peeked at.
        return b"HTTP/1.1 100".startswith(start.replace(b"/1.0", b"/1.1"))


class _HeedfulTlsConnection(_HeedfulConnection, HTTPSConnection):
    pass
