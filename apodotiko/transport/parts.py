"""Where an object is written: at one URL, or, if it is large, in parts, as S3's multipart upload."""

import math
from dataclasses import dataclass

from apodotiko import limits

LEAST_PART_BYTES = 8 * 2**20
"""A broken connection loses at most one part. S3 takes none below 5 MiB, but for the last."""
_URL_CHARACTERS = 2**16


@dataclass(frozen=True)
class UploadInParts:
    """Each request needs a signature of its own, but their URLs differ only in some fields of the query.

    So `stem` holds all that they share, such as a long session token, and the other fields hold the ends for `url`.
    """

    stem: str
    whole: str
    """For a PUT of all of it, should the store have given up the parts."""
    exists: str
    """For HEAD."""
    complete: str
    """For POST."""
    parts: list[str]
    """For PUT. An upload uses as many as it needs, from the first on."""

    def __post_init__(self) -> None:
        # A site spells out every URL to check it, so a small request must not stand for gigabytes of them.
        if not 1 <= len(self.parts) <= limits.PARTS or len(self.stem) > _URL_CHARACTERS:
            raise ValueError(f"an upload has 1 to {limits.PARTS} parts, and a stem of at most {_URL_CHARACTERS} bytes")

    @classmethod
    def of(cls, whole: str, exists: str, complete: str, parts: list[str]) -> "UploadInParts":
        """From full URLs of one object."""
        queries = [it.partition("?")[2].split("&") for it in (whole, exists, complete, *parts)]
        shared = [it for it in queries[0] if all(it in query for query in queries)]
        ends = ["&".join(it for it in query if it not in shared) for query in queries]
        return cls(f"{whole.partition('?')[0]}?{'&'.join(shared)}", ends[0], ends[1], ends[2], ends[3:])

    def url(self, end: str) -> str:
        return f"{self.stem}&{end}" if end else self.stem


Destination = str | UploadInParts


def whole_url(destination: Destination) -> str:
    return destination if isinstance(destination, str) else destination.url(destination.whole)


def urls_of(destination: Destination) -> list[str]:
    """Every URL that an upload to it may call, with that of the whole object first."""
    if isinstance(destination, str):
        return [destination]
    ends = destination.whole, destination.exists, destination.complete, *destination.parts
    return [destination.url(it) for it in ends]


def part_count(expected_bytes: int) -> int:
    return min(limits.PARTS, math.ceil(expected_bytes / LEAST_PART_BYTES))


def part_bytes(size: int, count: int) -> int:
    """An object that is larger than was expected gets larger parts."""
    return max(LEAST_PART_BYTES, math.ceil(size / count))
