"""Where a site keeps its local layers and its task's `client_state`. They never leave.

A request says which fit's state to go on from, so that a fit that is repeated, or whose answer was lost, counts once.
That is only a number. Each training and each set of options has its own folder, so no request reads another's state.
"""

import hashlib
import json
import logging
import re
import shutil
from pathlib import Path

from apodotiko.transport.tensors import Arrays
from apodotiko.transport.transfer import create_file
from apodotiko_client.job import Job

_log = logging.getLogger(__name__)
_KEPT_TRAININGS = 20
_KEPT_VERSIONS = 3


class States:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def earlier(self, job: Job) -> Path | None:
        if job.request.state_from is None:
            return None
        if (path := self._path(job, job.request.state_from)).exists():
            return path
        _log.warning("%s is gone, so this client's own state starts afresh", path)
        return None

    def keep(self, job: Job, state: Arrays) -> None:
        if (name := job.request.action.next_state()) is None:
            return
        path = self._path(job, name)
        create_file(path, state.write, replace=True)
        for old in _newest_first(path.parent)[_KEPT_VERSIONS:]:
            if old != self._path(job, job.request.state_from or 0):
                old.unlink()
        for old in _newest_first(self._folder)[_KEPT_TRAININGS:]:
            shutil.rmtree(old, ignore_errors=True)

    def _path(self, job: Job, fit: int) -> Path:
        identity = json.dumps([job.identity, job.request.client], sort_keys=True, default=_named)
        training = re.sub("[^a-zA-Z0-9-]", "", job.request.run_id)[:40]
        return self._folder / f"{training}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}" / f"{fit}.safetensors"


def _named(it: object) -> str:
    """A client counts by its name alone, since its index and count change with the fleet."""
    return str(it if isinstance(it, Path) else getattr(it, "name", it))


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.iterdir(), key=lambda it: it.stat().st_mtime_ns, reverse=True)
