"""Writes status and Events, beside the training and never in its way."""

import asyncio
import logging
from contextlib import suppress
from datetime import UTC, datetime

from apodotiko.engine.state import State
from apodotiko.json_type import Json
from apodotiko.resources.names import derived_name
from apodotiko.resources.schema import API_VERSION
from apodotiko_operator.context import Context
from apodotiko_operator.controller import status
from apodotiko_operator.fleet.clients import Fleet
from apodotiko_operator.kube import CLIENTS, EVENTS, TRAININGS, KubeError, key_of
from apodotiko_operator.problems import Problem

_log = logging.getLogger(__name__)
_SAME_EVENT_SECONDS = 300
_NEW_STALL_SECONDS, _STALLS_A_REASON = 10, 10
_WRITES_AT_ONCE = 8
_LONGEST_CLIENT_PAUSE_SECONDS = 10


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Reporter:
    def __init__(self, body: Json, context: Context) -> None:
        self._context, (self._namespace, self._name), self._uid = context, key_of(body), body["metadata"]["uid"]
        self.written: Json = body.get("status", {})
        """The status that the API server has, as far as this operator knows."""
        self._created_at: str | None = body["metadata"].get("creationTimestamp")
        self._writing = asyncio.Lock()
        self._events: dict[str, tuple[str, str]] = {}
        self._posted_at: dict[str, float] = {}
        self._stalls: dict[str, set[str]] = {}
        self.changed_clients: set[str] = set()
        """Those whose status is yet to be written. A failed write puts its client back."""
        self._clients_due_at = 0.0
        self._busy: dict[str, str] = {}
        """The clients that had a fit or a blocked survey at the last write, and what each waited for."""

    def forget_clients(self) -> None:
        self.changed_clients, self._busy = set(), {}

    def event(self, type: str, reason: str, message: str) -> None:
        """A reason is posted once in five minutes, so that 200 failing clients do not flood the API server."""
        now = asyncio.get_running_loop().time()
        if type == "Normal" or now - self._posted_at.get(reason, -_SAME_EVENT_SECONDS) >= _SAME_EVENT_SECONDS:
            self._posted_at[reason], self._events[reason] = now, (type, message)
            level = logging.INFO if type == "Normal" else logging.WARNING
            where = {"namespace": self._namespace, "training": self._name, "reason": reason}
            _log.log(level, "%s/%s: %s: %s", self._namespace, self._name, reason, message, extra=where)

    def warn(self, problem: Problem) -> None:
        if not problem.is_passing:
            self.event("Warning", problem.reason, problem.message)

    def stall_event(self, problem: Problem) -> None:
        """A stall that follows another of the same reason, such as a second missing Secret, is posted soon."""
        if problem.is_passing:
            return
        posted_at, said = self._posted_at.get(problem.reason), self._stalls.setdefault(problem.reason, set())
        is_new = problem.message not in said and len(said) < _STALLS_A_REASON
        if is_new and posted_at is not None and asyncio.get_running_loop().time() - posted_at > _NEW_STALL_SECONDS:
            del self._posted_at[problem.reason]
        self.event("Warning", problem.reason, problem.message)
        if is_new and self._posted_at[problem.reason] != posted_at:
            said.add(problem.message)

    async def write_training(
        self, shown: Json | None, phase: str, ending: Problem | None, stall: Problem | None, generation: int
    ) -> None:
        """Without new figures, those that were written before stay."""
        async with self._writing:
            # Figures without a start time say that it began at some time since its creation.
            before = {"startTime": self._created_at} | self.written if "round" in self.written else self.written
            new = status.training_status(before, shown or self.written, phase, ending, stall, generation, _now())
            new |= {"mlflow": self.written["mlflow"]} if "mlflow" in self.written else {}
            if new != self.written:
                await self._context.kube.replace_part(TRAININGS, self._namespace, self._name, self._uid, "status", new)
                if phase != self.written.get("phase") and phase != "Pending":
                    message = ending.message if ending else f"the training is {phase.lower()}"
                    self.event("Warning" if phase == "Failed" else "Normal", phase, message)
                self.written = new
        await self.post_events()

    async def write_mlflow(self, new: Json | None) -> None:
        """On its own, since the tracker can outlast the training."""
        async with self._writing:
            if new != (old := self.written.get("mlflow")):
                change = {"mlflow": new and dict.fromkeys(old or ()) | new}
                await self._context.kube.merge_status(TRAININGS, self._namespace, self._name, self._uid, change)
                self.written = {name: it for name, it in (self.written | {"mlflow": new}).items() if it is not None}
        await self.post_events()

    async def write_clients(self, state: State, fleet: Fleet) -> None:
        async def write(name: str) -> None:
            resource, client = fleet.resource(name), state.clients.get(name)
            if resource and client:
                try:
                    new, uid = status.client_status(client, state, self._name), resource.metadata.uid or ""
                    await self._context.kube.merge_status(CLIENTS, self._namespace, name, uid, new)
                except KubeError:
                    self.changed_clients.add(name)

        now = asyncio.get_running_loop().time()
        if now < self._clients_due_at and state.phase == "Running" and not state.spec.suspend:
            return
        # In a crowd, a client's answer and its next selection then share one write.
        self._clients_due_at = now + min(_LONGEST_CLIENT_PAUSE_SECONDS, len(state.clients) / 20)
        surveys = [it for it in state.other_invocations.values() if it.action == "survey" and it.obstacle]
        clients = (state.clients.get(it.client or "") for it in (*state.fits.values(), *surveys))
        busy = {client.name: client.waits_for for client in clients if client}
        self.changed_clients.update(name for name, _ in busy.items() ^ self._busy.items())
        self._busy = busy
        names, self.changed_clients = sorted(self.changed_clients), set()
        try:
            while names:
                await asyncio.gather(*map(write, names[:_WRITES_AT_ONCE]))
                del names[:_WRITES_AT_ONCE]
        finally:
            self.changed_clients.update(names)

    async def post_events(self) -> None:
        events, self._events = self._events, {}
        subject = {"apiVersion": API_VERSION, "kind": "FederatedTraining", "uid": self._uid}
        for reason, (type, message) in events.items():
            name = derived_name(self._name, distinct_by=f"{reason}{datetime.now(UTC)}")
            event = {
                "metadata": {"name": name, "namespace": self._namespace},
                "involvedObject": subject | {"namespace": self._namespace, "name": self._name},
                **{"type": type, "reason": reason, "message": message, "count": 1},
                **{"firstTimestamp": _now(), "lastTimestamp": _now(), "source": {"component": "apodotiko"}},
            }
            with suppress(KubeError):  # Events are a courtesy, and are in the log too.
                await self._context.kube.create(EVENTS, event)
