"""The gateway's routes, the same in the operator and on a laptop.

A site opens no port, so it is always the caller: it signs a challenge to get a session, polls for invocations, and puts
their results. Anyone can reach these routes, so requests without a session are counted and kept small.
"""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from apodotiko import limits
from apodotiko.actions.action import Reply
from apodotiko.gateway import protocol
from apodotiko.gateway.enrolment import Challenges, Roster, redeem
from apodotiko.gateway.exchange import Exchange
from apodotiko.gateway.listener import ANONYMOUS_SECONDS, Listener
from apodotiko.gateway.protocol import Challenge, GatewayMessage, Hello, M, Poll, Proof, RefusedError, Welcome
from apodotiko.transport.bodies import message_in, read_within
from apodotiko.transport.versions import MESSAGE_VERSION


class Gateway:
    def __init__(self, roster: Roster, poll_seconds: float = protocol.POLL_SECONDS) -> None:
        self.exchange, self._roster = Exchange(roster, poll_seconds), roster
        self.listener, self._challenges = Listener(), Challenges()

    @asynccontextmanager
    async def serving(self, sock: socket.socket, tls: ssl.SSLContext, *more: web.RouteDef) -> AsyncIterator[None]:
        """A handler among `more` must call the listener's `trust` or `count_anonymous` before it does any work."""
        app = web.Application(middlewares=[_explain_refusals])
        app.add_routes(
            [
                web.post(protocol.CHALLENGES, self._challenge),
                web.post(protocol.ENROLMENTS, self._enrol),
                web.post(protocol.SESSIONS, self._open_session),
                web.post(protocol.POLLS, self._poll),
                web.put(protocol.RESULTS + "/{id}", self._result),
                *more,
                web.route("*", "/{path:(?s:.*)}", self._unknown),
            ]
        )
        self.exchange.listening_since = time.monotonic()
        watching = asyncio.create_task(self.exchange.end_revoked_sessions())
        try:
            async with self.listener.serving(app, sock, tls):
                yield
        finally:
            watching.cancel()

    async def _challenge(self, request: web.Request) -> web.Response:
        await self._greeting(request)
        return _answer(Challenge(challenge=self._challenges.new()))

    async def _enrol(self, request: web.Request) -> web.Response:
        proof = _parsed(Proof, await self._greeting(request))
        self._challenges.verify(proof)
        await redeem(self._roster, proof)
        return _answer(Hello())

    async def _open_session(self, request: web.Request) -> web.Response:
        proof = _parsed(Proof, await self._greeting(request))
        token = self.exchange.open_session(proof, self._challenges.verify(proof))
        self.listener.trust(request, proof.site)
        return _answer(Welcome(token=token, message_version=MESSAGE_VERSION))

    async def _poll(self, request: web.Request) -> web.Response:
        self._site_of(request)
        poll = _parsed(Poll, await _read(request, protocol.SMALL_MESSAGE_BYTES))
        # The session may have ended while the body was on its way.
        return _answer(await self.exchange.poll(self._site_of(request), poll))

    async def _result(self, request: web.Request) -> web.Response:
        self._site_of(request)
        try:
            reply = _reply_of(request.query.get("status", ""), await _read(request, limits.ANSWER_BYTES))
        except RefusedError as error:
            if error.status != 413:
                raise
            reply = Reply(refusal="error", message=f"its answer is larger than {limits.ANSWER_BYTES} bytes")
        self.exchange.answer(self._site_of(request), request.match_info["id"], reply)
        return _answer(GatewayMessage())

    async def _unknown(self, request: web.Request) -> web.Response:
        self.listener.count_anonymous(request)
        raise RefusedError(404, "this is an Apodotiko gateway, and it has no such route")

    async def _greeting(self, request: web.Request) -> bytes:
        self.listener.count_anonymous(request)
        content = await _read(request, protocol.SMALL_MESSAGE_BYTES)
        protocol.require_same_protocol(_parsed(Hello, content))
        return content

    def _site_of(self, request: web.Request) -> str:
        site = self.exchange.site_of(request.headers.get("Authorization", "").removeprefix("Bearer "))
        if site is None:
            self.listener.count_anonymous(request)
            raise RefusedError(401, "the session has ended")
        self.listener.trust(request, site)
        return site


@web.middleware
async def _explain_refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RefusedError as error:
        return web.json_response({"message": str(error)}, status=error.status)


async def _read(request: web.Request, most_bytes: int) -> bytes:
    try:
        async with asyncio.timeout(ANONYMOUS_SECONDS):
            content = await read_within(request.content, most_bytes)
    except (TimeoutError, web.RequestPayloadError):
        raise RefusedError(408, "the request did not arrive whole") from None
    if content is None:
        raise RefusedError(413, f"the request is larger than {most_bytes} bytes")
    return content


def _parsed(form: type[M], content: bytes) -> M:
    try:
        return form.model_validate_json(content)
    except ValidationError as error:
        raise RefusedError(400, f"the request is not valid: {_first_problem(error)}") from None


def _reply_of(status: str, content: bytes) -> Reply:
    """`status` is what the site's agent would have answered to `PUT /invocations/{id}`."""
    if status != "200":
        message = f"the site did not take the invocation: {message_in(content) or 'it gave no reason'}"
        return Reply(refusal="busy" if status == "409" else "error", message=message)
    try:
        return Reply.model_validate_json(content)
    except ValidationError as error:
        return Reply(refusal="error", message=f"its report was rejected: {_first_problem(error)}")


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {problem['msg']}"


def _answer(message: GatewayMessage) -> web.Response:
    return web.Response(text=message.model_dump_json(), content_type="application/json")
