"""The helper's key and its spent seeds. They share one file, so that the key cannot outlive the record of its use."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from apodotiko.errors import InputError, StoreError
from apodotiko.transport.versions import FORMAT_VERSION, check_version

FILE = "helper.db"
_LOCK_SECONDS = 30


class Vault:
    """Any number of threads and processes may share one. A seed is kept only as its hash."""

    def __init__(self, folder: Path) -> None:
        """Makes the key if the folder has none."""
        self._path = folder / FILE
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self._path.exists():
                self._path.touch(mode=0o600)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold the helper's key: {error.strerror}") from None
        with self._transaction() as db:
            if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                db.execute("CREATE TABLE key (private BLOB NOT NULL)")
                db.execute("CREATE TABLE spent (seed BLOB PRIMARY KEY, in_group BLOB NOT NULL) WITHOUT ROWID")
                db.execute("INSERT INTO key VALUES (?)", (X25519PrivateKey.generate().private_bytes_raw(),))
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            check_version(db.execute("PRAGMA user_version").fetchone()[0], str(self._path))
            self.key = X25519PrivateKey.from_private_bytes(_key_in(db))

    def has_answered(self, seeds: list[bytes]) -> bool:
        """Whether exactly these seeds were spent together."""
        hashes, group = _hashes(seeds)
        with self._spent_seeds() as db:
            return bool(hashes) and _group_of(db, hashes[0]) == group

    def spend(self, seeds: list[bytes]) -> list[int]:
        """All or none, and on the disk when this returns. Gives the positions of those that another group has spent."""
        hashes, group = _hashes(seeds)
        with self._spent_seeds() as db:
            taken = [at for at, it in enumerate(hashes) if _group_of(db, it) not in (None, group)]
            if not taken:
                db.executemany("INSERT OR IGNORE INTO spent VALUES (?, ?)", [(it, group) for it in hashes])
        return taken

    @contextmanager
    def _spent_seeds(self) -> Iterator[sqlite3.Connection]:
        """A file that was made anew knows nothing of what the key in memory has spent."""
        with self._transaction() as db:
            if _key_in(db) != self.key.private_bytes_raw():
                raise StoreError(f"{self._path}: holds another key than when this helper started; restart it")
            yield db

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            # mode=rw, or a file that was removed would come back empty.
            uri = f"{self._path.absolute().as_uri()}?mode=rw"
            with closing(sqlite3.connect(uri, _LOCK_SECONDS, isolation_level=None, uri=True)) as db:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("BEGIN IMMEDIATE")
                yield db
                db.execute("COMMIT")
        except sqlite3.Error as error:
            raise StoreError(f"{self._path}: {error}") from None


def _key_in(db: sqlite3.Connection) -> bytes:
    return bytes(db.execute("SELECT private FROM key").fetchone()[0])


def _hashes(seeds: list[bytes]) -> tuple[list[bytes], bytes]:
    hashes = [hashlib.sha256(seed).digest() for seed in seeds]
    return hashes, hashlib.sha256(b"".join(sorted(hashes))).digest()


def _group_of(db: sqlite3.Connection, seed_hash: bytes) -> bytes | None:
    row = db.execute("SELECT in_group FROM spent WHERE seed = ?", (seed_hash,)).fetchone()
    return row[0] if row else None
