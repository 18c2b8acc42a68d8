"""Reads and writes single objects by presigned URL. It follows no redirect, and overwrites nothing.

Its holders have no credentials and no S3 library: a client or a fold can reach exactly the objects that it was given.
"""

import errno
import os
import shutil
import ssl
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urlsplit

from apodotiko import limits
from apodotiko.errors import InputError, MissingObjectError, StoreError
from apodotiko.transport.download import BLOCK_BYTES, Download, RemoteObject
from apodotiko.transport.parts import whole_url
from apodotiko.transport.requesting import Response, send
from apodotiko.transport.retries import PassingError, Target, Url, current, name_in, patiently, refusal
from apodotiko.transport.tensors import CHECKSUM_KEY
from apodotiko.transport.upload import Upload


class Transfer:
    def __init__(self, ca: str | None = None, files: bool = False, patience_seconds: float = 90) -> None:
        """`files` allows file: URLs. Only a local runner's own workers get that."""
        self._ca, self._files, self._patience_seconds = ca, files, patience_seconds

    def open(self, url: Url) -> Download:
        if path := self.path(url):
            return _opened_file(path)

        def attempt(now: str) -> Download:
            response = self._request("GET", now, {})
            if response.status != 200 or response.length is None:
                raise refusal(now, response)
            remote = RemoteObject(self._request, url, self._patience_seconds, response)
            return Download(response, remote.size, remote)

        return patiently(url, attempt, self._patience_seconds)

    def read(self, url: Url, most_bytes: int) -> bytes:
        with self.fetched(url, most_bytes) as path:
            return path.read_bytes()

    @contextmanager
    def fetched(self, url: Url, most_bytes: int = limits.OBJECT_BYTES) -> Iterator[Path]:
        """The object as a file, for as long as the block lasts."""
        if path := self.path(url):
            self.open(url).close()
            yield path
            return
        with tempfile.NamedTemporaryFile() as file:
            self.save(url, file.file, most_bytes)
            yield Path(file.name)

    def save(self, url: Url, file: IO[bytes], most_bytes: int = limits.OBJECT_BYTES) -> None:
        """Into an empty file that has a name. An object that does not match its checksum gets a second try."""
        name, path = name_in(current(url)), Path(file.name)
        for _ in range(2):
            with closing(self.open(url)) as download:
                if download.size > most_bytes:
                    raise InputError(f"{name} is {download.size} bytes; the most is {most_bytes}")
                file.truncate(0)
                if download.size > (free := shutil.disk_usage(path.parent).free):
                    raise InputError(f"{name} is {download.size >> 20} MiB, and {path.parent} has {free >> 20} free")
                download.save(file.fileno())
            if download.size <= limits.LARGE_BYTES or not _is_damaged(path):
                return
        raise StoreError(f"{name} is damaged: it does not match its checksum")

    def create(self, target: Target, write: Callable[[IO[bytes]], object]) -> bool:
        """Stores what `write` writes. False if the object exists, if only from a try whose answer was lost."""
        path = self.path(target)
        try:
            if path:
                return create_file(path, write)
            with tempfile.TemporaryFile() as file:
                write(file)
                file.flush()
                return self.upload(target, file)
        except OSError as error:
            raise StoreError(f"cannot write {path or 'a temporary file'}: {error.strerror}") from None

    def upload(self, target: Target, file: IO[bytes]) -> bool:
        """As `create`, for a file that is already written, to a store that is not a folder."""
        if self.path(target):
            raise InputError("a file: URL is not allowed here")
        return Upload(self._request, target, self._patience_seconds, file.fileno()).run()

    def path(self, target: Target) -> Path | None:
        """Of a file: URL."""
        parts = urlsplit(whole_url(current(target)))
        if parts.scheme == "file" and self._files:
            return Path(unquote(parts.path))
        if parts.scheme not in ("http", "https"):
            raise InputError(f"a URL of the scheme {parts.scheme[:20]!r} is not allowed here")
        return None

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        """Loading the system's certificates takes as long as a small fold, so plain HTTP does not pay for it."""
        return tls_context(self._ca)

    def _request(self, method: str, url: str, headers: dict[str, str], body: Iterable[bytes] = ()) -> Response:
        self.path(url)  # A renewed URL may have another scheme.
        try:
            return send(method, url, headers, body, lambda: self._tls)
        except OSError as error:
            kind = StoreError if isinstance(error, ssl.SSLCertVerificationError) else PassingError
            raise kind(f"the store at {urlsplit(url).netloc} cannot be reached: {error}") from None


def _opened_file(path: Path) -> Download:
    try:
        file = path.open("rb", buffering=0)
    except FileNotFoundError:
        raise MissingObjectError(f"{path} does not exist") from None
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None
    return Download(file, os.fstat(file.fileno()).st_size)


def _is_damaged(path: Path) -> bool:
    """A file that Apodotiko did not write has no checksum. Whoever reads it will say if it is no good."""
    with closing(_opened_file(path)) as file, suppress(InputError):
        header = file.header()
        left, block = header.data_bytes if CHECKSUM_KEY in header.metadata else 0, bytearray(BLOCK_BYTES)
        while left:
            left -= file.readinto(block)
        return file.is_damaged
    return False


def tls_context(ca: str | None) -> ssl.SSLContext:
    """Trusts the system's authorities, and `ca` besides."""
    context = ssl.create_default_context()
    if ca:
        try:
            context.load_verify_locations(cadata=ca)
        except (ssl.SSLError, TypeError):
            raise InputError("ca.crt is not a certificate in PEM format") from None
    return context


def create_file(path: Path, write: Callable[[IO[bytes]], object], replace: bool = False) -> bool:
    """After a crash or a full disk, `path` is either whole or as it was. Once this returns, it outlasts a power cut."""
    make_folder(path.parent)
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if is_written := replace or not path.exists():
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)  # Also for a file that was there: its writer may have died before this step.
    return is_written


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """A new or renamed file outlasts a power cut only once its folder is on the disk too."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # A network share may not sync folders, and a drop box may not be opened.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


def copy_file(source: Path, target: Path) -> None:
    with source.open("rb") as original:
        create_file(target, lambda file: shutil.copyfileobj(original, file), replace=True)
