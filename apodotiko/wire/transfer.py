"""Reads and writes single objects by presigned URL. It follows no redirect, and overwrites nothing."""

import http.client
import os
import shutil
import ssl
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import urlsplit

from apodotiko import limits
from apodotiko.errors import InputError, MissingObjectError, StoreError

T = TypeVar("T")
_SILENCE_SECONDS = 60
_BLOCK_BYTES = 2**20


class _PassingError(StoreError):
    """Worth another try."""


class Download:
    def __init__(self, stream: Any, size: int) -> None:
        self._stream, self.size = stream, size

    def readinto(self, buffer: Any) -> int:
        try:
            count: int = self._stream.readinto(buffer)
        except (OSError, http.client.HTTPException) as error:
            raise _PassingError(f"a download from the store broke off: {error}") from None
        if not count:
            raise _PassingError("a download from the store broke off")
        return count

    def close(self) -> None:
        self._stream.close()

    def copy_to(self, file: IO[bytes]) -> None:
        block, left = memoryview(bytearray(min(self.size, _BLOCK_BYTES))), self.size
        while left:
            count = self.readinto(block[:left])
            file.write(block[:count])
            left -= count


class Transfer:
    def __init__(self, ca: str | None = None, files: bool = False, patience_seconds: float = 90) -> None:
        """`files` allows file: URLs. Only a local runner's own workers get that."""
        self._ca, self._files, self._patience_seconds = ca, files, patience_seconds

    def open(self, url: str) -> Download:
        return self._patiently(lambda: self._open(url))

    def read(self, url: str, most_bytes: int) -> bytes:
        with self.fetched(url, most_bytes) as path:
            return path.read_bytes()

    @contextmanager
    def fetched(self, url: str, most_bytes: int = limits.OBJECT_BYTES) -> Iterator[Path]:
        """The object as a file, for as long as the block lasts."""
        if path := self._path(url):
            self._open(url).close()
            yield path
            return
        with tempfile.NamedTemporaryFile() as file:

            def attempt() -> None:
                download = self._open(url)
                try:
                    if download.size > most_bytes:
                        raise InputError(f"{_name(url)} is {download.size} bytes; the most is {most_bytes}")
                    file.seek(0)
                    download.copy_to(file.file)
                    file.truncate()
                    file.flush()
                finally:
                    download.close()

            self._patiently(attempt)
            yield Path(file.name)

    def create(self, url: Callable[[], str], write: Callable[[IO[bytes]], object]) -> bool:
        """Stores what `write` writes; false if the object exists. `url` is asked late, since URLs expire."""
        path = self._path(url())
        try:
            if path:
                return create_file(path, write)
            with tempfile.TemporaryFile() as file:
                write(file)
                size = file.tell()
                if size > limits.OBJECT_BYTES:
                    raise InputError(f"the model is {size >> 20} MiB, and one upload holds at most 5 GiB")
                return self._patiently(lambda: self._put(url(), file, size))
        except OSError as error:
            raise StoreError(f"cannot write {path or 'a temporary file'}: {error.strerror}") from None

    def _path(self, url: str) -> Path | None:
        parts = urlsplit(url)
        if parts.scheme == "file" and self._files:
            return Path(urllib.request.url2pathname(parts.path))
        if parts.scheme not in ("http", "https"):
            raise InputError(f"a URL of the scheme {parts.scheme[:20]!r} is not allowed here")
        return None

    def _open(self, url: str) -> Download:
        if path := self._path(url):
            try:
                file = path.open("rb", buffering=0)
            except FileNotFoundError:
                raise MissingObjectError(f"{path} does not exist") from None
            except OSError as error:
                raise StoreError(f"cannot read {path}: {error.strerror}") from None
            return Download(file, os.fstat(file.fileno()).st_size)
        response = self._request(urllib.request.Request(url))
        if response.status != 200 or response.length is None:
            raise _refusal(url, response)
        return Download(response, response.length)

    def _put(self, url: str, file: IO[bytes], size: int) -> bool:
        file.seek(0)
        headers = {"If-None-Match": "*", "Content-Length": str(size), "Content-Type": "application/octet-stream"}
        blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
        with self._request(urllib.request.Request(url, blocks, headers, method="PUT")) as response:
            if response.status not in (200, 201, 204, 304, 412):
                raise _refusal(url, response)
            return bool(response.status < 300)

    @cached_property
    def _opener(self) -> urllib.request.OpenerDirector:
        opener = urllib.request.OpenerDirector()
        for handler in (urllib.request.ProxyHandler(), urllib.request.HTTPHandler(), _LazyTls(self._ca)):
            opener.add_handler(handler)
        return opener

    def _request(self, request: urllib.request.Request) -> Any:
        try:
            return self._opener.open(request, timeout=_SILENCE_SECONDS)
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            kind = StoreError if isinstance(cause, ssl.SSLCertVerificationError) else _PassingError
            raise kind(f"the store at {urlsplit(request.full_url).netloc} cannot be reached: {cause}") from None

    def _patiently(self, attempt: Callable[[], T]) -> T:
        give_up_at, pause = time.monotonic() + self._patience_seconds, 0.1
        while True:
            try:
                return attempt()
            except _PassingError:
                if time.monotonic() + pause > give_up_at:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 5)


class _LazyTls(urllib.request.AbstractHTTPHandler):
    """Loading the system's certificates takes as long as a small fold, so plain HTTP does not pay for it."""

    def __init__(self, ca: str | None) -> None:
        super().__init__()
        self._ca = ca

    @cached_property
    def _context(self) -> ssl.SSLContext:
        return tls_context(self._ca)

    def https_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        return self.do_open(http.client.HTTPSConnection, request, context=self._context)

    https_request = urllib.request.AbstractHTTPHandler.do_request_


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
    """After a crash or a full disk, `path` is either whole or as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if not replace and path.exists():
            return False
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return True


def copy_file(source: Path, target: Path) -> None:
    with source.open("rb") as original:
        create_file(target, lambda file: shutil.copyfileobj(original, file), replace=True)


def _name(url: str) -> str:
    return urlsplit(url).path.rpartition("/")[2]


def _refusal(url: str, response: Any) -> StoreError:
    response.close()
    host, status = urlsplit(url).netloc, response.status
    if status == 404:
        return MissingObjectError(f"the store at {host} has no {_name(url)}")
    if status in (408, 409, 429) or status >= 500:
        return _PassingError(f"the store at {host} answered {status}")
    hints = {200: "with no length", 403: "(the URL has expired, or was signed for another host)"}
    hint = "(a redirect, which is not followed)" if 300 <= status < 400 else hints.get(status, "")
    return StoreError(f"the store at {host} answered {status} {hint}".rstrip())
