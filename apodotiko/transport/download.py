"""A download that goes on where it broke, by asking for the range that it still lacks.

The reader sees one unbroken stream, so a fold can read many large updates side by side without a disk. Each range must
come with the first answer's ETag and size, so that two versions of an object are never joined.
"""

import os
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise
from typing import Any

from apodotiko import limits
from apodotiko.errors import StoreError
from apodotiko.transport.requesting import Response
from apodotiko.transport.retries import PassingError, Url, current, name_in, patiently, refusal
from apodotiko.transport.tensors import CHECKSUM_KEY, Header, read_header

Send = Callable[..., Response]
"""Takes a method, a URL, headers and perhaps a body."""
BLOCK_BYTES = 2**20
CONNECTIONS = 4


class RemoteObject:
    def __init__(self, send: Send, url: Url, patience_seconds: float, first: Response) -> None:
        """`first` is the answer to a GET of all of it."""
        self._send, self.url, self.patience_seconds = send, url, patience_seconds
        self.size, self._etag = first.length or 0, first.headers.get("ETag")
        self.has_ranges = first.headers.get("Accept-Ranges") == "bytes"

    def open(self, url: str, start: int, end: int) -> Response:
        response = self._send("GET", url, {"Range": f"bytes={start}-{end - 1}"})
        if response.status not in (200, 206):
            raise refusal(url, response)
        is_whole = response.status == 200 and response.length == self.size
        is_range = response.headers.get("Content-Range") == f"bytes {start}-{end - 1}/{self.size}"
        if not (is_whole or is_range) or response.headers.get("ETag") != self._etag:
            response.close()
            raise StoreError(f"{name_in(url)} changed while it was being read")
        skipped = memoryview(bytearray(BLOCK_BYTES if is_whole else 0))
        while is_whole and start:  # The server knows no ranges.
            start -= _read_some(response, skipped[:start])
        return response


class Download:
    """The bytes from `start` to `end` of a file or a remote object. A remote one's `stream` may be None."""

    def __init__(self, stream: Any, end: int, remote: RemoteObject | None = None, start: int = 0) -> None:
        self._stream, self.size, self.remote, self._position = stream, end, remote, start
        self._expected_checksum: str | None = None
        self._checksum = 0

    def header(self) -> Header:
        """Reads a tensor file up to its data, and from there on checks that against the header's checksum."""
        header = read_header(self, self.size)
        self._expected_checksum = header.metadata.get(CHECKSUM_KEY)
        return header

    @property
    def is_damaged(self) -> bool:
        """Known only once all of it was read."""
        return self._position == self.size and self._expected_checksum not in (None, f"{self._checksum:08x}")

    def readinto(self, buffer: Any) -> int:
        try:
            count = _read_some(self._stream, buffer) if self._stream else self._go_on(buffer)
        except PassingError:
            if self.remote is None or self._stream is None:
                raise
            count = self._go_on(buffer)
        self._position += count
        if self._expected_checksum:
            self._checksum = zlib.crc32(memoryview(buffer).cast("B")[:count], self._checksum)
        return count

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    def save(self, descriptor: int) -> None:
        """Writes all of it to a file, and a large one over several connections at once."""
        remote = self.remote
        if remote is None or not remote.has_ranges or self.size <= limits.LARGE_BYTES:
            self._copy(descriptor, self.size, threading.Event())
            return
        edges, failed = [self.size * it // CONNECTIONS for it in range(CONNECTIONS + 1)], threading.Event()
        others = [Download(None, end, remote, start) for start, end in pairwise(edges[1:])]
        with ThreadPoolExecutor(CONNECTIONS) as threads:
            list(threads.map(lambda it, end: it._copy(descriptor, end, failed), [self, *others], edges[1:]))

    def _copy(self, descriptor: int, end: int, failed: threading.Event) -> None:
        block = memoryview(bytearray(min(end, BLOCK_BYTES)))
        try:
            with closing(self):
                while (at := self._position) < end and not failed.is_set():
                    if self.remote and at % limits.LARGE_BYTES < BLOCK_BYTES:
                        current(self.remote.url)  # Which raises if the work was cancelled.
                    left = block[: self.readinto(block[: end - at])]
                    while left:
                        left = left[os.pwrite(descriptor, left, self._position - len(left)) :]
        except BaseException:
            failed.set()
            raise

    def _go_on(self, buffer: Any) -> int:
        """Every byte that arrives renews the patience."""
        remote = self.remote
        assert remote

        def attempt(url: str) -> int:
            self.close()
            self._stream = None
            stream = remote.open(url, self._position, self.size)
            try:
                count = _read_some(stream, buffer)
            except PassingError:
                stream.close()
                raise
            self._stream = stream
            return count

        return patiently(remote.url, attempt, remote.patience_seconds)


def _read_some(stream: Any, buffer: Any) -> int:
    try:
        count: int = stream.readinto(buffer)
    except OSError as error:
        raise PassingError(f"a download from the store broke off: {error}") from None
    if not count:
        raise PassingError("a download from the store broke off")
    return count
