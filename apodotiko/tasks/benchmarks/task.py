"""What the benchmarks' tasks share: checked options, and a data set that must be there."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apodotiko.errors import InputError
from apodotiko.resources.schema import Schema
from apodotiko.task import Task
from apodotiko.tasks.options import options


class BenchmarkTask(Task):
    schema: type[Schema] = Schema

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(config)
        self.options = options(self.schema, config)


def existing(path: Path, content: str) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist; it must hold {content}. Give --data-dir, or mount a volume at /data")
    return path
