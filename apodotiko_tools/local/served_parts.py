"""The parts of a large upload to a laptop's gateway, kept on disk until the site asks to join them."""

import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from apodotiko.gateway.protocol import RefusedError

_PART = re.compile(rb"<PartNumber>(\d{1,5})</PartNumber><ETag>\"([0-9a-f]{32})\"</ETag>")


class ServedParts:
    def __init__(self, uploads: Path) -> None:
        self._uploads = uploads

    def keep(self, key: str, number: int, md5: str, received: Path) -> None:
        folder = self._folder(key)
        folder.mkdir(parents=True, exist_ok=True)
        for earlier in folder.glob(f"{number}-*"):
            earlier.unlink()
        received.replace(folder / f"{number}-{md5}")

    def join(self, key: str, listing: bytes) -> Path:
        """`listing` is the body of S3's CompleteMultipartUpload. It blocks, and gives a new file."""
        parts = [self._folder(key) / f"{int(number)}-{md5.decode()}" for number, md5 in _PART.findall(listing)]
        if not parts or len(set(parts)) < len(parts) or not all(map(Path.is_file, parts)):
            raise RefusedError(400, "InvalidPart: a listed part has not arrived")
        whole = self._uploads / secrets.token_hex(8)
        try:
            with whole.open("wb") as file:
                for part in parts:
                    with part.open("rb") as source:
                        shutil.copyfileobj(source, file)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            whole.unlink(missing_ok=True)
            raise
        return whole

    def forget_all_but(self, keys: Iterable[str]) -> None:
        for folder in set(self._uploads.glob("parts/*")) - set(map(self._folder, keys)):
            shutil.rmtree(folder, ignore_errors=True)

    def _folder(self, key: str) -> Path:
        return self._uploads / "parts" / hashlib.sha256(key.encode()).hexdigest()
