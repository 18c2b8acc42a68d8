"""How to run on this machine, as opposed to what to train."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.plugins import require_module, require_task
from apodotiko.resources.loader import Plan

Say = Callable[[str], None]


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def data_folder(given: Path | str | None) -> Path:
    if given and not Path(given).is_dir():
        raise InputError(f"--data-dir: {given} is not a folder")
    return Path(given or "data")


@dataclass(frozen=True)
class RunOptions:
    out: Path
    data_dir: Path
    workers: int | None = None
    say: Say = to_stderr
    csv: bool = False
    tensorboard: bool = False
    pickled_task: bytes | None = None
    """A task object from the caller's own script, in place of an installed task."""

    def require_parts(self, plan: Plan) -> None:
        """Refuses at once what would otherwise fail after the start."""
        require_module("torch")
        if self.pickled_task is None:
            require_task(plan.training.spec.task.name)
        if plan.training.spec.privacy:
            require_module("dp_accounting")
        if self.tensorboard:
            require_module("tensorboardX")
