"""The aggregator's call to a helper."""

import json
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import urlsplit

from apodotiko import limits
from apodotiko.errors import InputError, presentable
from apodotiko.secure.masked import UNMASKINGS, GroupRefusedError, HelperAwayError, Unmasking
from apodotiko.transport.requesting import Response, send
from apodotiko.transport.tensors import Readable
from apodotiko.transport.transfer import tls_context


def helper_tls(ca: str | None) -> ssl.SSLContext:
    try:
        return tls_context(ca)
    except InputError:
        raise InputError("spec.secureAggregation.helper.ca: is not a certificate in PEM format") from None


@contextmanager
def ask_helper(url: str, ca: str | None, group: Unmasking) -> Iterator[Readable]:
    """One try: the engine waits out an outage, and no Job holds its room meanwhile."""
    body, who = group.encode(), f"the helper at {urlsplit(url).netloc}"
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
    try:
        response = send("POST", url.rstrip("/") + UNMASKINGS, headers, [body], lambda: helper_tls(ca))
    except OSError as error:
        raise HelperAwayError(f"{who} cannot be reached: {error}") from None
    with closing(response):
        if response.status != 200:
            raise _refusal(who, response, len(group.tickets))
        # Any bytes would pass for a sum of masks, even a proxy's page, and would spoil the model.
        is_binary = response.headers.get("Content-Type", "").lower().startswith("application/octet-stream")
        if not is_binary or response.length not in (None, sum(slot.bytes for slot in group.shape.slots)):
            raise HelperAwayError(f"{who} answered with something other than a sum of masks")
        yield _Answer(who, response)


class _Answer:
    def __init__(self, who: str, response: Response) -> None:
        self._who, self._response = who, response

    def readinto(self, buffer: Any, /) -> int:
        try:
            count = self._response.readinto(buffer)
        except OSError:
            count = 0
        if not count:
            raise HelperAwayError(f"the answer of {self._who} broke off")
        return count


def _refusal(who: str, response: Response, size: int) -> GroupRefusedError | HelperAwayError:
    try:
        said = json.loads(response.text(limits.ANSWER_BYTES))
        message = presentable(f"{who} answered {response.status}: {said['message']}")
        invalid = {int(at): str(why) for at, why in said.get("invalid", {}).items() if 0 <= int(at) < size}
        spent = [at for at in range(size) if at in said.get("spent", [])]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return HelperAwayError(f"{who} answered {response.status}")
    return GroupRefusedError(message, invalid, spent) if response.status in (400, 409) else HelperAwayError(message)
