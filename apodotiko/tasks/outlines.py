"""What the commands know of the built-in tasks, without importing torch.

Beside the module of a task's entry point lies `outline.py`, whose `OUTLINES` has an entry under the task's name.
"""

from dataclasses import dataclass
from importlib import import_module

from apodotiko.plugins import built_in_tasks
from apodotiko.resources.schema import Schema
from apodotiko.tasks.summaries import SurveySummary


@dataclass(frozen=True)
class Outline:
    options: type[Schema]
    """Of `spec.task.config`."""
    summary: type[SurveySummary] | None = None
    """How `describe` reads a survey, if it can."""
    why_not_compared: str = ""
    """What a report says where a central test set is the reason that no client was compared with training alone."""


def outlines() -> dict[str, Outline]:
    packages = {it.name: it.module.rpartition(".")[0] for it in built_in_tasks()}
    return {name: import_module(f"{package}.outline").OUTLINES[name] for name, package in packages.items()}
