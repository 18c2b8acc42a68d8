"""The site's two logs: what was asked and what left, and the details of errors, which never leave."""

import hashlib
import json
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from apodotiko.actions.action import Reply
from apodotiko.errors import redact
from apodotiko.transport.function import Execution, Interaction
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_client.causes import Cause
from apodotiko_client.site.chain import BrokenChainError, Chain, ChainLine, read_chain
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.ledger import ledger_entries

_log = logging.getLogger(__name__)
_MOST_FIELD_CHARACTERS = 4096
_MOST_DETAIL_CHARACTERS = 20_000
_DAY_SECONDS = 86_400
_ERROR_LOG_BYTES = 16 * 2**20


class AuditLog(Chain):
    def record(self, event: str, who: str = "", durable: bool = True, **fields: Any) -> None:
        """A line is on the disk before what it speaks of happens, unless it is not `durable`."""
        fields = {"event": event, "who": who} | fields
        self.append({name: it if name == "reply" else _bounded(it) for name, it in fields.items()}, durable)

    def record_request(self, call: Execution) -> None:
        """With the action as a word, and its fields among the request's."""
        asked = call.request.model_dump(mode="json", exclude={"links"})
        action = asked.pop("action")
        self.record(
            "asked", call.caller, durable=False, **{"id": call.id, "action": action.pop("name")} | action | asked
        )

    def record_reply(self, call: Execution, reply: Reply) -> None:
        told = reply.model_dump(exclude_defaults=True)
        self.record("replied", call.caller, id=call.id, reply=told.pop("result", {}) | told)

    def record_interaction(self, interaction: Interaction) -> None:
        answer = interaction.answer
        self.record(
            interaction.verb,
            interaction.caller,
            durable=False,  # A reply has its own durable line; all other answers come from the request alone.
            id=interaction.id,
            requestBytes=len(interaction.body),
            requestSha256=hashlib.sha256(interaction.body).hexdigest(),
            status=answer.status,
            bytes=len(answer.body),
            sha256=hashlib.sha256(answer.body).hexdigest(),
        )


def verified(folder: SiteFolder, expected_hash: str | None = None) -> tuple[int, str]:
    """The number of lines and the newest hash. Each update that the log has seen leave must be in the ledger."""
    lines, newest, is_anchored = 0, "", expected_hash is None
    charges: set[str] = set()
    for entry in read_chain(folder.audit):
        lines, newest = entry["line"], entry["hash"]
        is_anchored |= newest == expected_hash
        charges.update(filter(None, [entry.get("ledgerHash")]))
    if not is_anchored:
        raise BrokenChainError(f"{folder.audit}: no line has the hash {expected_hash}; it was cut short or rewritten")
    if charges - {entry["hash"] for entry in ledger_entries(folder)}:
        raise BrokenChainError(f"{folder.ledger}: lacks updates that the audit log saw leave; it was cut short")
    return lines, newest


class ErrorLog:
    """Two files of bounded size: the newest errors, and those before."""

    def __init__(self, path: Path) -> None:
        self._path, self._older, self._lock = path, path.with_name(f"{path.name}.1"), threading.Lock()
        self._telling_times: deque[float] = deque()

    def telling_failures(self) -> int:
        """How many of the last day's failures may have depended on the data, since the agent started."""
        with self._lock:
            while self._telling_times and self._telling_times[0] < time.monotonic() - _DAY_SECONDS:
                self._telling_times.popleft()
            return len(self._telling_times)

    def keep(self, invocation: str, detail: str, cause: Cause | None = None) -> str:
        """Gives the error's id. It is random, since a hash of the detail could be guessed at."""
        id, detail = secrets.token_hex(6), redact(detail[-_MOST_DETAIL_CHARACTERS:])
        _log.warning("%s in invocation %s: %s", id, invocation, detail)
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"version": FORMAT_VERSION, "time": now, "error": id, "id": invocation, "detail": detail}
        with self._lock, suppress(OSError):  # The process's own log has it too.
            if cause in ("task", "input", "crashed"):
                self._telling_times.append(time.monotonic())
            if self._path.exists() and self._path.stat().st_size > _ERROR_LOG_BYTES:
                self._path.replace(self._older)
            self._path.touch(0o600)
            with self._path.open("a") as file:
                print(json.dumps(entry), file=file)
        return id

    def entries(self) -> Iterator[ChainLine]:
        for path in filter(Path.exists, (self._older, self._path)):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError):
                    yield json.loads(line)


def _bounded(value: Any) -> Any:
    """The caller writes much of a line, and must not fill the disk with one. A reply is kept whole, as it left."""
    text = json.dumps(value)
    return value if len(text) <= _MOST_FIELD_CHARACTERS else text[:_MOST_FIELD_CHARACTERS] + "..."
