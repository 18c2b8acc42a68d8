"""The HTTP side of a function: an idempotent long poll behind a token."""

import asyncio
import hmac
import json
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from apodotiko.errors import InputError, describe
from apodotiko.wire.versions import check_version

_log = logging.getLogger(__name__)
_REMEMBERED_RESULTS = 256
_LONGEST_WAIT_SECONDS = 240.0
_CANCEL_SECONDS = 10.0
_ROUTE = "/invocations/{id:[A-Za-z0-9._-]{1,128}}"


@dataclass
class Call:
    request: Any
    """Replaced on every re-attach, so that work which outlasts its URLs gets fresh ones."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    done: asyncio.Event = field(default_factory=asyncio.Event)
    result: bytes = b""


@dataclass(frozen=True)
class Function:
    parse: Callable[[dict[str, Any]], Any]
    lane: Callable[[Any], str]
    """Calls in one lane exclude each other."""
    run: Callable[[Call], bytes]
    """Runs in a thread, reports its own errors, and returns JSON."""
    most_request_bytes: int


class FunctionServer:
    def __init__(self, function: Function, token: str) -> None:
        if len(token) < 16:
            raise InputError("APODOTIKO_TOKEN: must be set, to at least 16 characters")
        self._function, self._authorization = function, f"Bearer {token}".encode()
        self._calls: dict[str, Call] = {}
        self._lanes: dict[str, Call] = {}
        self._stuck: Call | None = None

    def application(self) -> web.Application:
        @web.middleware
        async def authorize(request: web.Request, handler: Handler) -> web.StreamResponse:
            offered = request.headers.get("Authorization", "").encode(errors="replace")
            if request.path != "/healthz" and not hmac.compare_digest(offered, self._authorization):
                return _refuse(401, "the token is missing or wrong")
            return await handler(request)

        app = web.Application(middlewares=[authorize], client_max_size=self._function.most_request_bytes)
        app.add_routes(
            [web.get("/healthz", self._health), web.put(_ROUTE, self._put), web.delete(_ROUTE, self._delete)]
        )
        return app

    async def _health(self, _: web.Request) -> web.Response:
        if self._stuck and not self._stuck.done.is_set():
            return _refuse(503, "cancelled work does not stop; restart this function")
        return web.json_response({"message": "ok"})

    async def _put(self, request: web.Request) -> web.Response:
        try:
            wait_seconds = min(_LONGEST_WAIT_SECONDS, abs(float(request.query.get("waitSeconds", 60))))
            body = json.loads(await request.read())
            check_version(body.get("format_version"), "the request")
            parsed = self._function.parse(body)
        except web.HTTPRequestEntityTooLarge:
            return _refuse(413, f"the request is larger than {self._function.most_request_bytes} bytes")
        except InputError as error:
            return _refuse(400, describe(error))
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return _refuse(400, "the request is not a valid invocation")
        id, lane = request.match_info["id"], self._function.lane(parsed)
        call = self._calls.get(id)
        if call is None or call.cancelled.is_set():
            if not await self._lane_is_free(lane):
                return _refuse(409, "busy with another invocation")
            call = self._start(id, lane, parsed)
        call.request = parsed
        with suppress(TimeoutError):
            await asyncio.wait_for(call.done.wait(), wait_seconds)
        if call.done.is_set():
            return web.Response(body=call.result, content_type="application/json")
        return _refuse(202, "still running; ask again")

    async def _delete(self, request: web.Request) -> web.Response:
        call = self._calls.get(request.match_info["id"])
        if call and not call.done.is_set():
            call.cancelled.set()
            try:
                await asyncio.wait_for(call.done.wait(), _CANCEL_SECONDS)
            except TimeoutError:
                self._stuck = call
                return _refuse(202, "cancelled, but still running")
        return web.Response(status=204)

    async def _lane_is_free(self, lane: str) -> bool:
        holder = self._lanes.get(lane)
        if holder and holder.cancelled.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(holder.done.wait(), 1)
        return lane not in self._lanes or self._lanes[lane].done.is_set()

    def _start(self, id: str, lane: str, parsed: Any) -> Call:
        call = self._calls[id] = self._lanes[lane] = Call(parsed)
        if len(self._calls) > _REMEMBERED_RESULTS:
            del self._calls[next(old for old, it in self._calls.items() if it.done.is_set())]
        loop = asyncio.get_running_loop()

        def work() -> None:
            try:
                call.result = self._function.run(call)
            finally:
                _log.info("invocation %s ended", id)
                with suppress(RuntimeError):  # the server has stopped
                    loop.call_soon_threadsafe(call.done.set)

        _log.info("invocation %s began", id)
        # A daemon thread, so that a fit never keeps a stopping process alive.
        threading.Thread(target=work, daemon=True).start()
        return call


def _refuse(status: int, message: str) -> web.Response:
    return web.json_response({"message": message}, status=status)
