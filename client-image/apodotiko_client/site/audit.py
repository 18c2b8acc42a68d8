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

import numpy as np

from apodotiko import limits
from apodotiko.actions.action import Reply
from apodotiko.errors import ApodotikoError, redact
from apodotiko.transport.function import Execution, Interaction
from apodotiko.transport.tensors import STORAGE, read_header
from apodotiko.transport.versions import FORMAT_VERSION
from apodotiko_client.site.chain import NO_HASH, BrokenChainError, Chain, ChainLine, read_chain
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.ledger import ledger_entries

_log = logging.getLogger(__name__)
_MOST_FIELD_CHARACTERS = 4096
_MOST_DETAIL_CHARACTERS = 20_000
_MOST_WAITING = 1024
_SHOWN_TENSOR_BYTES = 2**14
_WHOLE = ("reply", "content")
"""What has left is kept as it left."""
_DAY_SECONDS = 86_400
_ERROR_LOG_BYTES = 16 * 2**20


class AuditLog(Chain):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._waiting: dict[str, str | None] = {}
        """The study of each invocation that awaits approval. Its caller asks again and again, which is no news."""
        self._waiting_lock = threading.Lock()

    def begins_to_wait(self, id: str, study: str | None) -> bool:
        with self._waiting_lock:
            is_news = self._waiting.pop(id, "") != study
            self._waiting[id] = study
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]
        return is_news

    def ends_waiting(self, id: str) -> None:
        with self._waiting_lock:
            self._waiting.pop(id, None)

    def record(self, event: str, who: str = "", durable: bool = True, **fields: Any) -> None:
        """A line is on the disk before what it speaks of happens, unless it is not `durable`."""
        fields = {"event": event, "who": who} | fields
        self.append({name: it if name in _WHOLE else _bounded(it) for name, it in fields.items()}, durable)

    def record_request(self, call: Execution, study: str | None) -> None:
        """With the action as a word, and its fields among the request's. Work on the budget has no study's id."""
        asked = call.request.model_dump(mode="json", exclude={"links", "study"})
        action, name = asked.pop("action"), call.request.study and call.request.study.name
        opening = {"id": call.id, "action": action.pop("name"), "training": name, "study": study}
        self.record("asked", call.caller, durable=False, **opening | action | asked)

    def record_object(self, call: Execution, to: str, path: Path, is_update: bool, ledger_hash: str) -> None:
        with path.open("rb") as file:
            what = {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
        content = None if is_update else _content_of(path)
        self.record(
            "sent", call.caller, durable=True, id=call.id, to=to, ledgerHash=ledger_hash, content=content, **what
        )

    def record_reply(self, call: Execution, reply: Reply, ledger_hash: str | None) -> None:
        told = reply.model_dump(exclude_defaults=True)
        self.record("replied", call.caller, id=call.id, ledgerHash=ledger_hash, reply=told.pop("result", {}) | told)

    def record_interaction(self, interaction: Interaction) -> None:
        answer = interaction.answer
        if interaction.id in self._waiting and answer.status < 300:
            return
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
    """The number of lines and the newest hash. The ledger must reach as far as the log has seen it."""
    lines, newest, is_anchored = 0, "", expected_hash is None
    charges: set[str] = set()
    for entry in read_chain(folder.audit):
        lines, newest = entry["line"], entry["hash"]
        is_anchored |= newest == expected_hash
        charges.update(filter(None, [entry.get("ledgerHash")]))
    if not is_anchored:
        raise BrokenChainError(f"{folder.audit}: no line has the hash {expected_hash}; it was cut short or rewritten")
    if charges - {entry["hash"] for entry in ledger_entries(folder)} - {NO_HASH}:
        raise BrokenChainError(f"{folder.ledger}: lacks what the audit log saw leave; put its newest copy back")
    deque(read_chain(folder.approvals) if folder.approvals.exists() else (), 0)
    return lines, newest


class ErrorLog:
    """Two files of bounded size: the newest errors, with what the trainers print, and those before."""

    def __init__(self, path: Path) -> None:
        self._path, self._older, self._lock = path, path.with_name(f"{path.name}.1"), threading.Lock()
        self._failure_times: deque[float] = deque()

    def failures_today(self) -> int:
        """How many of the last day's failures were told and may have depended on the data, since the agent started."""
        with self._lock:
            while self._failure_times and self._failure_times[0] < time.monotonic() - _DAY_SECONDS:
                self._failure_times.popleft()
            return len(self._failure_times)

    def count_failure(self) -> None:
        with self._lock:
            self._failure_times.append(time.monotonic())

    def keep(self, invocation: str, detail: str, summary: str) -> str:
        """Gives the error's id. It is random, since a hash of the detail could be guessed at."""
        id = secrets.token_hex(6)
        _log.warning("invocation %s %s; see `apodotiko site log --error %s`", invocation, summary, id)
        self._write({"error": id, "id": invocation, "detail": redact(detail[-_MOST_DETAIL_CHARACTERS:])})
        return id

    def keep_output(self, line: str) -> None:
        self._write({"printed": line})

    def _write(self, fields: ChainLine) -> None:
        entry = {"version": FORMAT_VERSION, "time": datetime.now(UTC).isoformat(timespec="milliseconds")} | fields
        with self._lock, suppress(OSError):  # A failure here would tell that there was something to write.
            if self._path.exists() and self._path.stat().st_size > _ERROR_LOG_BYTES:
                self._path.replace(self._older)
            self._path.touch(0o600)
            with self._path.open("a") as file:
                print(json.dumps(entry), file=file)

    def entries(self) -> Iterator[ChainLine]:
        for path in filter(Path.exists, (self._older, self._path)):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError):
                    yield json.loads(line)


def _content_of(path: Path) -> Any:
    """A document whole. Of tensors, their values if they are few, and else their shapes."""
    if (size := path.stat().st_size) <= limits.SURVEY_BYTES:
        with suppress(ValueError):
            return json.loads(path.read_bytes())
    with path.open("rb") as file, suppress(ApodotikoError):
        slots = read_header(file, size).slots
        if size > _SHOWN_TENSOR_BYTES:
            return _bounded({it.name: {"shape": it.shape} for it in slots})
        return {it.name: np.frombuffer(file.read(it.bytes), STORAGE[it.dtype]).tolist() for it in slots}
    return None


def _bounded(value: Any) -> Any:
    """The caller writes much of a line, and must not fill the disk with one."""
    text = json.dumps(value)
    return value if len(text) <= _MOST_FIELD_CHARACTERS else text[:_MOST_FIELD_CHARACTERS] + "..."
