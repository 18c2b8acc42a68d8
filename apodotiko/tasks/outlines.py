"""What the commands and a site's agent know of the built-in tasks, without importing torch.

Beside the module of a task's entry point lies `outline.py`, whose `OUTLINES` has an entry under the task's name.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.plugins import built_in_tasks
from apodotiko.resources.schema import Schema
from apodotiko.tasks.summaries import SurveySummary


class LackingColumnError(InputError):
    """A table's header lacks a column. No person's row has a say in that."""


@dataclass(frozen=True)
class Outline:
    options: type[Schema]
    """Of `spec.task.config`."""
    summary: type[SurveySummary] | None = None
    """How `describe` reads a survey, if it can."""
    disclosed: Callable[[Json, Collection[str]], Json] | None = None
    """What a site lets leave of a survey. It also gets the options that the site has chosen."""
    loopholes: tuple[tuple[str, str], ...] = ()
    """Pairs of options, of which the first could undo what a site's policy requires of the second."""
    options_hint: str = ""
    """Comment lines for under the task in a site's first policy."""
    why_not_compared: str = ""
    """What a report says where a central test set is the reason that no client was compared with training alone."""
    probing_options: tuple[str, ...] = ()
    """Options that could test for single cells, and that a site's policy must therefore fix for work on its budget."""
    keeps_split: Callable[[Json, bool], bool] | None = None
    """Whether, under an agreement, no sample changes sides when data is added, or with True when it is rewritten."""
    offered_columns: Callable[[Path], tuple[list[str], str | None]] | None = None
    """For a new site's policy: the columns of a folder's tables without the identifiers, and the person, if any."""
    every_column: Callable[[Path], list[str]] | None = None
    """With the identifiers."""
    check_columns: Callable[[Path, list[str], str | None, Json], None] | None = None
    """Stops unless a folder's tables open under these options, and have these columns and this person."""
    suffixes: tuple[str, ...] = ()
    """Of the files that it reads, by which a joining site finds the task for its data."""
    as_description: Callable[[Json, str | None, str | None], Json | None] | None = None
    """From a config, a column of groups and one of times: the config that describes those. None for plain surveys."""
    for_a_trial: Callable[[Json], Json] = dict
    """A config whose training ends soon, where spec.stop cannot end it."""
    quoting_options: tuple[str, ...] = ()
    """Options that can quote cells, and so are not sent to MLflow."""


@cache
def outlines() -> dict[str, Outline]:
    if not (packages := {it.name: it.module.rpartition(".")[0] for it in built_in_tasks()}):
        raise InputError("the tasks' rules for a site are not installed; install Apodotiko again")
    return {name: import_module(f"{package}.outline").OUTLINES[name] for name, package in packages.items()}
