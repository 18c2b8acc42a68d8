"""The version that every stored format and message carries."""

from apodotiko.errors import InputError

FORMAT_VERSION = 1


def check_version(found: object, what: str) -> None:
    if str(found) == str(FORMAT_VERSION):
        return
    if str(found).isdecimal() and len(str(found)) < 9 and int(str(found)) > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {found}, and this release knows {FORMAT_VERSION}; upgrade Apodotiko"
        )
    raise InputError(f"{what} has no known format version; it was not written by Apodotiko, or is damaged")
