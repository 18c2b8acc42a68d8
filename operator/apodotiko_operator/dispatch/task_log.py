"""Keeps what a task says out of status, Events and records, since it can quote cells.

The text goes into the training's TaskLog, which outlives the pods and needs a right of its own. Only what a pod
declares to be public passes, so an image that declares nothing reveals nothing.
"""

import asyncio
import logging
import re
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Literal

from pydantic import ValidationError

from apodotiko.actions.action import Reply
from apodotiko.engine.state import Invocation
from apodotiko.errors import counted, presentable
from apodotiko.json_type import Json
from apodotiko.resources.names import derived_name
from apodotiko.resources.schema import API_VERSION, GROUP, VERSION
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster.manifests import MANAGED
from apodotiko_operator.kube import Kind, Kube, KubeError

_log = logging.getLogger(__name__)
TASK_LOGS = Kind(f"logs.{GROUP}/{VERSION}", "tasklogs")
_KEPT_OF_A_KIND = 10
"""For each level and action, so that failing fits do not push out what was said about the data at the start."""
_PHRASES = {"empty": "it has no training samples", "store": "it could not read from the store, or write to it"}
_POINTER = re.compile(r"read (more|why in the pod's log, or) with: apodotiko status [-a-z0-9.]*[a-z0-9]")


@dataclass(frozen=True)
class TaskLogLine:
    level: Literal["error", "warning"]
    action: str
    client: str
    pod: str = field(compare=False)
    text: str


def _log_name(name: str, uid: str) -> str:
    return derived_name(name, "log", distinct_by=uid)


async def read_entries(kube: Kube, namespace: str, name: str, uid: str) -> list[TaskLogLine]:
    """Of the training with this name and uid, oldest first."""
    found = await kube.get(TASK_LOGS, namespace, _log_name(name, uid))
    return [TaskLogLine(**it) for it in (found or {}).get("entries", [])]


def without_pointers(status: Json) -> Json:
    """For a training whose TaskLog is empty. A run keeps the phrases that point there, but a restore brings no text."""

    def mended(holder: Json, name: str) -> Json:
        gone = "the task's own text is not kept, since a restored or continued training starts without it"
        return holder | {name: _POINTER.sub(gone, holder[name])} if name in holder else holder

    conditions = [mended(it, "message") for it in status.get("conditions", [])]
    return mended(status, "lastFailure") | ({"conditions": conditions} if conditions else {})


class TaskLog:
    def __init__(self, kube: Kube, training: FederatedTraining) -> None:
        metadata = training.metadata
        self._kube, self._name, self._uid = kube, metadata.name, metadata.uid or ""
        self._namespace = metadata.namespace or "default"
        self._written: list[TaskLogLine] | None = None
        self._unwritten: list[TaskLogLine] = []
        self._writing = asyncio.Lock()

    async def screened(self, answer: bytes, invocation: Invocation, pod: str) -> bytes:
        """A function's answer, without the text that may quote data. That is in the TaskLog when this returns."""
        try:
            reply = Reply.model_validate_json(answer)
        except ValidationError:
            return answer  # The caller rejects it, and quotes no value.
        who, command = (invocation.action, invocation.client or "", pod), f"apodotiko status {self._name}"
        entries = [TaskLogLine("warning", *who, presentable(text)) for text in reply.warnings]
        changes: Json = {}
        if entries:
            changes["warnings"] = [f"the task gave {counted(len(entries), 'warning')}; read more with: {command}"]
        public = reply.public_message or _PHRASES.get(reply.refusal or "", "the task failed")
        if reply.refusal and reply.message != public:
            entries.append(TaskLogLine("error", *who, presentable(reply.message)))
            changes["message"] = f"{public}; read why in the pod's log, or with: {command}"
        if not entries:
            return answer
        await self._keep(entries)
        return reply.model_copy(update=changes).model_dump_json().encode()

    async def keep_last_words(self, invocation: Invocation, pod: str, text: str) -> None:
        """Of a pod that died at work. Its log goes when it is replaced."""
        await self._keep([TaskLogLine("error", invocation.action, invocation.client or "", pod, text)])

    async def _keep(self, entries: list[TaskLogLine]) -> None:
        """Many clients that fail at once share one write. What cannot be written goes with the next."""
        self._unwritten = _newest([*self._unwritten, *entries])
        async with self._writing:
            if not (taken := self._unwritten):
                return
            try:
                if self._written is None:
                    self._written = await read_entries(self._kube, self._namespace, self._name, self._uid)
                # A warning that comes with every evaluation costs no further write.
                news = [it for it in taken if it.level == "error" or it not in self._written]
                if (wanted := _newest([*self._written, *news])) != self._written:
                    await self._write(wanted)
                    self._written = wanted
            except KubeError as error:
                _log.warning("%s/%s: its TaskLog cannot be written: %s", self._namespace, self._name, error.status)
            else:
                self._unwritten = [it for it in self._unwritten if it not in taken]

    async def _write(self, entries: list[TaskLogLine]) -> None:
        name, content = _log_name(self._name, self._uid), {"entries": list(map(asdict, entries))}
        if await self._kube.unless({404}, "PATCH", TASK_LOGS.path(self._namespace, name), content, "merge-patch+json"):
            return
        owner = {"apiVersion": API_VERSION, "kind": "FederatedTraining", "name": self._name, "uid": self._uid}
        metadata = {"name": name, "namespace": self._namespace, "labels": MANAGED, "ownerReferences": [owner]}
        body = {"apiVersion": TASK_LOGS.api_version, "kind": "TaskLog", "metadata": metadata} | content
        await self._kube.request("POST", TASK_LOGS.path(self._namespace), body)


def _newest(entries: list[TaskLogLine]) -> list[TaskLogLine]:
    kept, counts = list[TaskLogLine](), Counter[tuple[str, str]]()
    for entry in dict.fromkeys(reversed(entries)):
        counts[entry.level, entry.action] += 1
        if counts[entry.level, entry.action] <= _KEPT_OF_A_KIND:
            kept.append(entry)
    return kept[::-1]
