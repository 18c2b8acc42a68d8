"""The HTTP side of a function: an idempotent long poll behind a token."""

import asyncio
import hmac
import logging
import os
from collections.abc import AsyncIterator
from contextlib import suppress

from aiohttp import web
from aiohttp.typedefs import Handler

from apodotiko.errors import InputError
from apodotiko.transport.function import ID_PATTERN, Function, FunctionAnswer, Invocations

__all__ = ["Function", "FunctionServer"]

_log = logging.getLogger(__name__)
_ROUTE = f"/invocations/{{id:{ID_PATTERN}}}"
_LAST_REPLY_SECONDS = 30.0
_FLUSH_SECONDS = 0.2


class FunctionServer:
    def __init__(self, function: Function, token: str) -> None:
        if len(token) < 16:
            raise InputError("APODOTIKO_TOKEN: must be set, to at least 16 characters")
        self._most_bytes, self._authorization = function.most_request_bytes, f"Bearer {token}".encode()
        self._invocations = Invocations(function)
        self._last_reply_sent = asyncio.Event()

    def application(self) -> web.Application:
        @web.middleware
        async def authorize(request: web.Request, handler: Handler) -> web.StreamResponse:
            offered = request.headers.get("Authorization", "").encode(errors="replace")
            if request.path != "/healthz" and not hmac.compare_digest(offered, self._authorization):
                return _response(FunctionAnswer.saying(401, "the token is missing or wrong"))
            return await handler(request)

        async def watch(_: web.Application) -> AsyncIterator[None]:
            watcher = asyncio.create_task(self._exit_once_spoiled())
            yield
            watcher.cancel()

        app = web.Application(middlewares=[authorize], client_max_size=self._most_bytes)
        app.add_routes(
            [web.get("/healthz", self._health), web.put(_ROUTE, self._put), web.delete(_ROUTE, self._delete)]
        )
        app.cleanup_ctx.append(watch)
        return app

    async def _health(self, _: web.Request) -> web.Response:
        if self._invocations.is_stuck:
            return _response(FunctionAnswer.saying(503, "cancelled work does not stop; restart this function"))
        if self._invocations.spoiled_by:
            return _response(FunctionAnswer.saying(503, "this function is restarting"))
        return _response(FunctionAnswer.saying(200, "ok"))

    async def _put(self, request: web.Request) -> web.Response:
        try:
            wait_seconds, body = float(request.query.get("waitSeconds", 60)), await request.read()
        except web.HTTPRequestEntityTooLarge:
            return _response(FunctionAnswer.saying(413, f"the request is larger than {self._most_bytes} bytes"))
        except ValueError:
            return _response(FunctionAnswer.saying(400, "waitSeconds: is not a number"))
        id = request.match_info["id"]
        answer = await self._invocations.put(id, body, wait_seconds, _caller(request))
        if answer.status == 200 and id == self._invocations.spoiled_by:
            self._last_reply_sent.set()
        return _response(answer)

    async def _delete(self, request: web.Request) -> web.Response:
        return _response(await self._invocations.cancel(request.match_info["id"], _caller(request)))

    async def _exit_once_spoiled(self) -> None:
        await self._invocations.spoiled.wait()
        with suppress(TimeoutError):  # The caller may be gone.
            await asyncio.wait_for(self._last_reply_sent.wait(), _LAST_REPLY_SECONDS)
        await asyncio.sleep(_FLUSH_SECONDS)
        _log.error("invocation %s left this process unusable, so it ends", self._invocations.spoiled_by)
        os._exit(os.EX_TEMPFAIL)  # An orderly exit can hang in a broken CUDA context.


def _caller(request: web.Request) -> str:
    return f"token holder at {request.remote}"


def _response(answer: FunctionAnswer) -> web.Response:
    return web.Response(status=answer.status, body=answer.body or None, content_type="application/json")
