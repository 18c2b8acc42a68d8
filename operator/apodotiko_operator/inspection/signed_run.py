"""Reads one run of the platform's store, by URLs that the operator signs."""

import asyncio
import hashlib
import tempfile
import time
from collections.abc import Coroutine
from functools import partial
from pathlib import Path
from threading import Lock
from typing import IO, Any, TypeVar
from urllib.parse import urlsplit

import aiohttp

from apodotiko.errors import MissingObjectError, StoreError
from apodotiko.transport.download import BLOCK_BYTES
from apodotiko.transport.transfer import Transfer, create_file
from apodotiko_operator.desk.messages import SignUrls
from apodotiko_operator.inspection.asking import ask
from apodotiko_operator.inspection.installation import Installation
from apodotiko_operator.kube import Kube

T = TypeVar("T")
_PATIENCE_SECONDS = 10
_WHILE_IT_FLOWS = aiohttp.ClientTimeout(sock_connect=10, sock_read=60)


class SignedRun:
    """The reading half of a Store. It is made on the event loop, and its calls block another thread."""

    def __init__(self, kube: Kube, installation: Installation, namespace: str, url: str, endpoint: str | None) -> None:
        self._kube, self._installation, self._namespace = kube, installation, namespace
        self._url, self._loop = url.rstrip("/"), asyncio.get_running_loop()
        self._is_proxied = installation.has_trial_store and not (endpoint or installation.store.public_endpoint)
        self._endpoint, self._asking = endpoint, Lock()
        self._ca: str | None = None
        self._signed: dict[str, tuple[str, float]] = {}
        """Each key's URL, and when to ask for a fresh one."""

    def location(self, key: str = "") -> str:
        return f"{self._url}/{key}"

    def read(self, key: str) -> tuple[bytes, str]:
        with tempfile.TemporaryDirectory() as folder:
            self.download(key, path := Path(folder, "object"))
            return (content := path.read_bytes()), hashlib.sha256(content).hexdigest()

    def download(self, key: str, path: Path) -> None:
        create_file(path, partial(self._save, key), replace=True)

    def _save(self, key: str, file: IO[bytes]) -> None:
        url = self._signed_url(key)
        if self._is_proxied:
            self._on_loop(self._save_through_api_server(key, url, file))
        else:
            Transfer(self._ca, patience_seconds=_PATIENCE_SECONDS).save(partial(self._signed_url, key), file)

    def _signed_url(self, key: str) -> str:
        with self._asking:
            if key not in self._signed or self._signed[key][1] < time.monotonic():
                question = SignUrls(run_url=self._url, key=key, endpoint=self._endpoint)
                answer = self._on_loop(ask(self._kube, self._installation, self._namespace, question))
                renew_at, self._ca = time.monotonic() + answer.url_seconds / 2, answer.ca
                self._signed |= {key: (url, renew_at) for key, url in answer.urls.items()}
            return self._signed[key][0]

    async def _save_through_api_server(self, key: str, url: str, file: IO[bytes]) -> None:
        signed = urlsplit(url)
        path = self._installation.proxy_path("-store:s3") + signed.path
        # The proxy passes on the API server's own Host, and the signature is for the store's.
        headers = {"X-Forwarded-Host": signed.netloc, "Accept-Encoding": "identity"}
        async with self._kube.response("GET", path, signed.query, headers, timeout=_WHILE_IT_FLOWS) as response:
            if response.status == 404:
                raise MissingObjectError(f"{self.location(key)} does not exist")
            if response.status != 200:
                raise StoreError(f"the trial store answered {response.status} through the API server")
            async for block in response.content.iter_chunked(BLOCK_BYTES):
                file.write(block)

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()
