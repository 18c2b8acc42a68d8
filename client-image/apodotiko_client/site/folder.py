"""The files that a site keeps."""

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
        self.states, self.frozen, self.signing_key = path / "states", path / "frozen", path / "signing-key.json"

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Two agents on one folder would each spend the whole budget."""
        try:
            lock = FileLock(self.path / "agent.lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"{self.path}: another agent is using this folder; stop it first") from None
        with lock:
            yield
