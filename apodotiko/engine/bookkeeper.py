"""Opens and closes invocations: ids, bills, deadlines, counters and records.

Every stage opens and closes its invocations here, so that costs and counts cannot drift apart. An
invocation is billed and timed only while it runs, since a wait for a pod or a site is not its client's fault.
"""

from apodotiko.backoff import Backoff
from apodotiko.engine import allowance, budget, declines, outage
from apodotiko.engine.commands import Cancel, Command, Invoke
from apodotiko.engine.events import Answered, Began
from apodotiko.engine.records import InvocationRecord, Outcome, WarningRecord
from apodotiko.engine.state import ClientState, Invocation, Model, Obstacle, State, Work
from apodotiko.engine.state.shared import Retry

_ATTEMPTS = 8
_REMEMBERED_WARNINGS = 32
AFTER_FAILURE = Backoff(first_seconds=0.5, longest_seconds=30.0)


class Bookkeeper:
    def __init__(self, state: State) -> None:
        self.state = state
        self.commands: list[Command] = []

    def pass_time(self, at: float) -> None:
        state = self.state
        seconds = max(0.0, at - state.now)
        state.totals.cost_usd += state.usd_per_second * seconds
        if state.spec.suspend:
            state.totals.suspended_seconds += seconds
        elif state.outage and outage.is_held_up(state):
            state.totals.held_up_seconds += seconds
            state.outage.seconds += seconds
        state.now = max(state.now, at)

    def find(self, id: int) -> Invocation | None:
        return self.state.fits.get(id) or self.state.other_invocations.get(id)

    def running(self) -> list[Invocation]:
        return [*self.state.other_invocations.values(), *self.state.fits.values()]

    def client_of(self, invocation: Invocation) -> ClientState | None:
        return self.state.clients.get(invocation.client or "")

    def open(
        self, action: str, model: Model | None, client: ClientState | None = None, work: Work = Work()
    ) -> Invocation:
        state = self.state
        invocation = Invocation(state.take_id(), action, state.rounds + 1, model, work=work)
        invocation.noise = allowance.noise_of(state, action)
        if client:
            invocation.member = client.member
            invocation.partition = client.member.partition or (client.index, state.partitions)
            invocation.state_from, invocation.earlier_fits = client.state_from, client.invocations
            if invocation.is_fit:
                client.busy, invocation.control = True, client.control
        (state.fits if invocation.is_fit else state.other_invocations)[invocation.id] = invocation
        budget.charge(state, invocation, 1)
        self.commands.append(Invoke(invocation))
        return invocation

    def begin(self, invocation: Invocation, event: Began) -> None:
        state = self.state
        self._stop_waiting(invocation)
        if invocation.deadline is None:
            invocation.deadline = deadline = state.now + state.spec.invocation_timeout_seconds
            state.earliest_deadline = min(deadline, state.earliest_deadline or deadline)
            state.usd_per_second += invocation.member.usd_per_second if invocation.member else 0.0
        if invocation.began_at is None:
            invocation.began_at = state.now
            state.totals.cost_usd += invocation.member.usd_per_invocation if invocation.member else 0.0
            self._count(invocation, 1)
        invocation.place = event.place
        self._note_cold(invocation, event.cold)

    def wait(self, invocation: Invocation, obstacle: Obstacle | None) -> None:
        state = self.state
        self.requeue(invocation)
        if declines.awaits_approval(invocation.obstacle):  # That wait uses up no patience.
            self._stop_waiting(invocation)
        if invocation.waiting_since is None:
            invocation.waiting_since = state.now
        invocation.obstacle = obstacle
        if (invocation.is_fit or invocation.action == "survey") and (client := self.client_of(invocation)):
            client.waits_for = obstacle.message if obstacle else "it waits for its pod, or for its turn"
        if obstacle is None:
            invocation.give_up_at = None
            return
        outage.note(state, obstacle, invocation.client)
        if declines.awaits_approval(obstacle):
            invocation.give_up_at = None
        # The training can go on without one client, but not without the evaluator.
        elif invocation.member and (invocation.give_up_at is None or obstacle.patience_seconds is not None):
            at = state.now + outage.patience_seconds(state, invocation)
            if obstacle.patience_seconds is not None:
                at = invocation.waiting_since + obstacle.patience_seconds
            invocation.give_up_at = at
            state.earliest_deadline = min(at, state.earliest_deadline or at)

    def requeue(self, invocation: Invocation) -> None:
        """Stops the bill and the timeout until the invocation begins again."""
        if invocation.deadline is not None and invocation.member:
            self.state.usd_per_second = max(0.0, self.state.usd_per_second - invocation.member.usd_per_second)
        invocation.deadline = None

    def close(
        self, invocation: Invocation, outcome: Outcome, message: str = "", answer: Answered | None = None
    ) -> None:
        state, member = self.state, invocation.member
        never_ran = outcome == "unreachable" and invocation.began_at is None
        may_have_run = invocation.began_at is not None or invocation.is_adopted
        # Noisy figures travel only in an answer, and a site that has charged never blames the store.
        is_lost = outcome == "store" or (invocation.action == "evaluate" and outcome != "answered")
        is_unspent = outcome in ("busy", "declined") or (is_lost and invocation.noise is not None)
        if is_unspent or not (may_have_run or outcome == "answered"):
            budget.charge(state, invocation, -1)
        if outcome in outage.REASONS:
            outage.note(state, invocation.obstacle or Obstacle(outage.REASONS[outcome], message), invocation.client)
        if outcome != "cancelled" and not never_ran:
            self.begin(invocation, Began(invocation.id, bool(answer and answer.cold), invocation.place))
        self._stop_waiting(invocation)
        self.requeue(invocation)
        del (state.fits if invocation.is_fit else state.other_invocations)[invocation.id]
        if outcome == "answered" and member is None and state.model and not state.publishing.has_begun:
            outage.end_of_evaluator(state)
        elif outcome == "answered":
            outage.end(state)
        if not state.fits and not state.other_invocations:
            state.usd_per_second, state.earliest_deadline = 0.0, None
        if invocation.is_fit and (client := self.client_of(invocation)):
            client.busy = False
        if outcome in ("cancelled", "timeout", "unreachable"):
            self.commands.append(Cancel(invocation))
        if outcome in ("busy", "declined"):
            self._count(invocation, -1)
        if invocation.began_at is None and not never_ran:
            return
        seconds = invocation.running_seconds(state.now)
        self.commands.append(
            InvocationRecord(
                invocation.id,
                invocation.action,
                invocation.client,
                member.hardware if member else None,
                invocation.round,
                state.now if invocation.began_at is None else invocation.began_at,
                state.now,
                outcome,
                invocation.cold,
                member.usd_per_invocation + member.usd_per_second * seconds if member and not never_ran else 0.0,
                message=message,
                waited_seconds=invocation.waited_seconds,
                **answer.result.figures() if answer else {},
            )
        )

    def overdue(self) -> list[Invocation]:
        """Those whose time is up. It also moves `earliest_deadline` on, so the caller must close them."""
        state = self.state
        if state.earliest_deadline is None or state.now < state.earliest_deadline:
            return []
        timed = [(at, it) for it in self.running() if (at := it.deadline or it.give_up_at)]
        state.earliest_deadline = min((deadline for deadline, _ in timed if deadline > state.now), default=None)
        return [invocation for deadline, invocation in timed if deadline <= state.now]

    def warn_once(self, reason: str, message: str) -> None:
        warned = self.state.warned
        if message not in warned and len(warned) < _REMEMBERED_WARNINGS:
            warned.append(message)
            self.warn(reason, message)

    def warn(self, reason: str, message: str) -> None:
        self.commands.append(WarningRecord(reason, message))

    def may_try(self, what: str) -> bool:
        return what not in self.state.retries or self.state.retries[what].not_before <= self.state.now

    def retry_or_fail(self, what: str, message: str, fatal: bool = False) -> None:
        """Something that the training needs has failed. Pause, and in the end give up."""
        retry = self.state.retries.setdefault(what, Retry())
        retry.count += 1
        retry.not_before = self.state.now + AFTER_FAILURE.pause_seconds(retry.count)
        self.state.last_failure = f"{what.lower()}: {message}"
        if fatal or retry.count >= _ATTEMPTS:
            self.fail(f"{what}Failed", message)
        else:
            self.warn(f"{what}Failed", f"{message}; trying again")

    def postpone(self, what: str) -> None:
        """Something that the training needs has met an outage. Pause, however often that happens."""
        retry = self.state.retries.setdefault(what, Retry())
        retry.tries_away += 1
        retry.not_before = self.state.now + outage.WHILE_AWAY.pause_seconds(retry.tries_away)

    def fail(self, reason: str, message: str) -> None:
        self.state.phase, self.state.reason, self.state.message = "Failed", reason, message

    def _stop_waiting(self, invocation: Invocation) -> None:
        if invocation.waiting_since is None:
            return
        if invocation.began_at is not None:
            invocation.waited_seconds += self.state.now - invocation.waiting_since
        invocation.waiting_since = invocation.obstacle = invocation.give_up_at = None
        if (invocation.is_fit or invocation.action == "survey") and (client := self.client_of(invocation)):
            client.waits_for = ""

    def _count(self, invocation: Invocation, change: int) -> None:
        if invocation.is_fit:
            self.state.totals.invocations += change
            if client := self.client_of(invocation):
                client.invocations += change

    def _note_cold(self, invocation: Invocation, cold: bool) -> None:
        if cold and not invocation.cold:
            invocation.cold = True
            if invocation.is_fit:
                self.state.totals.cold_starts += 1
                if client := self.client_of(invocation):
                    client.cold_starts += 1
