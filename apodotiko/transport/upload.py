"""Writes an object once: whole, or in parts of which only the one that broke is sent again.

A store may refuse an upload before reading it, which a proxy turns into a broken connection or a 502. Asking first with
`Expect: 100-continue` avoids that, but costs a round trip, or a second where it is ignored. So only retries ask first.
"""

import base64
import hashlib
import html
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain, repeat
from typing import TypeVar

from apodotiko import limits
from apodotiko.errors import InputError, MissingObjectError, StoreError
from apodotiko.transport.download import BLOCK_BYTES, CONNECTIONS, Send
from apodotiko.transport.parts import Destination, UploadInParts, part_bytes, whole_url
from apodotiko.transport.requesting import Response
from apodotiko.transport.retries import LostPartsError, PassingError, Target, current, name_in, patiently, refusal

T = TypeVar("T")
_ONLY_IF_NEW = {"If-None-Match": "*"}
_EXISTS = (304, 412)


class Upload:
    def __init__(self, send: Send, target: Target, patience_seconds: float, descriptor: int) -> None:
        self._send, self._target, self._descriptor, self._size = send, target, descriptor, os.fstat(descriptor).st_size
        self._patience_seconds = patience_seconds
        self._patiently = partial(patiently, target, patience_seconds=patience_seconds)

    def run(self) -> bool:
        """False if the object exists, if only from a try whose answer was lost."""
        if isinstance(upload := current(self._target), UploadInParts):
            if self._patiently(self._exists):
                return False
            try:
                with suppress(LostPartsError):
                    return self._in_parts(len(upload.parts))
                return self._in_parts(len(upload.parts))
            except MissingObjectError:  # The upload is over: completed by another try, or given up by the store.
                if self._patiently(self._exists):
                    return False
                if self._size > limits.UPLOAD_BYTES:
                    raise StoreError(f"the store has given up the upload of {name_in(upload.stem)}") from None
        if self._size > limits.UPLOAD_BYTES:
            raise InputError(
                f"the object is {self._size >> 20} MiB, but its link is not for parts, and holds at most 5 GiB"
            )
        return self._asking_after_a_fault(self._whole)

    def _asking_after_a_fault(self, attempt: Callable[[Destination, bool], T]) -> T:
        asks_first = chain([False], repeat(True))
        return patiently(self._target, lambda link: attempt(link, next(asks_first)), self._patience_seconds)

    def _put(self, url: str, start: int, end: int, headers: dict[str, str], asks_first: bool) -> Response:
        headers = headers | {"Content-Length": str(end - start)}
        if asks_first and end > start:
            response = self._send("PUT", url, headers | {"Expect": "100-continue"}, self._blocks(start, end))
            if response.status != 417:  # An old proxy refuses the question itself.
                return response
            response.close()
        return self._send("PUT", url, headers, self._blocks(start, end))

    def _whole(self, link: Destination, asks_first: bool) -> bool:
        url, headers = whole_url(link), _ONLY_IF_NEW | {"Content-Type": "application/octet-stream"}
        with closing(self._put(url, 0, self._size, headers, asks_first)) as response:
            if response.status not in (200, 201, 204, *_EXISTS):
                raise refusal(url, response)
            return response.status < 300

    def _in_parts(self, most: int) -> bool:
        """Each break loses what every connection had under way. So a connection that breaks is not replaced."""
        length = part_bytes(self._size, most)
        etags = [""] * len(range(0, self._size, length))
        waiting = deque(range(len(etags)))

        def send_until_a_fault(_: int) -> None:
            with suppress(IndexError):
                while True:
                    number = waiting.popleft()
                    try:
                        etags[number] = self._part(number, length, current(self._target), asks_first=False)
                    except StoreError:
                        return

        with ThreadPoolExecutor(CONNECTIONS) as threads:
            list(threads.map(send_until_a_fault, range(CONNECTIONS)))
        for number in (number for number, etag in enumerate(etags) if not etag):
            etags[number] = self._asking_after_a_fault(partial(self._part, number, length))
        return bool(self._patiently(partial(self._complete, etags)))

    def _part(self, number: int, length: int, link: Destination, asks_first: bool) -> str:
        upload = _in_parts(link)
        url, start, digest = upload.url(upload.parts[number]), number * length, hashlib.md5(usedforsecurity=False)
        end = min(start + length, self._size)
        for block in self._blocks(start, end):
            digest.update(block)
        headers = {"Content-MD5": base64.b64encode(digest.digest()).decode()}
        with closing(self._put(url, start, end, headers, asks_first)) as response:
            if response.status != 200 or not (etag := response.headers.get("ETag")):
                raise refusal(url, response)
            return etag

    def _complete(self, etags: list[str], link: Destination) -> bool:
        upload = _in_parts(link)
        url = upload.url(upload.complete)
        parts = (
            f"<Part><PartNumber>{number}</PartNumber><ETag>{html.escape(etag, quote=False)}</ETag></Part>"
            for number, etag in enumerate(etags, 1)
        )
        body = f"<CompleteMultipartUpload>{''.join(parts)}</CompleteMultipartUpload>".encode()
        headers = _ONLY_IF_NEW | {"Content-Length": str(len(body)), "Content-Type": "application/xml"}
        with closing(self._send("POST", url, headers, [body])) as response:
            if response.status in _EXISTS:
                return False
            if response.status != 200:
                raise refusal(url, response)
            # S3 answers 200 before it has joined the parts, and tells of a failure only in the body.
            if "<CompleteMultipartUploadResult" in response.text(2**16):
                return True
        raise PassingError(f"the store did not join the parts of {name_in(url)}")

    def _exists(self, link: Destination) -> bool:
        """A store that may not list its bucket says 403 for 404. Either way, the upload itself will tell."""
        upload = _in_parts(link)
        url = upload.url(upload.exists)
        with closing(self._send("HEAD", url, {})) as response:
            if response.status >= 500:
                raise refusal(url, response)
            return response.status == 200

    def _blocks(self, start: int, end: int) -> Iterator[bytes]:
        return (os.pread(self._descriptor, min(BLOCK_BYTES, end - at), at) for at in range(start, end, BLOCK_BYTES))


def _in_parts(renewed: Destination) -> UploadInParts:
    if isinstance(renewed, str):
        raise StoreError(f"the renewed URL of {name_in(renewed)} is not for an upload in parts")
    return renewed
