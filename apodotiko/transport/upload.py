"""Writes an object once: whole, or in parts of which only the one that broke is sent again.

A store may refuse an upload before reading it, which a proxy turns into a broken connection or a 502. Asking first with
`Expect: 100-continue` avoids that, but costs a round trip, or a second where it is ignored. So only retries ask first.
"""

import base64
import hashlib
import html
import http.client
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import chain, repeat

from apodotiko import limits
from apodotiko.errors import InputError, MissingObjectError, StoreError
from apodotiko.transport.download import BLOCK_BYTES, CONNECTIONS, Send
from apodotiko.transport.parts import Destination, UploadInParts, part_bytes, whole_url
from apodotiko.transport.retries import LostPartsError, PassingError, Target, current, name_in, patiently, refusal

_ONLY_IF_NEW = {"If-None-Match": "*"}
_EXISTS = (304, 412)


class Upload:
    def __init__(self, send: Send, target: Target, patience_seconds: float, descriptor: int) -> None:
        self._send, self._target, self._descriptor, self._size = send, target, descriptor, os.fstat(descriptor).st_size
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
        asks_first = chain([False], repeat(True))
        return bool(self._patiently(lambda it: self._whole(whole_url(it), next(asks_first))))

    def _whole(self, url: str, asks_first: bool) -> bool:
        headers = _ONLY_IF_NEW | {"Content-Length": str(self._size), "Content-Type": "application/octet-stream"}
        headers |= {"Expect": "100-continue"} if asks_first and self._size else {}
        with self._send("PUT", url, headers, self._blocks(0, self._size)) as response:
            if response.status == 417 and asks_first:  # An old proxy refuses the question itself.
                return self._whole(url, asks_first=False)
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
                        etags[number] = self._part(number, length, False, current(self._target))
                    except StoreError:
                        return

        with ThreadPoolExecutor(CONNECTIONS) as threads:
            list(threads.map(send_until_a_fault, range(CONNECTIONS)))
        for number in (number for number, etag in enumerate(etags) if not etag):
            asks_first = chain([False], repeat(True))
            etags[number] = self._patiently(lambda it: self._part(number, length, next(asks_first), it))  # noqa: B023
        return bool(self._patiently(partial(self._complete, etags)))

    def _part(self, number: int, length: int, asks_first: bool, link: Destination) -> str:
        upload = _in_parts(link)
        url, start, digest = upload.url(upload.parts[number]), number * length, hashlib.md5(usedforsecurity=False)
        end = min(start + length, self._size)
        for block in self._blocks(start, end):
            digest.update(block)
        headers = {"Content-Length": str(end - start), "Content-MD5": base64.b64encode(digest.digest()).decode()}
        headers |= {"Expect": "100-continue"} if asks_first else {}
        with self._send("PUT", url, headers, self._blocks(start, end)) as response:
            if response.status == 417 and asks_first:
                return self._part(number, length, False, link)
            if response.status != 200 or not (etag := response.getheader("ETag")):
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
        with self._send("POST", url, headers, [body]) as response:
            if response.status in _EXISTS:
                return False
            if response.status != 200:
                raise refusal(url, response)
            # S3 answers 200 before it has joined the parts, and tells of a failure only in the body.
            with suppress(OSError, http.client.HTTPException):
                if b"<CompleteMultipartUploadResult" in response.read(2**16):
                    return True
        raise PassingError(f"the store did not join the parts of {name_in(url)}")

    def _exists(self, link: Destination) -> bool:
        """A store that may not list its bucket says 403 for 404. Either way, the upload itself will tell."""
        upload = _in_parts(link)
        url = upload.url(upload.exists)
        with self._send("HEAD", url, {}) as response:
            if response.status >= 500:
                raise refusal(url, response)
            return response.status == 200

    def _blocks(self, start: int, end: int) -> Iterator[bytes]:
        return (os.pread(self._descriptor, min(BLOCK_BYTES, end - at), at) for at in range(start, end, BLOCK_BYTES))


def _in_parts(renewed: Destination) -> UploadInParts:
    if isinstance(renewed, str):
        raise StoreError(f"the renewed URL of {name_in(renewed)} is not for an upload in parts")
    return renewed
