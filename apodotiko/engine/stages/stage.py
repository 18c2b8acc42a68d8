"""What the engine asks of a stage."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from apodotiko.actions.action import Action, Refusal
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.events import Answered
from apodotiko.engine.state import Invocation, Obstacle


class Stage(ABC):
    actions: tuple[str, ...]
    """The names of those that it opens. It gets all their events, and an answer always has the action's own result."""

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self._bookkeeper, self._state = bookkeeper, bookkeeper.state

    @abstractmethod
    def action_of(self, invocation: Invocation) -> Action: ...

    @abstractmethod
    def answered(self, invocation: Invocation, answer: Answered) -> None: ...

    @abstractmethod
    def refused(self, invocation: Invocation, kind: Refusal, message: str) -> None: ...

    def waits(self, invocation: Invocation, obstacle: Obstacle | None) -> None:
        self._bookkeeper.wait(invocation, obstacle)

    def needed_keys(self) -> Iterable[str]:
        """The objects that its state names. Those of open invocations are known from their actions."""
        return ()
