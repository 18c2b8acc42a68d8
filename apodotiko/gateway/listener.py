"""Accepts TLS connections from anywhere, and bounds what those who have not proved a key can take.

aiohttp sees a connection only after its handshake, which is the costly part, so connections are accepted here. When
there are too many, the busiest address loses its oldest. Refusing the newest would let one caller lock all sites out.
"""

import asyncio
import ipaddress
import logging
import socket
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache

from aiohttp import web
from aiohttp.http import HttpProcessingError

from apodotiko.gateway.protocol import RefusedError

MOST_ANONYMOUS_CONNECTIONS = 128
MOST_CONNECTIONS_OF_A_SITE = 16
ANONYMOUS_SECONDS = 10.0
# New connections and anonymous requests. A burst has room for the sites behind one Ingress to reconnect together.
ADDRESS_RATE, ADDRESS_BURST = 50, 500
TOTAL_RATE, TOTAL_BURST = 200, 2000
_REMEMBERED_ADDRESSES = 4096

_http_log = logging.getLogger(__name__)
# Whoever can reach the port could otherwise fill the log with tracebacks.
_http_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))
)


class _Bucket:
    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst, self._tokens, self._at = rate, burst, burst, time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._tokens, self._at = min(self._burst, self._tokens + self._rate * (now - self._at)), now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True

    def give_back(self) -> None:
        self._tokens += 1


class _Peer(web.RequestHandler):
    def __init__(
        self, server: web.Server, accepted: socket.socket, address: str, on_lost: Callable[["_Peer"], None]
    ) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=loop,
            logger=_http_log,
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=75,
            lingering_time=1,
            max_line_size=2048,
            max_field_size=4096,
            max_headers=48,
            auto_decompress=False,
        )
        self.socket, self.address, self._on_lost = accepted, address, on_lost
        self.site: str | None = None
        self.deadline = loop.call_later(ANONYMOUS_SECONDS, self.cut)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._on_lost(self)
        super().connection_lost(exc)

    def cut(self) -> None:
        self._on_lost(self)
        if self.transport:
            self.transport.abort()
        with suppress(OSError):  # During the handshake there is no transport yet.
            self.socket.shutdown(socket.SHUT_RDWR)


class Listener:
    def __init__(self) -> None:
        self._connections: dict[str | None, list[_Peer]] = {}
        """By the site that last used them, oldest first; under None, those that no site has used."""
        self._bucket = lru_cache(_REMEMBERED_ADDRESSES)(lambda address: _Bucket(ADDRESS_RATE, ADDRESS_BURST))
        self._total = _Bucket(TOTAL_RATE, TOTAL_BURST)
        self._handshakes: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self, app: web.Application, sock: socket.socket, tls: ssl.SSLContext) -> AsyncIterator[None]:
        runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=1)
        await runner.setup()
        assert runner.server
        accepting = asyncio.create_task(self._accept(runner.server, sock, tls))
        try:
            yield
        finally:
            accepting.cancel()
            for connection in [it for group in self._connections.values() for it in group]:
                connection.cut()
            await asyncio.gather(accepting, *self._handshakes, return_exceptions=True)
            await runner.cleanup()

    def count_anonymous(self, request: web.Request) -> None:
        """Counts an anonymous request against its address."""
        assert isinstance(request.protocol, _Peer)
        if not self._admits(request.protocol.address):
            raise RefusedError(429, "too many requests from this address; try again later")

    def trust(self, request: web.Request, site: str) -> None:
        """The request has proved to be the site's. An Ingress may send another site's next on the same connection."""
        connection = request.protocol
        assert isinstance(connection, _Peer)
        if connection.site is None:
            self._total.give_back()
            self._bucket(connection.address).give_back()
        self._forget(connection)
        if connection.transport and not connection.transport.is_closing():
            connection.site, group = site, self._connections.setdefault(site, [])
            group.append(connection)
            if len(group) > MOST_CONNECTIONS_OF_A_SITE:
                group[0].cut()

    async def _accept(self, server: web.Server, sock: socket.socket, tls: ssl.SSLContext) -> None:
        sock.setblocking(False)
        while True:
            try:
                accepted, peer = await asyncio.get_running_loop().sock_accept(sock)
            except OSError:  # No file descriptor is free, or the caller has gone.
                await asyncio.sleep(0.1)
                continue
            if self._admits(address := _network_of(peer[0])):
                connection = _Peer(server, accepted, address, self._forget)
                self._add_anonymous(connection)
                handshake = asyncio.create_task(self._shake_hands(connection, tls))
                self._handshakes.add(handshake)
                handshake.add_done_callback(self._handshakes.discard)
            else:
                accepted.close()
            await asyncio.sleep(0)  # A flood must not starve the training.

    async def _shake_hands(self, connection: _Peer, tls: ssl.SSLContext) -> None:
        try:
            connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, connection.socket, ssl=tls)
        except OSError:
            self._forget(connection)

    def _add_anonymous(self, connection: _Peer) -> None:
        group = self._connections.setdefault(None, [])
        group.append(connection)
        if len(group) > MOST_ANONYMOUS_CONNECTIONS:
            ((busiest, _),) = Counter(it.address for it in group).most_common(1)
            next(it for it in group if it.address == busiest).cut()

    def _forget(self, connection: _Peer) -> None:
        connection.deadline.cancel()
        if connection in (group := self._connections.get(connection.site, [])):
            group.remove(connection)

    def _admits(self, address: str) -> bool:
        return self._bucket(address).take() and self._total.take()


def listening_socket(host: str, port: int) -> socket.socket:
    """With no host, on every address of both families."""
    if not host and socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=512)
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512)


def _network_of(peer: str) -> str:
    """One holder of IPv6 addresses has a whole /64 of them."""
    address = ipaddress.ip_address(peer.partition("%")[0])
    if isinstance(address, ipaddress.IPv6Address):
        return str(address.ipv4_mapped or ipaddress.ip_network((address, 64), strict=False))
    return str(address)
