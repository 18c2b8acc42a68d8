"""Errors that are shown to a user as one message, and the cleaning of such messages."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from apodotiko import limits


class ApodotikoError(Exception):
    """The base class of Apodotiko's own errors.

    Its message says what is wrong and what to do, so the command line shows it without a traceback.
    """


class InputError(ApodotikoError):
    """A file, option or resource is wrong. Trying again will not help."""


class TaskError(ApodotikoError):
    """A task's own code raised on this machine. The message ends with its traceback."""


class StoreError(ApodotikoError):
    """The store did not do what was asked. Trying again may help."""

    def __init__(self, message: str, reason: str = "StoreUnavailable") -> None:
        super().__init__(message)
        self.reason = reason


class MissingObjectError(StoreError):
    """The store answered that it has no such object."""


class ConflictError(ApodotikoError):
    """A conditional write lost: someone else wrote the object first."""


@dataclass(frozen=True)
class Finding:
    """One line of `check` or `doctor`."""

    check: str
    result: Literal["ok", "warning", "failed"]
    message: str


_SECRETS = re.compile(
    r"(?<=\?)[^\s'\"?]*Signature=[^\s'\"]*|(?<=Bearer )[^\s'\"]+|(?<=://)[^\s/@:]+:[^\s/@]+(?=@)"
    r"|(?<=Signature=)[^\s'\"&]+|(?<=Credential=)[^\s'\"&]+"
)


def redact(text: str) -> str:
    return _SECRETS.sub("REDACTED", text)


def presentable(text: str) -> str:
    """One bounded, printable line without signatures or tokens, fit for status, Events and records."""
    line = " ".join(redact(text[: 8 * limits.MESSAGE_CHARACTERS]).split())
    line = "".join(character if character.isprintable() else "?" for character in line)
    return line if len(line) <= limits.MESSAGE_CHARACTERS else line[: limits.MESSAGE_CHARACTERS - 3] + "..."


def explain(error: BaseException) -> str:
    return presentable(str(error) if isinstance(error, ApodotikoError) else f"{type(error).__name__}: {error}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a word that is not among `choices`."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].lower(), by_lower, n=1, cutoff=0.7)
    return f"did you mean {by_lower[close[0]]}?" if close else f"choose from {', '.join(sorted(by_lower.values()))}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"
