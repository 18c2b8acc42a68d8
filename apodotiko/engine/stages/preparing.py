"""Gets the first model, after a survey of the clients if the task asks for one."""

from collections.abc import Callable, Iterator

from apodotiko import limits
from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.initialize import Initialize, InitializeResult
from apodotiko.actions.objects import Sizes
from apodotiko.actions.survey import Survey
from apodotiko.engine import allowance, budget, outage
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.stages import stepping
from apodotiko.engine.stages.best_model import is_federated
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
        if self._own.is_interrupted:
            self._own.is_interrupted = False
            self._survey()
        if not self._state.other_invocations and self._state.clients and self._bookkeeper.may_try(_WHAT):
            if self._own.lacks_surveys:
                self._own.lacks_surveys = False
                self._survey()
            if not self._state.other_invocations and self._state.phase == "Running":
                self._bookkeeper.open("initialize", None)

    def action_of(self, invocation: Invocation) -> Action:
        inquiry = self._own.inquiry
        if invocation.client:
            return Survey(question=inquiry.question if inquiry else {})
        return Initialize(
            control_variates=self._strategy.uses_control_variates,
            counts_random_layers=self._strategy.counts_random_layers,
            sizes=self._own.sizes,
            question=inquiry.question if inquiry else None,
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
            own.inquiry, own.surveys, own.traits = result.inquiry, {}, result.traits
            self._survey()
        elif result.needs is None:
            self._adopt(Model(invocation.id, 0), result, answer.warnings)
        elif were_known:  # Else the next try is offered the parts.
            bookkeeper.retry_or_fail(_WHAT, "the evaluator asks again for the upload in parts that it was offered")

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        """Data that cannot be read ends the training here. Only an exact model waits for a client that is away."""
        bookkeeper = self._bookkeeper
        bookkeeper.close(invocation, kind, message)
        if invocation.client:
            message = f"{invocation.client}: {message}"
        if invocation.client and self._state.steps:
            self._own.lacks_surveys = True
            if kind in outage.REASONS or kind == "busy":
                bookkeeper.postpone(_WHAT)
            else:
                bookkeeper.retry_or_fail(_WHAT, message, fatal=kind == "fatal")
        elif invocation.client and kind != "fatal" and (self._state.other_invocations or self._own.surveys):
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
        self._own.surveys, self._own.is_interrupted, self._own.lacks_surveys = {}, False, False

    def suspend(self) -> None:
        """Noisy answers were paid for, and are rough anyway. So only those that are lacking are asked for again."""
        if self._own.inquiry:
            self._own.is_interrupted = True
        else:
            self.forget_surveys()

    def needed_keys(self) -> Iterator[str]:
        own = self._own
        yield from map(layout.survey, own.surveys.values())
        if own.frozen:
            yield layout.frozen(own.frozen)
        if own.first_model:
            yield layout.model(own.first_model.id)

    def _survey(self) -> None:
        state, answered = self._state, self._own.surveys
        lacking = [it for it in state.clients.values() if it.name not in answered]
        able = [it for it in lacking if allowance.can_afford(state, it.name, "survey")]
        if lacking and not (able or answered):
            cure = "mend what made them be repeated, and begin a new training"
            self._bookkeeper.fail("PrivacyBudget", f"the surveys would take over half of spec.privacy.epsilon; {cure}")
        for client in Round(state).sample(able, limits.SURVEYED_CLIENTS - len(answered)):
            self._bookkeeper.open("survey", None, client)

    def _adopt(self, start: Model, result: InitializeResult, warnings: list[str]) -> None:
        state, own, wanted = self._state, self._own, self._state.spec.evaluation.compare_alone
        own.traits, own.surveys, own.inquiry = result.traits, {}, None
        if state.spec.epsilon:
            updates = self._strategy.expected_updates(Round(state))
            if not any(state.releases.values()):  # Fits that were made must keep their price.
                own.allowance = allowance.plan(state, updates, is_central=not is_federated(state, "test"))
        if state.steps:
            wanted = False
            for warning in stepping.unused_fields(state):
                self._bookkeeper.warn(stepping.UNUSED, warning)
        elif state.spec.epsilon:
            warnings = [*filter(None, [allowance.unused_fields(state)]), *warnings]
        own.frozen = start.id if result.has_frozen else None
        own.first_model = start if wanted or (wanted is None and result.compares_alone) else None
        self._hand_over(start)
        state.retries.pop(_WHAT, None)
        for warning in warnings:
            self._bookkeeper.warn("Data", warning)
        if drowned := budget.drowned_signal(state, self._strategy):
            self._bookkeeper.warn(budget.DROWNED, drowned)
