"""The files that a site keeps."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from apodotiko.errors import InputError


class SiteFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.policy, self.ledger, self.audit = path / "policy.yaml", path / "ledger.jsonl", path / "audit.jsonl"
        self.errors, self.results, self.work = path / "errors.log", path / "results", path / "work"
        self.states, self.frozen, self.surveys = path / "states", path / "frozen", path / "surveys.json"
        self.approvals, self.requests = path / "approvals.jsonl", path / "requests"

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    def make_private(self) -> None:
        """Also each part that derives from the data, since the folder may be a volume that belongs to another user."""
        for folder in (self.work, self.states, self.results):
            folder.mkdir(mode=0o700, exist_ok=True)
        for path in (self.path, self.audit, self.states, self.results, *self.path.glob(f"{self.errors.name}*")):
            found = path.stat()
            is_shared = found.st_mode & stat.S_ISVTX  # As /tmp is.
            if found.st_mode & 0o077 and found.st_uid == os.getuid() and not is_shared:
                path.chmod(found.st_mode & 0o700)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Two agents on one folder would each spend the whole budget."""
        try:
            lock = FileLock(self.path / "agent.lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"{self.path}: another agent is using this folder; stop it first") from None
        with lock:
            yield
