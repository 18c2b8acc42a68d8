"""Where a site keeps its local layers and its task's `client_state`. They never leave.

A request says which fit's state to go on from, so that a fit that is repeated, or whose answer was lost, counts once.
That is only a number. Each training and each set of options has its own folder, so no request reads another's state.
"""

import hashlib
import json
import re
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

from apodotiko.actions.site_rules import DeclinedError
from apodotiko.transport.tensors import Arrays
from apodotiko.transport.transfer import create_file
from apodotiko_client.agent.encoding import Write
from apodotiko_client.causes import FailureError
from apodotiko_client.job import Job

_MOST_TRAININGS = 100
_KEPT_VERSIONS = 3


class States:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def earlier(self, job: Job) -> Path | None:
        if job.request.state_from is None:
            self._require_room(job)
            return None
        if (path := self._path(job, job.request.state_from)).exists():
            return path if path.stat().st_size else None
        raise FailureError("lostState", f"{path} is gone; put it back, or the policy's dataDir if that has changed")

    def keep(self, job: Job, state: Arrays) -> None:
        self._write(job, state.write)

    def keep_or_repeat(self, job: Job, state: Arrays | None, earlier: Path | None) -> None:
        """Without a state the earlier one takes its name, or else an empty file, which stands for the first."""
        if state:
            with suppress(OSError):  # Its size may depend on the data.
                return self.keep(job, state)
        if earlier:
            with suppress(OSError), earlier.open("rb") as original:
                return self._write(job, partial(shutil.copyfileobj, original))
        return self._write(job, lambda file: None)

    def _write(self, job: Job, write: Write) -> None:
        if (name := job.request.action.next_state()) is None:
            return
        path = self._path(job, name)
        create_file(path, write, replace=True)
        for old in _newest_first(path.parent)[_KEPT_VERSIONS:]:
            if old != self._path(job, job.request.state_from or 0):
                old.unlink()

    def _require_room(self, job: Job) -> None:
        """A state may be the only copy of this site's own model, so none is deleted to make room."""
        is_new = job.request.action.next_state() is not None and not self._path(job, 0).parent.exists()
        if is_new and len(list(self._folder.glob("*"))) >= _MOST_TRAININGS:
            cure = "its administrator must remove some from states/"
            raise DeclinedError("tasks", f"this site keeps the states of {_MOST_TRAININGS} trainings; {cure}")

    def _path(self, job: Job, fit: int) -> Path:
        identity = json.dumps([job.identity, job.request.client], sort_keys=True, default=_named)
        training = re.sub("[^a-zA-Z0-9-]", "", job.request.run_id)[:40]
        return self._folder / f"{training}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}" / f"{fit}.safetensors"


def _named(it: object) -> str:
    """A client counts by its name alone, since its index and count change with the fleet."""
    return str(it if isinstance(it, Path) else getattr(it, "name", it))


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.iterdir(), key=lambda it: it.stat().st_mtime_ns, reverse=True)
