"""A large upload goes in parts, as S3's multipart upload. This is how one URL carries all that it needs for that.

Each part needs a signature of its own, and so do the completion and the question whether the object exists. These URLs
differ only in their queries, so they travel in the fragment of the plain upload's URL, which is never sent to a server.
Whatever passes, renews or checks a link therefore handles one string, and a release without parts uses the plain URL.
"""

import math
from dataclasses import dataclass
from urllib.parse import urlsplit, urlunsplit

from apodotiko import limits

_MARK = "parts"
LEAST_PART_BYTES = 8 * 2**20
"""A broken connection loses at most one part. S3 takes none below 5 MiB, but for the last."""


@dataclass(frozen=True)
class PartUrls:
    exists: str
    """For HEAD."""
    complete: str
    """For POST."""
    parts: list[str]
    """For PUT. An upload uses as many as it needs, from the first on."""


def part_count(expected_bytes: int) -> int:
    return min(limits.PARTS, math.ceil(expected_bytes / LEAST_PART_BYTES))


def part_bytes(size: int, count: int) -> int:
    """An object that is larger than was expected gets larger parts."""
    return max(LEAST_PART_BYTES, math.ceil(size / count))


def with_parts(url: str, urls: PartUrls) -> str:
    """What all queries share, such as a long session token, is given once."""
    queries = [urlsplit(it).query.split("&") for it in (urls.exists, urls.complete, *urls.parts)]
    shared = [it for it in queries[0] if all(it in query for query in queries)]
    own = ("&".join(it for it in query if it not in shared) for query in queries)
    return f"{url}#" + "|".join([_MARK, "&".join(shared), *own])


def parts_of(url: str) -> PartUrls | None:
    """All have the host and the path of `url`, so a check of that is a check of them all."""
    split = urlsplit(url)
    mark, *queries = split.fragment.split("|")
    if mark != _MARK or len(queries) < 4:
        return None
    shared, *own = queries
    exists, complete, *parts = (urlunsplit(split._replace(query=f"{shared}&{it}", fragment="")) for it in own)
    return PartUrls(exists, complete, parts)


Destination = str
"""Where an object is to be written."""


def urls_of(destination: Destination) -> list[str]:
    return [destination]
