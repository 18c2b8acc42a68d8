"""How to run on this machine, as opposed to what to train."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.plugins import require_module, require_task
from apodotiko.resources.loader import Plan
from apodotiko_tools.local.sources import Code

Say = Callable[[str], None]


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def data_folder(given: Path | str | None) -> Path:
    if given and not Path(given).is_dir():
        raise InputError(f"--data-dir: {given} is not a folder")
    return Path(given or "data")


@dataclass(frozen=True)
class Listen:
    """Where a run serves its gateway."""

    host: str
    port: int
    gateway_dir: Path


def listen_option(address: str | None, gateway_dir: Path | None) -> Listen | None:
    if address is None and gateway_dir is None:
        return None
    if address is None or gateway_dir is None:
        raise InputError("--listen and --gateway-dir go together, such as: --listen :8443 --gateway-dir gateway")
    parts = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([-0-9A-Za-z.]*)):)?([0-9]{1,5})", address)
    if not parts or not 0 < int(parts[3]) < 2**16:
        raise InputError(f"--listen: {address!r} is not HOST:PORT, or :PORT for every address, with a port up to 65535")
    return Listen(parts[1] or parts[2] or "", int(parts[3]), gateway_dir)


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
    task_code: Code | None = None
    """What that object is made of."""
    compared_in: Path | None = None
    """The folder of the runs that its figures stand beside, and whose workers it shares. It cannot go on over
    changed data, code or settings."""
    on_traceback: Say | None = None
    """If set, a task's exception goes here and fails only its invocation. Otherwise it ends the run."""
    listen: Listen | None = None

    @property
    def opened_files(self) -> Path:
        """Where the workers note what they open."""
        return (self.compared_in or self.out) / ".opened-files"

    def require_parts(self, plan: Plan) -> None:
        """Refuses at once what would otherwise fail after the start."""
        require_module("torch")
        if self.pickled_task is None:
            require_task(plan.training.spec.task.name)
        if plan.training.spec.privacy:
            require_module("dp_accounting")
        if self.tensorboard:
            require_module("tensorboardX")
