"""The studies that wait at a site, and its administrator's decisions.

The agent alone writes the waiting ones, and the commands alone write the decisions, so neither needs the other to stop.
"""

import getpass
import os
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from apodotiko.errors import ApodotikoError, InputError, presentable
from apodotiko.private_files import Stored, read_stored, write_stored
from apodotiko.resources.schema import FreeForm
from apodotiko_client.site.chain import Chain, ChainLine, read_chain
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.proposal import Proposal

_MOST_WAITING = 50


class AwaitsApprovalError(ApodotikoError):
    """A coordinator knows it by its first two words, and keeps asking."""

    def __init__(self, study: str) -> None:
        super().__init__(f"awaits approval: its administrator finds the study {study} with `apodotiko site requests`")


class _Waiting(Stored):
    caller: str
    proposal: FreeForm


@dataclass(frozen=True)
class Asked:
    id: str
    proposal: Proposal
    caller: str
    time: str
    """When it was approved, or else when it was last asked."""


class Approvals:
    def __init__(self, folder: SiteFolder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._read: tuple[object, dict[str, Asked]] = None, {}

    def approved(self) -> dict[str, Asked]:
        """By id, as the file says now."""
        try:
            found = self._folder.approvals.stat()
        except FileNotFoundError:
            return {}
        stamp, (known, approved) = (found.st_ino, found.st_size, found.st_mtime_ns), self._read
        if stamp != known:
            approved = {}
            for entry in read_chain(self._folder.approvals):
                if entry["event"] == "approved":
                    proposal = Proposal.model_validate(entry["proposal"])
                    approved[entry["study"]] = Asked(entry["study"], proposal, entry["caller"], entry["time"])
                else:
                    approved.pop(entry["study"], None)
            self._read = stamp, approved
        return approved

    def covering(self, proposal: Proposal) -> str | None:
        """The id of an approval that covers it."""
        return next((id for id, it in self.approved().items() if it.proposal.covers(proposal)), None)

    def waiting(self) -> list[Asked]:
        asked = []
        for path in self._waiting_files():
            with suppress(FileNotFoundError, InputError):  # The agent may be replacing it.
                stored, time = read_stored(_Waiting, path), datetime.fromtimestamp(path.stat().st_mtime, UTC)
                proposal = Proposal.model_validate(stored.proposal)
                asked.append(Asked(proposal.id, proposal, stored.caller, time.isoformat(timespec="seconds")))
        return [it for it in asked if not self.covering(it.proposal)]

    def file(self, proposal: Proposal, caller: str) -> None:
        """It takes the place of its training's earlier one, which nobody asks for any more."""
        path = self._folder.requests / f"{proposal.run_digest}-{proposal.id}.json"
        with self._lock:
            if path.exists():
                os.utime(path)
                return
            others = self._waiting_files()
            for old in {
                *others[: 1 - _MOST_WAITING],
                *(it for it in others if it.name.startswith(proposal.run_digest)),
            }:
                old.unlink(missing_ok=True)
            write_stored(path, _Waiting(caller=presentable(caller), proposal=proposal.model_dump(mode="json")))

    def approve(self, id: str) -> Asked:
        if asked := self.approved().get(id):
            return asked
        if not (asked := next((it for it in self.waiting() if it.id == id), None)):
            raise InputError(f"no study {presentable(id)} waits; it may have changed, so see `apodotiko site requests`")
        self._decide("approved", asked, caller=asked.caller, proposal=asked.proposal.model_dump(mode="json"))
        return asked

    def revoke(self, id: str) -> list[Asked]:
        """With every other approval of its training, under which that could otherwise go on."""
        approved = self.approved()
        if id not in approved:
            raise InputError(f"no study {presentable(id)} is approved; see `apodotiko site requests --all`")
        revoked = [it for it in approved.values() if it.proposal.run_id == approved[id].proposal.run_id]
        for it in revoked:
            self._decide("revoked", it)
        return revoked

    def decisions(self) -> list[ChainLine]:
        return list(read_chain(self._folder.approvals)) if self._folder.approvals.exists() else []

    def _decide(self, event: str, asked: Asked, **fields: object) -> None:
        line = {"event": event, "who": _user(), "study": asked.id, "training": asked.proposal.study.name}
        with FileLock(self._folder.path / "deciding.lock"), closing(Chain(self._folder.approvals)) as chain:
            chain.append(line | fields)

    def _waiting_files(self) -> list[Path]:
        """The one that was asked longest ago comes first."""
        times = {}
        for path in self._folder.requests.glob("*.json"):
            with suppress(FileNotFoundError):
                times[path] = path.stat().st_mtime_ns
        return sorted(times, key=lambda it: times[it])


def _user() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return f"user {os.getuid()}"
