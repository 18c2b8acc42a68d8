"""The version that every stored format and message carries."""

import re

from apodotiko.errors import InputError
from apodotiko.version import __version__

FORMAT_VERSION = 1
"""Of what is stored, and of the helper's messages. The checkpoint has its own."""
MESSAGE_VERSION = 3
"""Of requests and plans. Both ends must have the same."""
# Every release refuses a newer message in these words, so that its caller can tell who is behind.
_TOO_NEW = re.compile(rf"(the request|the fold's plan) has format version {MESSAGE_VERSION}, and this release knows.*")


def check_version(found: object, what: str, newest: int = FORMAT_VERSION) -> int:
    """Passes the versions from 1 to `newest`."""
    number = int(str(found)) if str(found).isdecimal() and len(str(found)) < 9 else 0
    if number > newest:
        raise InputError(f"{what} has format version {found}, and this release knows {newest}; upgrade Apodotiko")
    if number < 1:
        raise InputError(f"{what} has no known format version; it was not written by Apodotiko, or is damaged")
    return number


def check_message_version(found: object, what: str) -> None:
    if check_version(found, what, MESSAGE_VERSION) < MESSAGE_VERSION:
        raise InputError(
            f"{what} has format version {found}, but this image or agent is Apodotiko {__version__} and takes only "
            f"{MESSAGE_VERSION}; upgrade the coordinator (the operator, or the apodotiko command) to {__version__}"
        )


def is_refusal_as_too_new(said: str) -> bool:
    return bool(_TOO_NEW.search(said))


def with_upgrade_step(said: str) -> str:
    """What a function or a Job `said`, reworded for the coordinator's user if it refused a message as too new."""
    if not (refusal := _TOO_NEW.search(said)):
        return said
    if refusal[1] == "the request":
        step = f"rebuild the client's image on Apodotiko {__version__}, or upgrade its agent to {__version__}"
    else:
        step = f"use the aggregator's image of Apodotiko {__version__}"
    return f"it runs an older Apodotiko than the coordinator, and cannot read {refusal[1]}; {step}"
