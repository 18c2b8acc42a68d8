"""Has the evaluator write the best model, which ends the training."""

from apodotiko.actions.action import Action, Refusal
from apodotiko.actions.publish import Publish
from apodotiko.engine import outage
from apodotiko.engine.events import Answered
from apodotiko.engine.stages.stage import Stage
from apodotiko.engine.state import Invocation

_WHAT = "Publishing"


class Publishing(Stage):
    actions = ("publish",)

    def begin(self) -> None:
        self._state.publishing.has_begun = True

    def reopen(self) -> None:
        self._state.publishing.has_begun = False

    def advance(self) -> None:
        state = self._state
        is_idle = not (state.other_invocations or state.comparing.pending)
        if state.publishing.has_begun and state.best and is_idle and self._bookkeeper.may_try(_WHAT):
            self._bookkeeper.open("publish", state.best.model)

    def action_of(self, invocation: Invocation) -> Action:
        return Publish(shards=len(self._state.preparing.sizes.published), documents=self._state.documents)

    def answered(self, invocation: Invocation, answer: Answered) -> None:
        self._bookkeeper.close(invocation, "answered", answer=answer)
        self._state.phase = "Succeeded"

    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None:
        self._bookkeeper.close(invocation, kind, message)
        if kind in outage.REASONS:
            self._bookkeeper.postpone(_WHAT)
        else:
            self._bookkeeper.retry_or_fail(_WHAT, message, fatal=kind == "fatal")
