"""Which of a store's answers are worth another try, and for how long.

A URL dies at its expiry or with the temporary credentials that signed it, whichever is first. A holder whose URLs get
renewed passes a function, which is asked before every try, and an expired URL is then waited out like an outage.
"""

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar
from urllib.parse import urlsplit

from apodotiko.backoff import Backoff
from apodotiko.errors import MissingObjectError, StoreError
from apodotiko.transport.parts import Destination
from apodotiko.transport.requesting import Response

T = TypeVar("T")
D = TypeVar("D", bound=Destination)
Url = str | Callable[[], str]
Target = Destination | Callable[[], Destination]
STORE_BACKOFF = Backoff(first_seconds=0.1, longest_seconds=5.0)
# MinIO forgets temporary credentials when they expire, and then says that it does not know them.
DEAD_TOKEN_CODES = ("ExpiredToken", "TokenRefreshRequired", "InvalidToken", "InvalidTokenId", "InvalidAccessKeyId")


class PassingError(StoreError):
    """Worth another try."""


class ExpiredError(StoreError):
    """Worth another try with a fresh URL."""


class LostPartsError(StoreError):
    """The store no longer has a part that it had accepted."""


def patiently(url: D | Callable[[], D], attempt: Callable[[D], T], patience_seconds: float) -> T:
    """Patience starts at the first fault, so that a long transfer gets its second try too."""
    passing = (PassingError, ExpiredError) if callable(url) else (PassingError,)
    give_up_at, failures = math.inf, 0
    while True:
        try:
            return attempt(current(url))
        except passing:
            give_up_at, failures = min(give_up_at, time.monotonic() + patience_seconds), failures + 1
            pause = STORE_BACKOFF.pause_seconds(failures)
            if time.monotonic() + pause > give_up_at:
                raise
        time.sleep(pause)


def current(url: D | Callable[[], D]) -> D:
    return url() if callable(url) else url


def name_in(url: str) -> str:
    return urlsplit(url).path.rpartition("/")[2]


def refusal(url: str, response: Response) -> StoreError:
    """The error for an answer that is not the one hoped for. It never quotes the URL, which holds a signature."""
    host, status = urlsplit(url).netloc, response.status
    with closing(response):
        explanation = response.text(4096) if status in (400, 403) else ""
    answered = f"the store at {host} answered {status}"
    if "X-Amz-Security-Token=" in url and any(f"<Code>{code}<" in explanation for code in DEAD_TOKEN_CODES):
        return ExpiredError(f"{answered} (the temporary credentials that signed the URL have expired)")
    if "has expired" in explanation:
        return ExpiredError(f"{answered} (the URL has expired)")
    if any(code in explanation for code in ("BadDigest", "IncompleteBody", "RequestTimeout")):
        return PassingError(f"{answered} (the upload was damaged or cut short on its way)")
    if "InvalidPart" in explanation:
        return LostPartsError(f"{answered} (it lacks a part of the upload)")
    if status == 404:
        return MissingObjectError(f"the store at {host} has no {name_in(url)}")
    if status in (408, 409, 429) or status >= 500:
        return PassingError(answered)
    hints = {200: "with no length", 403: "(the URL has expired, or was signed for another host)"}
    hint = "(a redirect, which is not followed)" if 300 <= status < 400 else hints.get(status, "")
    return StoreError(f"{answered} {hint}".rstrip())
