"""What a built-in task reads once for all its clients."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


class shared_property(Generic[T]):
    """As `cached_property`, but kept outside the task, whose attributes are each client's own."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._values = compute, WeakKeyDictionary[Any, T]()

    def __get__(self, task: Any, owner: type | None = None) -> T:
        if task is None:
            raise AttributeError("it belongs to a task object")
        if task not in self._values:
            self._values[task] = self._compute(task)
        return self._values[task]
