"""The privacy ledger: every update that may have left this site, in any training.

The order is: keep the noised update, charge it, send it. After a crash at any point, the same invocation finds the kept
update and sends those same bytes, charged once. A second draw of noise would let the caller average the two.
"""

import hashlib
import json
import math
import shutil
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from apodotiko.accountant import cost_of, most_cost
from apodotiko.actions.action import Reply, Request
from apodotiko.actions.fit import Fit, FitResult
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.transport.transfer import create_file
from apodotiko_client.agent.encoding import Write
from apodotiko_client.site.accounting import accounted
from apodotiko_client.site.chain import BrokenChainError, Chain, ChainLine, read_chain
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.policy import PrivacyPolicy

_KEPT_UPDATES = 8
# Lets a budget of exactly n updates hold n, whatever the rounding of their sum.
_ROUNDING = 1 + 1e-9


@dataclass
class Spending:
    cost: float = 0.0
    noised_ids: set[str] = field(default_factory=set)
    exact_updates: int = 0

    @classmethod
    def of(cls, entries: Iterable[ChainLine]) -> "Spending":
        spending = cls()
        for entry in entries:
            spending.add(entry)
        return spending

    def add(self, entry: ChainLine) -> None:
        if entry["noiseMultiplier"]:
            self.cost += cost_of(entry["noiseMultiplier"])
            self.noised_ids.add(entry["id"])
        else:
            self.exact_updates += 1

    def updates_left(self, privacy: PrivacyPolicy, noise_multiplier: float) -> float:
        """A site that lets exact updates leave has no epsilon to guard."""
        if not privacy.least_noise:
            return math.inf
        left = accounted(most_cost, privacy.total_epsilon, privacy.delta) * _ROUNDING - self.cost
        return max(0, math.floor(left / cost_of(noise_multiplier)))

    def require_room(self, privacy: PrivacyPolicy, noise_multiplier: float) -> None:
        if not self.updates_left(privacy, noise_multiplier):
            reason = f"this update would bring epsilon above the limit of {privacy.total_epsilon:.4g}"
            raise DeclinedError("privacy.totalEpsilon", reason)


def ledger_entries(folder: SiteFolder) -> list[ChainLine]:
    if folder.ledger.exists():
        return list(read_chain(folder.ledger))
    if folder.results.exists():
        raise BrokenChainError(f"{folder.ledger}: is gone, and with it what this site has spent; restore it")
    return []


@dataclass(frozen=True)
class Outgoing:
    """What leaves for one invocation."""

    reply: Reply
    files: dict[str, Path] = field(default_factory=dict)
    """By the name of the object."""


class Ledger:
    def __init__(self, folder: SiteFolder, privacy: PrivacyPolicy) -> None:
        self._results, self._privacy, self._lock = folder.results, privacy, threading.Lock()
        self.spending = Spending.of(ledger_entries(folder))
        self._chain = Chain(folder.ledger)
        self._results.mkdir(exist_ok=True)

    def kept(self, id: str) -> tuple[Outgoing, Request] | None:
        """The noised update that this invocation has already made, and the request that it was made for."""
        place = self._place(id)
        if (place / "reply.json").exists():
            asked, told = (json.loads((place / name).read_bytes()) for name in ("request.json", "reply.json"))
            if isinstance(asked["action"], str):
                asked, told = _from_flat_fields(asked, told)
            request = Request.model_validate(asked)
            return self._outgoing(id, request, Reply.model_validate(told)), request
        if id in self.spending.noised_ids:
            raise DeclinedError("privacy", "this invocation was answered long ago, and its noise is never drawn again")
        return None

    def keep(self, id: str, request: Request, reply: Reply, write: Write) -> Outgoing:
        places = sorted(self._results.iterdir(), key=lambda it: it.stat().st_mtime_ns, reverse=True)
        for old in places[_KEPT_UPDATES - 1 :]:
            (old / "reply.json").unlink(missing_ok=True)
            shutil.rmtree(old)
        place = self._place(id)
        create_file(place / "out", write, replace=True)
        create_file(place / "request.json", lambda file: file.write(request.model_dump_json().encode()), replace=True)
        # Last, since it marks the update as whole.
        create_file(place / "reply.json", lambda file: file.write(reply.model_dump_json().encode()))
        return self._outgoing(id, request, reply)

    def charge(self, id: str, request: Request) -> str:
        """Gives the ledger's newest hash, once the charge is on the disk."""
        privacy = request.client_noise
        with self._lock:
            if privacy and id in self.spending.noised_ids:
                return self._chain.newest_hash
            if privacy:
                self.spending.require_room(self._privacy, privacy.noise_multiplier)
            entry = {"id": id, "training": request.run_id[:128], "task": request.task[:128]}
            noise = {"noiseMultiplier": privacy and privacy.noise_multiplier, "clipNorm": privacy and privacy.clip_norm}
            self._chain.append(entry | noise)
            self.spending.add(entry | noise)
            return self._chain.newest_hash

    def close(self) -> None:
        self._chain.close()

    def _outgoing(self, id: str, request: Request, reply: Reply) -> Outgoing:
        assert request.action.contribution
        return Outgoing(reply, {request.action.contribution: self._place(id) / "out"})

    def _place(self, id: str) -> Path:
        return self._results / hashlib.sha256(id.encode()).hexdigest()  # An id may be "..".


def _from_flat_fields(request: dict[str, Any], reply: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A fit as release 0.1 kept it."""
    fit = Fit.model_validate(request | ({"encoding": "deltas"} if request.get("masking") else {}))
    result = FitResult.model_validate(reply | {"loss": reply["metrics"].get("loss")})
    return request | {"action": fit, "links": {}}, {"result": result}
