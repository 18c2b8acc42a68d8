"""One HTTP request, on a connection of its own.

urllib cannot do this job: it applies its own reading of NO_PROXY, never waits for `100 Continue`, and drops an answer
that arrives while it is still sending.
"""

import base64
import socket
import ssl
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse, HTTPSConnection
from urllib.parse import SplitResult, unquote, urlsplit

from apodotiko.transport.proxies import proxy_for

_SILENCE_SECONDS = 60
_CONTINUE_SECONDS = 1

Tls = Callable[[], ssl.SSLContext]


def exchange(method: str, url: str, headers: dict[str, str], body: Iterable[bytes], tls: Tls) -> HTTPResponse:
    """The response owns the connection. Raises OSError or HTTPException."""
    connection, target, proxy_headers = _route(url, tls)
    with closing(connection), ExitStack() as on_failure:
        connection.request(method, target, headers={"User-Agent": "apodotiko"} | headers | proxy_headers)
        early = _early_response(connection.sock) if "Expect" in headers else None
        response = on_failure.enter_context(early or HTTPResponse(connection.sock))
        is_sent = (early is None or _says_continue(early)) and _send(connection, body)
        response.begin()  # It skips a `100 Continue`.
        if response.status < 300 and not is_sent:
            raise ConnectionError("it claimed success before the upload was complete")
        on_failure.pop_all()
        return response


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


def _early_response(peer: socket.socket) -> HTTPResponse | None:
    """The response, still unread, or None if the server ignores `Expect`."""
    with ExitStack() as on_failure:
        response = on_failure.enter_context(HTTPResponse(peer))
        peer.settimeout(_CONTINUE_SECONDS)
        try:
            response.fp.peek(1)
        except TimeoutError:
            return None
        finally:
            peer.settimeout(_SILENCE_SECONDS)
        on_failure.pop_all()
        return response


def _says_continue(response: HTTPResponse) -> bool:
    return b"HTTP/1.1 100".startswith(response.fp.peek(12)[:12].replace(b"/1.0", b"/1.1"))


def _send(connection: HTTPConnection, body: Iterable[bytes]) -> bool:
    """False if the server hung up, as it may after a refusal that can still be read."""
    try:
        for block in body:
            connection.send(block)
    except (ConnectionError, ssl.SSLError):
        return False
    return True
