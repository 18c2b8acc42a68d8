"""The invocations of one function: start, re-attach and cancel, whatever transport carries them.

An id names one piece of work. Its request is parsed once and never replaced, since a request that could change between
its check and its use would make every check worthless. Asking again only offers fresh URLs to work that outlasts its
own. Any other difference is passed over rather than refused, because a spec may be edited while a fit runs.
"""

import asyncio
import json
import logging
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from apodotiko.errors import InputError, explain
from apodotiko.transport.versions import check_message_version

_log = logging.getLogger(__name__)
ID_PATTERN = "[A-Za-z0-9._-]{1,128}"
_REMEMBERED_RESULTS = 256
_LONGEST_WAIT_SECONDS = 240.0
_CANCEL_SECONDS = 10.0


@dataclass(frozen=True)
class FunctionAnswer:
    status: int
    """As in HTTP."""
    body: bytes = b""
    """JSON."""

    @classmethod
    def saying(cls, status: int, message: str) -> "FunctionAnswer":
        return cls(status, json.dumps({"message": message}).encode())


@dataclass
class Execution:
    """An invocation, as the function that runs it holds it."""

    request: Any
    id: str = ""
    caller: str = ""
    renewed_links: Any = None
    """The links of the newest re-attach, if there was one."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    done: asyncio.Event = field(default_factory=asyncio.Event)
    result: bytes = b""
    spoils_process: bool = False
    """Set by work after which this process can do no more, such as work that broke the CUDA context."""
    stands: Callable[[Any], bool] | None = None
    """Set by work whose answer is a no that may change. It gets each repeated request, and False begins work anew."""


@dataclass(frozen=True)
class Interaction:
    """One message from a caller, and the answer that it is about to get."""

    verb: str
    id: str
    caller: str
    body: bytes
    answer: FunctionAnswer


@dataclass(frozen=True)
class Function:
    parse: Callable[[dict[str, Any]], Any]
    lane: Callable[[Any], str]
    """Calls in one lane exclude each other."""
    run: Callable[[Execution], bytes]
    """Runs in a thread, reports its own errors, and returns JSON."""
    most_request_bytes: int
    links: Callable[[Any], Any] = lambda request: None
    """The part of a request that a re-attach renews."""
    record: Callable[[Interaction], None] = lambda interaction: None
    """If it raises OSError, the answer is withheld."""


class Invocations:
    def __init__(self, function: Function) -> None:
        self._function = function
        self._calls: dict[str, Execution] = {}
        self._lanes: dict[str, Execution] = {}
        self._stuck: Execution | None = None
        self.spoiled_by: str | None = None
        """The id of the work after which this process must end. No other work starts."""
        self.spoiled = asyncio.Event()

    @property
    def is_stuck(self) -> bool:
        return self._stuck is not None and not self._stuck.done.is_set()

    async def put(self, id: str, body: bytes, wait_seconds: float, caller: str) -> FunctionAnswer:
        """200 with the result; 202, ask again; 409, busy with another; 400, 413, 503."""
        known = self._live(id)
        had_declined = known and known.stands and known.done.is_set()
        answer = await self._put(id, body, wait_seconds, caller)
        if had_declined and answer.status == 200 and self._live(id) is known:
            return answer  # A caller that waits asks every few seconds, which would swamp the record.
        return self._recorded(Interaction("put", id, caller, body, answer))

    async def cancel(self, id: str, caller: str) -> FunctionAnswer:
        """204 once the work has stopped; 202 if it has not."""
        call, answer = self._calls.get(id), FunctionAnswer(204)
        if call and not call.done.is_set():
            call.cancelled.set()
            if not await _ends_within(call, _CANCEL_SECONDS):
                self._stuck, answer = call, FunctionAnswer.saying(202, "cancelled, but still running")
        return self._recorded(Interaction("cancel", id, caller, b"", answer))

    async def _put(self, id: str, body: bytes, wait_seconds: float, caller: str) -> FunctionAnswer:
        if len(body) > self._function.most_request_bytes:
            return FunctionAnswer.saying(413, f"the request is larger than {self._function.most_request_bytes} bytes")
        try:
            request = self._parse(id, body)
        except InputError as error:
            return FunctionAnswer.saying(400, explain(error))
        lane = self._function.lane(request)
        if (call := self._calls.get(id)) and call.done.is_set() and call.stands and not call.stands(request):
            del self._calls[id]
        if not self._live(id) and (holder := self._lanes.get(lane)) and holder.cancelled.is_set():
            await _ends_within(holder, 1)
        if call := self._live(id):
            call.renewed_links = None if call.done.is_set() else self._function.links(request)
        elif self.spoiled_by:
            return FunctionAnswer.saying(503, "this function is restarting")
        elif any(it and not it.done.is_set() for it in (self._lanes.get(lane), self._calls.get(id))):
            return FunctionAnswer.saying(409, "busy with another invocation")
        else:
            call = self._start(Execution(request, id, caller), lane)
        if await _ends_within(call, min(_LONGEST_WAIT_SECONDS, abs(wait_seconds))):
            return FunctionAnswer(200, call.result)
        return FunctionAnswer.saying(202, "still running; ask again")

    def _parse(self, id: str, body: bytes) -> Any:
        if not re.fullmatch(ID_PATTERN, id):
            raise InputError("an invocation's id is 1 to 128 letters, digits, '.', '_' and '-'")
        try:
            value = json.loads(body)
            check_message_version(value.get("format_version"), "the request")
            return self._function.parse(value)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise InputError("the request is not a valid invocation") from None

    def _live(self, id: str) -> Execution | None:
        call = self._calls.get(id)
        return None if call is None or call.cancelled.is_set() else call

    def _recorded(self, interaction: Interaction) -> FunctionAnswer:
        try:
            self._function.record(interaction)
        except OSError as error:
            _log.error("the audit log cannot be written: %s", error)
            return FunctionAnswer.saying(503, "the audit log cannot be written")
        return interaction.answer

    def _start(self, call: Execution, lane: str) -> Execution:
        self._calls[call.id] = self._lanes[lane] = call
        if len(self._calls) > _REMEMBERED_RESULTS:
            del self._calls[next(old for old, it in self._calls.items() if it.done.is_set())]
        loop = asyncio.get_running_loop()

        def work() -> None:
            try:
                call.result = self._function.run(call)
            finally:
                _log.info("invocation %s ended", call.id)
                with suppress(RuntimeError):  # the server has stopped
                    loop.call_soon_threadsafe(self._finish, call)

        _log.info("invocation %s began", call.id)
        # A daemon thread, so that a fit never keeps a stopping process alive.
        threading.Thread(target=work, daemon=True).start()
        return call

    def _finish(self, call: Execution) -> None:
        if call.spoils_process and not self.spoiled_by:
            self.spoiled_by = call.id
            self.spoiled.set()
        call.request = call.renewed_links = None  # Hundreds of calls are remembered, and a request can be megabytes.
        call.done.set()


async def _ends_within(call: Execution, seconds: float) -> bool:
    with suppress(TimeoutError):
        await asyncio.wait_for(call.done.wait(), seconds)
    return call.done.is_set()
