"""What a store must do. Keys are relative to one training's folder; every call blocks."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Protocol

from apodotiko.transport.parts import Destination

URL_SECONDS = 3600
"""How long a presigned URL usually lasts."""


class Store(Protocol):
    ca: str | None
    """The private authority that a holder of this store's URLs must trust."""
    takes_parts: bool
    """Whether a large object must be uploaded in parts."""

    def probe(self) -> None:
        """Raises StoreError unless the store can be reached, and honours conditional writes."""

    def read(self, key: str) -> tuple[bytes, str]:
        """The content and its version."""

    def write(self, key: str, content: bytes) -> None: ...

    def replace(self, key: str, content: bytes, version: str | None) -> str:
        """Writes only over `version`, or with None over nothing; else raises ConflictError."""

    def delete(self, keys: Iterable[str]) -> None: ...

    def keys(self, prefix: str = "") -> list[str]: ...

    def written_at(self, key: str) -> datetime:
        """By the store's own clock."""

    def download(self, key: str, path: Path) -> None: ...

    def location(self, key: str = "") -> str:
        """A lasting URL for people. It grants nothing."""

    def with_url_seconds(self, seconds: int) -> "Store":
        """The same store, whose URLs last this long. For a holder that gets no fresh ones while it works."""

    def read_url(self, key: str) -> str: ...

    def create_url(self, key: str) -> str:
        """Lets its holder write this object once."""

    def create_url_in_parts(self, key: str, marker: str, parts: int) -> Destination:
        """The same, for an upload in parts. That lasts until `marker` is deleted. Only the first call does I/O."""
