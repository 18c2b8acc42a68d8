"""Ends a laptop's run once its clients are surveyed, before any of them trains."""

from apodotiko.engine.records import InvocationRecord, Record
from apodotiko_tools.local.progress import Progress


class SurveyIsOver(Exception):  # Not a failure: an observer can end a driver only by raising.
    pass


class UntilSurveyed(Progress):
    """The driver calls it before the invocations of the same turn have started, and then cancels them."""

    def committed(self, records: list[Record]) -> None:
        state, closed = self._state, [it for it in records if isinstance(it, InvocationRecord)]
        super().committed([it for it in closed if it.outcome == "store"])
        has_no_answer = not state.preparing.surveys and not any(
            it.action == "survey" for it in state.other_invocations.values()
        )
        if state.model or (has_no_answer and any(it.action == "survey" for it in closed)):
            raise SurveyIsOver
