"""What the benchmarks' tasks share: checked options, and a data set that must be there and is read once."""

from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from apodotiko.errors import InputError
from apodotiko.resources.schema import Schema
from apodotiko.task import Task
from apodotiko.tasks.options import options

T = TypeVar("T")


class BenchmarkTask(Task):
    schema: type[Schema] = Schema

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(config)
        self.options = options(self.schema, config)


def shared(method: Callable[..., T]) -> Callable[..., T]:
    """Caches for as long as the task lives, but outside the task, whose attributes are each client's own."""
    results = WeakKeyDictionary[Task, dict[Any, T]]()

    @wraps(method)
    def cached(task: Task, *arguments: Any) -> T:
        known = results.setdefault(task, {})
        if arguments not in known:
            known[arguments] = method(task, *arguments)
        return known[arguments]

    return cached


def existing(path: Path, content: str) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist; it must hold {content}. Give --data-dir, or mount a volume at /data")
    return path
