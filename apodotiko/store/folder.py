"""A store in a folder, for one process at a time."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from apodotiko.errors import ConflictError, MissingObjectError, StoreError
from apodotiko.transport.transfer import copy_file, create_file


class FolderStore:
    ca: str | None = None
    takes_parts = False

    def __init__(self, root: Path) -> None:
        self._root = root.resolve()

    def probe(self) -> None:
        self.write("probe", b"")
        self.delete(["probe"])

    def read(self, key: str) -> tuple[bytes, str]:
        with self._translated("read", key):
            content = (self._root / key).read_bytes()
        return content, _version(content)

    def write(self, key: str, content: bytes) -> None:
        with self._translated("write", key):
            create_file(self._root / key, lambda file: file.write(content), replace=True)

    def replace(self, key: str, content: bytes, version: str | None) -> str:
        # Not atomic between processes: whoever opens a run's folder holds its lock.
        if (self.read(key)[1] if (self._root / key).exists() else None) != version:
            raise ConflictError(f"{self._root / key} was changed by someone else")
        self.write(key, content)
        return _version(content)

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with self._translated("delete", key):
                (self._root / key).unlink(missing_ok=True)

    def keys(self, prefix: str = "") -> list[str]:
        files = (path for path in (self._root / prefix).rglob("*") if path.is_file())
        return sorted(path.relative_to(self._root).as_posix() for path in files)

    def written_at(self, key: str) -> datetime:
        return datetime.fromtimestamp((self._root / key).stat().st_mtime, UTC)

    def download(self, key: str, path: Path) -> None:
        with self._translated("copy", key):
            copy_file(self._root / key, path)

    def location(self, key: str = "") -> str:
        return (self._root / key).as_uri()

    read_url = create_url = location

    def with_url_seconds(self, seconds: int) -> "FolderStore":
        return self

    def create_url_in_parts(self, key: str, marker: str, parts: int) -> str:
        return self.location(key)

    @contextmanager
    def _translated(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise MissingObjectError(f"{self._root / key} does not exist") from None
        except OSError as error:
            raise StoreError(f"cannot {verb} {self._root / key}: {error.strerror}", "DiskFault") from None


def _version(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
