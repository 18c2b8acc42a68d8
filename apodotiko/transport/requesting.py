"""One blocking HTTP request, on a connection of its own. It follows no redirect and never tries again.

This is the standard library's client, because urllib3 costs too much. Its `readinto` copies every block, which takes a
fold from S3 40% more CPU. Even past that copy, the fold took 7% longer, and a Job's start 10%. Nor does urllib3 wait
for `100 Continue`, or keep an answer that arrives while it is still sending.
"""

import base64
import socket
import ssl
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from apodotiko.errors import redact
from apodotiko.transport.proxies import proxy_for

_SILENCE_SECONDS = 60
_CONTINUE_SECONDS = 1

Tls = Callable[[], ssl.SSLContext]


class Response(HTTPResponse):
    """It owns its connection."""

    def readinto(self, buffer: Any) -> int:
        try:
            return super().readinto(buffer)
        except HTTPException as error:
            raise ConnectionError(repr(error)) from None

    def text(self, most_bytes: int) -> str:
        """The start of the body, or nothing if that broke off."""
        with suppress(OSError, HTTPException):
            return self.read(most_bytes).decode(errors="replace")
        return ""


def send(method: str, url: str, headers: dict[str, str], body: Iterable[bytes], tls: Tls) -> Response:
    """A body needs its Content-Length. Raises OSError, whose message holds no signature."""
    try:
        connection, target, proxy_headers = _route(url, tls)
        with closing(connection), ExitStack() as on_failure:
            connection.request(method, target, headers={"User-Agent": "apodotiko"} | headers | proxy_headers)
            early = _early_response(connection.sock) if "Expect" in headers else None
            response = on_failure.enter_context(early or Response(connection.sock))
            is_sent = (early is None or _says_continue(early)) and _send(connection, body)
            response.begin()  # It skips a `100 Continue`.
            if response.status < 300 and not is_sent:
                raise ConnectionError("it claimed success before the upload was complete")
            on_failure.pop_all()
            return response
    except OSError:
        raise
    except (HTTPException, ValueError) as error:
        raise ConnectionError(redact(str(error))) from None


def _route(url: str, tls: Tls) -> tuple[HTTPConnection, str, dict[str, str]]:
    """The connection, the request's target, and the headers that the request needs for a proxy."""
    parts, proxy_url = urlsplit(url), proxy_for(url)
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    if proxy_url is None:
        return _connection(parts.scheme, parts.netloc, tls), path, {}
    proxy = urlsplit(proxy_url)
    address = proxy.netloc.rpartition("@")[2]
    if parts.scheme == "http":
        return _connection(proxy.scheme, address, tls), f"http://{parts.netloc}{path}", _authorization(proxy)
    connection = _connection("https", address, tls)
    connection.set_tunnel(parts.netloc, headers=_authorization(proxy))
    return connection, path, {}


def _connection(scheme: str, address: str, tls: Tls) -> HTTPConnection:
    if scheme == "https":
        return HTTPSConnection(address, timeout=_SILENCE_SECONDS, context=tls())
    return HTTPConnection(address, timeout=_SILENCE_SECONDS)


def _authorization(proxy: SplitResult) -> dict[str, str]:
    if proxy.username is None:
        return {}
    credentials = f"{unquote(proxy.username)}:{unquote(proxy.password or '')}"
    return {"Proxy-Authorization": f"Basic {base64.b64encode(credentials.encode()).decode()}"}


def _early_response(peer: socket.socket) -> Response | None:
    """The response, still unread, or None if the server ignores `Expect`."""
    with ExitStack() as on_failure:
        response = on_failure.enter_context(Response(peer))
        peer.settimeout(_CONTINUE_SECONDS)
        try:
            response.fp.peek(1)
        except TimeoutError:
            return None
        finally:
            peer.settimeout(_SILENCE_SECONDS)
        on_failure.pop_all()
        return response


def _says_continue(response: Response) -> bool:
    return b"HTTP/1.1 100".startswith(response.fp.peek(12)[:12].replace(b"/1.0", b"/1.1"))


def _send(connection: HTTPConnection, body: Iterable[bytes]) -> bool:
    """False if the server hung up, as it may after a refusal that can still be read."""
    try:
        for block in body:
            connection.send(block)
    except (ConnectionError, ssl.SSLError):
        return False
    return True
