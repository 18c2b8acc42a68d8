"""Serves a run's folder store to its sites, the way presigned URLs serve an S3 store.

A URL grants one verb on one object of one run, to one site, for a while. The site's key is part of what is signed, so
revoking a site ends its URLs too. An upload lands only while the training still waits for it, and only once.
A large one comes in parts, by the few requests of S3's multipart upload that `transport/upload.py` makes.
"""

import asyncio
import base64
import hashlib
import hmac
import os
import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import IO
from urllib.parse import urlencode

from aiohttp import web

from apodotiko import limits
from apodotiko.actions.action import Links, Request
from apodotiko.driver.journal import Journal
from apodotiko.gateway.enrolment import enrolled_key
from apodotiko.gateway.protocol import RefusedError
from apodotiko.gateway.server import Gateway
from apodotiko.transport.parts import Destination, UploadInParts, part_bytes, part_count
from apodotiko.transport.transfer import make_folder, sync_folder
from apodotiko_tools.local.gateway_folder import GatewayFolder
from apodotiko_tools.local.served_parts import ServedParts

URL_LIFETIME_SECONDS = 3600
_OBJECTS = "/objects"
_BLOCK_BYTES = 2**20
_SILENCE_SECONDS = 60


class ServedStore:
    def __init__(self, root: Path, uploads: Path, journal: Journal, folder: GatewayFolder, gateway: Gateway) -> None:
        """Uploads arrive in `uploads`, on the same disk, so that the store only ever holds whole objects."""
        self._uploads, self._parts = uploads, ServedParts(uploads)
        self._joining: dict[str, asyncio.Task[None]] = {}
        self._root, self._journal, self._folder, self._gateway = root.resolve(), journal, folder, gateway
        route = _OBJECTS + "/{key:.+}"
        self.routes = web.get(route, self._get), web.put(route, self._put), web.post(route, self._complete)

    def for_site(self, site: str, request: Request) -> Request:
        """The request with the gateway's URLs in place of this machine's paths. Those of an S3 store stay."""
        inside, links = f"{self._root.as_uri()}/", request.links

        def keys(urls: Mapping[str, Destination]) -> dict[str, str]:
            return {
                name: it.removeprefix(inside)
                for name, it in urls.items()
                if isinstance(it, str) and it.startswith(inside)
            }

        reads = links.reads | {name: self._url("GET", key, site) for name, key in keys(links.reads).items()}
        writes = links.writes | {name: self._create_url(key, site) for name, key in keys(links.writes).items()}
        return request.model_copy(update={"links": Links(reads=reads, writes=writes, ca=links.ca)})

    def _create_url(self, key: str, site: str) -> Destination:
        url, size = self._url("PUT", key, site), self._journal.state.preparing.sizes.model
        if size <= limits.LARGE_BYTES or not key.startswith(("updates/", "controls/")):
            return url
        parts = [f"{url}&partNumber={number + 1}" for number in range(part_count(size))]
        return UploadInParts.of(url, self._url("HEAD", key, site), self._url("POST", key, site), parts)

    def _url(self, method: str, key: str, site: str) -> str:
        expires = str(int(time.time()) + URL_LIFETIME_SECONDS)
        query = {"site": site, "expires": expires, "Signature": self._signature(method, key, site, expires)}
        return f"{self._folder.url}{_OBJECTS}/{key}?{urlencode(query)}"

    def _signature(self, method: str, key: str, site: str, expires: str) -> str:
        signed = [self._journal.checkpoint.run_id, method, key, site, enrolled_key(self._folder, site), expires]
        return hmac.new(self._folder.link_key, ascii(signed).encode(), "sha256").hexdigest()

    def _granted_key(self, request: web.Request) -> str:
        key, (site, expires) = request.match_info["key"], (request.query.get(it, "") for it in ("site", "expires"))
        shown = request.query.get("Signature", "").encode(errors="replace")
        is_signed = hmac.compare_digest(shown, self._signature(request.method, key, site, expires).encode())
        if not is_signed or int(expires) < time.time():
            self._gateway.listener.count_anonymous(request)
            raise RefusedError(403, "the URL has expired, or is not signed for this")
        self._gateway.listener.trust(request, site)
        return key

    async def _get(self, request: web.Request) -> web.StreamResponse:
        try:
            file = (self._root / self._granted_key(request)).open("rb")
        except FileNotFoundError:
            raise RefusedError(404, "the object does not exist") from None
        with file:
            return await _send(request, file)

    async def _put(self, request: web.Request) -> web.Response:
        key, size, number = self._granted_key(request), request.content_length, request.query.get("partNumber")
        if size is None or size > self._most_bytes(number):
            raise RefusedError(413, f"an upload needs a Content-Length of at most {self._most_bytes(number)}")
        received = self._uploads / secrets.token_hex(8)
        try:
            received.parent.mkdir(exist_ok=True)
            with received.open("wb") as file:
                md5 = await _receive(request, file, size)
            self._granted_key(request)
            if number is None:
                self._land(received, key)
            elif request.headers.get("Content-MD5") != base64.b64encode(md5).decode():
                raise RefusedError(400, "BadDigest: the part does not match its Content-MD5")
            else:
                self._require_wanted(key)
                self._parts.keep(key, int(number), md5.hex(), received)
        except (ConnectionError, TimeoutError, web.RequestPayloadError):
            raise RefusedError(408, "the upload broke off") from None
        except OSError as error:
            raise _cannot_store(error) from None
        finally:
            received.unlink(missing_ok=True)
        return web.Response(headers={"ETag": f'"{md5.hex()}"'})

    def _most_bytes(self, part_number: str | None) -> int:
        """A masked update can be larger than the model, where that has narrow buffers."""
        if part_number is None:
            return limits.UPLOAD_BYTES
        size = self._journal.state.preparing.sizes.model
        if not (part_number.isascii() and part_number.isdecimal() and len(part_number) < 4):
            raise RefusedError(400, "partNumber: is not a number")
        if not 1 <= int(part_number) <= part_count(size):
            raise RefusedError(400, f"partNumber: is not from 1 to {part_count(size)}")
        return part_bytes(max(limits.UPLOAD_BYTES, 2 * size), part_count(size))

    async def _complete(self, request: web.Request) -> web.Response:
        """The joining goes on if the connection breaks, and the next request waits for the same one."""
        key, listing = self._granted_key(request), await request.read()
        if key not in self._joining:
            self._require_wanted(key)
            self._joining[key] = asyncio.create_task(self._join(key, listing))
        await asyncio.shield(self._joining[key])
        return web.Response(text="<CompleteMultipartUploadResult/>")

    async def _join(self, key: str, listing: bytes) -> None:
        whole = None
        try:
            whole = await asyncio.to_thread(self._parts.join, key, listing)
            self._land(whole, key)
            self._parts.forget_all_but(it for it in self._journal.engine.live_keys() if not (self._root / it).exists())
        except OSError as error:
            raise _cannot_store(error) from None
        finally:
            del self._joining[key]
            if whole:
                whole.unlink(missing_ok=True)

    def _land(self, received: Path, key: str) -> None:
        self._require_wanted(key)
        make_folder((self._root / key).parent)
        received.replace(self._root / key)
        sync_folder((self._root / key).parent)

    def _require_wanted(self, key: str) -> None:
        if (self._root / key).exists():
            raise RefusedError(412, "the object exists")
        if key not in self._journal.engine.live_keys():
            raise RefusedError(410, "the training no longer waits for this object")


def _cannot_store(error: OSError) -> RefusedError:
    return RefusedError(507, f"the coordinator cannot store the object: {error.strerror}")


async def _send(request: web.Request, file: IO[bytes]) -> web.StreamResponse:
    """The file, or the range of it that is asked for.

    `web.FileResponse` logs a traceback when a reader hangs up over TLS, as every download in ranges does at its start.
    """
    stored = os.fstat(file.fileno())
    size, is_range = stored.st_size, "Range" in request.headers
    try:
        start, end, _ = request.http_range.indices(size)
    except ValueError:
        start = end = 0
    if is_range and start >= end:
        raise RefusedError(416, "Range: names no bytes of the object")
    headers = {"Accept-Ranges": "bytes", "ETag": f'"{stored.st_mtime_ns:x}-{size:x}"'}
    headers |= {"Content-Range": f"bytes {start}-{end - 1}/{size}"} if is_range else {}
    response = web.StreamResponse(status=206 if is_range else 200, headers=headers)
    response.content_length = end - start
    await response.prepare(request)
    if request.method != "HEAD":
        for at in range(start, end, _BLOCK_BYTES):
            await response.write(await asyncio.to_thread(os.pread, file.fileno(), min(_BLOCK_BYTES, end - at), at))
    return response


async def _receive(request: web.Request, file: IO[bytes], size: int) -> bytes:
    """Gives its MD5."""
    digest = hashlib.md5(usedforsecurity=False)
    while file.tell() < size:
        async with asyncio.timeout(_SILENCE_SECONDS):
            block = await request.content.read(_BLOCK_BYTES)
        if not block:
            raise ConnectionResetError
        file.write(block)
        digest.update(block)
    file.flush()
    await asyncio.to_thread(os.fsync, file.fileno())
    return digest.digest()
