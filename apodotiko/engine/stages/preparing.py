"""Gets the first model, after a survey of the clients if the task asks for one."""

from collections.abc import Callable, Iterator

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.initialize import Initialize, InitializeResult
from apodotiko.actions.objects import Sizes
from apodotiko.actions.survey import Survey
from apodotiko.engine import budget, outage
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import Invocation, Model
from apodotiko.engine.strategy import Round, Strategy
from apodotiko.store import layout

_WHAT = "Initialization"


class Preparing(Stage):
    actions = ("survey", "initialize")

    def __init__(self, bookkeeper: Bookkeeper, strategy: Strategy, hand_over: Callable[[Model], None]) -> None:
        super().__init__(bookkeeper)
        self._own, self._strategy, self._hand_over = bookkeeper.state.preparing, strategy, hand_over

    def advance(self) -> None:
        if not self._state.other_invocations and self._state.clients and self._bookkeeper.may_try(_WHAT):
            self._bookkeeper.open("initialize", None)

    def action_of(self, invocation: Invocation) -> Action:
        if invocation.client:
            return Survey()
        return Initialize(
            control_variates=self._strategy.uses_control_variates,
            counts_random_layers=self._strategy.counts_random_layers,
            sizes=self._own.sizes,
            surveys=self._own.surveys,
        )

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        own, bookkeeper, result = self._own, self._bookkeeper, answer.result
        bookkeeper.close(invocation, "answered", answer=answer)
        if not isinstance(result, InitializeResult):
            own.surveys[invocation.client or ""] = invocation.id
            return
        were_known, own.sizes = result.sizes == own.sizes, result.sizes or own.sizes
        if result.needs == "surveys":
            for client in Round(self._state).sample(list(self._state.clients.values()), limits.SURVEYED_CLIENTS):
                bookkeeper.open("survey", None, client)
        elif result.needs is None:
            self._adopt(Model(invocation.id, 0), result, answer.warnings)
        elif were_known:  # Else the next try is offered the parts.
            bookkeeper.retry_or_fail(_WHAT, "the evaluator asks again for the upload in parts that it was offered")

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        """Data that cannot be read ends the training here. A client that cannot be reached has no say."""
        bookkeeper = self._bookkeeper
        bookkeeper.close(invocation, kind, message)
        if invocation.client:
            message = f"{invocation.client}: {message}"
        if invocation.client and kind != "fatal" and (self._state.other_invocations or self._own.surveys):
            bookkeeper.warn("SurveyMissed", message)
        elif kind in outage.REASONS:
            bookkeeper.postpone(_WHAT)
        else:
            bookkeeper.retry_or_fail(_WHAT, message, fatal=kind == "fatal")

    def resize(self, sizes: Sizes) -> None:
        """Fits and folds show how large the objects are, which the first model only estimates."""
        self._own.sizes = sizes

    def forget_surveys(self) -> None:
        """The data may change before the training goes on."""
        self._own.surveys = {}

    def needed_keys(self) -> Iterator[str]:
        own = self._own
        yield from map(layout.survey, own.surveys.values())
        if own.frozen:
            yield layout.frozen(own.frozen)
        if own.first_model:
            yield layout.model(own.first_model.id)

    def _adopt(self, start: Model, result: InitializeResult, warnings: list[str]) -> None:
        state, own, wanted = self._state, self._own, self._state.spec.evaluation.compare_alone
        own.traits, own.surveys = result.traits, {}
        own.frozen = start.id if result.has_frozen else None
        own.first_model = start if wanted or (wanted is None and result.compares_alone) else None
        self._hand_over(start)
        state.retries.pop(_WHAT, None)
        for warning in warnings:
            self._bookkeeper.warn("Data", warning)
        if drowned := budget.drowned_signal(state, self._strategy):
            self._bookkeeper.warn(budget.DROWNED, drowned)
