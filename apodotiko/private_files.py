"""Small JSON files with a version, which may hold a key or a secret."""

import json
import os
from pathlib import Path
from typing import IO, TypeVar

from apodotiko.errors import InputError
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import Schema
from apodotiko.transport.transfer import create_file
from apodotiko.transport.versions import FORMAT_VERSION, check_version

_MOST_BYTES = 64 * 2**20


class Stored(Schema):
    format_version: int = FORMAT_VERSION

    def as_text(self) -> str:
        return json.dumps(self.manifest(), indent=2)


S = TypeVar("S", bound=Stored)


def read_stored(form: type[S], path: Path) -> S:
    try:
        with path.open("rb") as file:
            value = json.loads(file.read(_MOST_BYTES))
        version = value.get("formatVersion")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{path}: is not a JSON object; it may have been cut short on its way") from None
    check_version(version, str(path))
    try:
        return validated(form, value)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_stored(path: Path, value: Stored) -> None:
    """Whole or not at all, and readable by its owner alone."""

    def write(file: IO[bytes]) -> None:
        os.fchmod(file.fileno(), 0o600)
        file.write(f"{value.as_text()}\n".encode())

    create_file(path, write, replace=True)
