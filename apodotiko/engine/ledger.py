"""Opens and closes invocations: ids, bills, deadlines, counters and records."""

from apodotiko.engine.commands import Cancel, Command, Invoke
from apodotiko.engine.events import Answered, Began
from apodotiko.engine.records import InvocationRecord, Outcome, WarningRecord
from apodotiko.engine.state import Action, ClientState, Invocation, Model, Retry, State, Work

_ATTEMPTS = 8
_LONGEST_PAUSE_SECONDS = 30.0


def pause_seconds(failures: int) -> float:
    return min(_LONGEST_PAUSE_SECONDS, 0.5 * 2.0 ** min(failures - 1, 16))


class Ledger:
    def __init__(self, state: State) -> None:
        self.state = state
        self.commands: list[Command] = []

    def pass_time(self, at: float) -> None:
        state = self.state
        seconds = max(0.0, at - state.now)
        state.totals.cost_usd += state.usd_per_second * seconds
        if state.spec.suspend:
            state.totals.suspended_seconds += seconds
        state.now = max(state.now, at)

    def find(self, id: int) -> Invocation | None:
        return self.state.fits.get(id) or self.state.errands.get(id)

    def running(self) -> list[Invocation]:
        return [*self.state.errands.values(), *self.state.fits.values()]

    def client_of(self, invocation: Invocation) -> ClientState | None:
        return self.state.clients.get(invocation.client or "")

    def open(self, action: Action, model: Model | None, client: ClientState | None = None, work: Work = Work()) -> None:
        state = self.state
        invocation = Invocation(state.take_id(), action, state.rounds + 1, model, work=work)
        if client:
            invocation.member = client.member
            invocation.partition = client.member.partition or (client.index, state.partitions)
            if action == "fit":
                client.busy, invocation.control = True, client.control
        (state.fits if action == "fit" else state.errands)[invocation.id] = invocation
        self.commands.append(Invoke(invocation))

    def begin(self, invocation: Invocation, event: Began) -> None:
        state = self.state
        if invocation.deadline is None:
            invocation.deadline = deadline = state.now + state.spec.invocation_timeout_seconds
            state.earliest_deadline = min(deadline, state.earliest_deadline or deadline)
            state.usd_per_second += invocation.member.usd_per_second if invocation.member else 0.0
        if invocation.began_at is None:
            invocation.began_at = state.now
            state.totals.cost_usd += invocation.member.usd_per_invocation if invocation.member else 0.0
            self._count(invocation, 1)
        self._note_cold(invocation, event.cold)

    def requeue(self, invocation: Invocation) -> None:
        """Stops the bill and the timeout until the invocation begins again."""
        if invocation.deadline is not None and invocation.member:
            self.state.usd_per_second = max(0.0, self.state.usd_per_second - invocation.member.usd_per_second)
        invocation.deadline = None

    def close(
        self, invocation: Invocation, outcome: Outcome, message: str = "", answer: Answered | None = None
    ) -> None:
        state, member = self.state, invocation.member
        if outcome != "cancelled":
            self.begin(invocation, Began(invocation.id, bool(answer and answer.cold)))
        self.requeue(invocation)
        del (state.fits if invocation.action == "fit" else state.errands)[invocation.id]
        if not state.fits and not state.errands:
            state.usd_per_second, state.earliest_deadline = 0.0, None
        if invocation.action == "fit" and (client := self.client_of(invocation)):
            client.busy = False
        if outcome in ("cancelled", "timeout"):
            self.commands.append(Cancel(invocation))
        if outcome == "busy":
            self._count(invocation, -1)
        if invocation.began_at is None:
            return
        seconds, answer = state.now - invocation.began_at, answer or Answered(invocation.id)
        self.commands.append(
            InvocationRecord(
                invocation.id,
                invocation.action,
                invocation.client,
                member.hardware if member else None,
                invocation.round,
                invocation.began_at,
                state.now,
                outcome,
                invocation.cold,
                member.usd_per_invocation + member.usd_per_second * seconds if member else 0.0,
                answer.samples,
                answer.trained_samples,
                answer.duration_seconds,
                answer.metrics.get("loss"),
                message,
            )
        )

    def overdue(self) -> list[Invocation]:
        state = self.state
        if state.earliest_deadline is None or state.now < state.earliest_deadline:
            return []
        timed = [(invocation.deadline, invocation) for invocation in self.running() if invocation.deadline]
        state.earliest_deadline = min((deadline for deadline, _ in timed if deadline > state.now), default=None)
        return [invocation for deadline, invocation in timed if deadline <= state.now]

    def may_try(self, what: str) -> bool:
        return what not in self.state.retries or self.state.retries[what].not_before <= self.state.now

    def setback(self, what: str, message: str, fatal: bool = False) -> None:
        """Something that the training needs has failed. Pause, and in the end give up."""
        retry = self.state.retries.setdefault(what, Retry())
        retry.count += 1
        retry.not_before = self.state.now + pause_seconds(retry.count)
        self.state.last_failure = f"{what.lower()}: {message}"
        if fatal or retry.count >= _ATTEMPTS:
            self.fail(f"{what}Failed", message)
        else:
            self.commands.append(WarningRecord(f"{what}Failed", f"{message}; trying again"))

    def fail(self, reason: str, message: str) -> None:
        self.state.phase, self.state.reason, self.state.message = "Failed", reason, message

    def _count(self, invocation: Invocation, change: int) -> None:
        if invocation.action == "fit":
            self.state.totals.invocations += change
            if client := self.client_of(invocation):
                client.invocations += change

    def _note_cold(self, invocation: Invocation, cold: bool) -> None:
        if cold and not invocation.cold:
            invocation.cold = True
            if invocation.action == "fit":
                self.state.totals.cold_starts += 1
                if client := self.client_of(invocation):
                    client.cold_starts += 1
