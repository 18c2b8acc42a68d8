"""The version that every stored format and message carries."""

from apodotiko.errors import InputError

FORMAT_VERSION = 1
"""Of all but the checkpoint, which has its own."""


def check_version(found: object, what: str, newest: int = FORMAT_VERSION) -> None:
    """Passes the versions from 1 to `newest`."""
    number = int(str(found)) if str(found).isdecimal() and len(str(found)) < 9 else 0
    if number > newest:
        raise InputError(f"{what} has format version {found}, and this release knows {newest}; upgrade Apodotiko")
    if number < 1:
        raise InputError(f"{what} has no known format version; it was not written by Apodotiko, or is damaged")
