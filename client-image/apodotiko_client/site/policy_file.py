"""Keeps an agent from going on under a policy that its administrator has replaced.

The new file is not taken up by itself, since one that is only half edited can be valid and lack a rule.
"""

from contextlib import suppress
from pathlib import Path

from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko_client.site.policy import Policy, load_policy


class PolicyFile:
    def __init__(self, path: Path, in_force: Policy) -> None:
        self._path, self._in_force = path, in_force
        self._agreeing: bytes | None = None
        """The content when it last said what is in force. A request asks eight times, and parsing is slow."""

    def require_unchanged(self) -> None:
        with suppress(InputError, OSError):
            if (content := self._path.read_bytes()) == self._agreeing:
                return
            if load_policy(self._path) == self._in_force:
                self._agreeing = content if content == self._path.read_bytes() else None
                return
        raise DeclinedError("yaml", "has changed, and the site does no work until its agent is restarted")
