"""Was it worth it? Before the model is published, each client compares it with one that it trains alone.

The figures are a courtesy, and the model is not. So a client is asked once, nobody waits for one that is away, and no
answer counts against a client or as an outage.
"""

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.compare import NOT_MASKABLE, Compare, CompareResult
from apodotiko.engine import figures, stopping
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.records import ComparisonRecord
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import Invocation, Obstacle
from apodotiko.engine.strategy import Round

_WHAT = "Comparison"
_LEAST_SECONDS = 60.0
# A fit that the end of the training cancelled may take a moment to stop.
_MOST_PAUSES = 3


class Comparing(Stage):
    actions = ("compare",)

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        super().__init__(bookkeeper)
        self._own = bookkeeper.state.comparing

    def begin(self) -> None:
        state = self._state
        wanted = state.spec.evaluation.compare_alone
        if state.best is None or state.steps or wanted is False or not (wanted or state.preparing.first_model):
            return
        # Alone, a client does at most the work that it could have done in the rounds.
        seconds = min(state.spec.invocation_timeout_seconds, _LEAST_SECONDS + 2 * state.seconds)
        clients = Round(state).sample(list(state.clients.values()), limits.COMPARED_CLIENTS)
        self._own.deadline, self._own.pending = state.now + seconds, sorted(client.name for client in clients)

    def reopen(self) -> None:
        self._own.pending, self._own.deadline = [], 0.0

    def stand_still(self, seconds: float) -> None:
        """The training was suspended for so long."""
        self._own.deadline += seconds if self._own.pending else 0

    def advance(self) -> None:
        state, bookkeeper = self._state, self._bookkeeper
        if not self._own.pending or state.best is None:
            return
        running = {it.client: it for it in state.other_invocations.values()}
        objection = self._objection()
        for name in list(self._own.pending):
            if name not in state.clients:
                self._conclude(name, message="it has left the training")
            elif objection and name in running:
                self._give_up(running[name], objection)
            elif objection:
                self._conclude(name, message=objection)
            elif name not in running and bookkeeper.may_try(_WHAT):
                bookkeeper.open("compare", state.best.model, state.clients[name])

    def action_of(self, invocation: Invocation) -> Action:
        state = self._state
        metric, start = figures.choosing_metric(state), state.preparing.first_model
        chooses_on_validation = state.best is not None and state.best.split == "validation"
        if metric.name == stopping.VALIDATION_LOSS:
            metric, chooses_on_validation = metric.model_copy(update={"name": "loss"}), True
        return Compare(
            rounds=max(1, state.rounds),
            metric=metric,
            chooses_on="validation" if chooses_on_validation else "test",
            first_model=start.id if start else None,
        )

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        assert isinstance(answer.result, CompareResult)
        self._bookkeeper.close(invocation, "answered", answer=answer)
        if answer.result.compared and answer.result.samples > 0:
            self._conclude(invocation.client, answer.result)
        else:
            self._conclude(invocation.client, message="it has no held-out samples, or none to train on")

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        state, outage = self._state, self._state.outage
        self._bookkeeper.close(invocation, kind, message)
        state.outage = outage
        if kind != "busy" or (_WHAT in state.retries and state.retries[_WHAT].tries_away >= _MOST_PAUSES):
            self._conclude(invocation.client, message=message or f"it did not answer ({kind})")
        elif self._bookkeeper.may_try(_WHAT):
            self._bookkeeper.postpone(_WHAT)

    def waits(self, invocation: Invocation, obstacle: Obstacle | None) -> None:
        if obstacle:
            self._give_up(invocation, obstacle.message)
        else:
            self._bookkeeper.wait(invocation, None)

    def wake_times(self) -> list[float | None]:
        state = self._state
        if not self._own.pending or state.spec.suspend:
            return []
        return [self._own.deadline, *stopping.limit_times(state)]

    def _give_up(self, invocation: Invocation, message: str) -> None:
        self._bookkeeper.close(invocation, "cancelled")
        self._conclude(invocation.client, message=message)

    def _objection(self) -> str:
        state, budget = self._state, self._state.spec.stop.max_cost_usd
        if state.spec.privacy:
            return "under spec.privacy nothing is compared, since the figures would carry no noise"
        if state.spec.secure_aggregation:
            return NOT_MASKABLE
        if state.preparing.first_model is None:
            return "spec.evaluation.compareAlone was set after the training began, so the first model is gone"
        if state.reason == "MaxCost" or (budget is not None and state.totals.cost_usd >= budget * (1 - 1e-9)):
            return "spec.stop.maxCostUsd is spent"
        return "it did not finish in time" if state.now >= self._own.deadline else ""

    def _conclude(self, client: str | None, result: CompareResult = CompareResult(), message: str = "") -> None:
        state = self._state
        assert client and state.best
        self._own.pending.remove(client)
        if not self._own.pending:
            self._own.deadline = 0.0
            state.retries.pop(_WHAT, None)
        self._bookkeeper.commands.append(
            ComparisonRecord(
                client,
                state.best.model.round,
                result.compared,
                result.trained_samples,
                result.samples,
                result.alone_rounds,
                message,
            )
        )
