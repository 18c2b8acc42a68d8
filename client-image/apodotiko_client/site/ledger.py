"""The privacy ledger: all that this site has spent, in any training.

The order is: charge, read the data, keep the noisy result, note that it is drawn, send it. After a crash before the
note nothing has left, so the same work may run again on the same charge. After the note, an id gets the kept bytes or
nothing, since a second draw of noise would let the caller average the two.
"""

import hashlib
import json
import shutil
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from apodotiko.accountant import Noise
from apodotiko.actions.action import Links, Reply, Request
from apodotiko.actions.fit import Fit
from apodotiko.actions.site_rules import OUT_OF_BUDGET, DeclinedError
from apodotiko.transport.transfer import create_file
from apodotiko_client.agent.encoding import Write
from apodotiko_client.site.accounting import Budget
from apodotiko_client.site.chain import BrokenChainError, Chain, ChainLine, read_chain
from apodotiko_client.site.folder import SiteFolder

_KEPT_RESULTS = 8
_NAME_CHARACTERS = 128
_LIMIT = OUT_OF_BUDGET.removeprefix("policy.")


@dataclass
class Spending:
    releases: Counter[Noise] = field(default_factory=Counter)
    by_training: defaultdict[str, Counter[Noise]] = field(default_factory=lambda: defaultdict(Counter))
    exact_trainings: set[str] = field(default_factory=set)
    """Those for which exact results have left."""
    names: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each training's name and task, by its run's id."""
    undrawn: dict[str, str] = field(default_factory=dict)
    """The invocations that are paid for and have no noise yet, each with the digest of its work."""
    drawn: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, entries: Iterable[ChainLine]) -> "Spending":
        spending = cls()
        for entry in entries:
            spending.add(entry)
        return spending

    def add(self, entry: ChainLine) -> None:
        for line in [entry] if "event" in entry else _from_release_0_1(entry):
            if line["event"] == "drawn":
                self.undrawn.pop(line["id"], None)
                self.drawn.add(line["id"])
                continue
            self.names[line["training"]] = line["name"], line["task"]
            if line["event"] == "exact":
                self.exact_trainings.add(line["training"])
            else:
                self.undrawn[line["id"]] = line["work"]
                self.releases[noise := Noise(**line["noise"])] += 1
                self.by_training[line["training"]][noise] += 1

    def require_room(self, budget: Budget, request: Request) -> None:
        """A training that could not end is declined before it has spent anything."""
        privacy, limit, spent = request.privacy, f"the limit of {budget.epsilon:g}", self.releases.copy()
        assert privacy and request.charge
        if privacy.epsilon and request.run_id[:_NAME_CHARACTERS] not in self.by_training:
            largest = budget.largest_training(spent, privacy.epsilon, privacy.delta)
            if largest < privacy.epsilon:
                fits = f"the largest that still does is {largest:g}" if largest else "no training does any more"
                raise DeclinedError(_LIMIT, f"spec.privacy.epsilon {privacy.epsilon:g} does not fit {limit}; {fits}")
        if budget.share_of(spent + Counter([request.charge])) > 1:
            raise DeclinedError(_LIMIT, f"this {request.action.name} would bring epsilon above {limit}")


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
    def __init__(self, folder: SiteFolder, budget: Budget) -> None:
        self._results, self._budget, self._lock = folder.results, budget, threading.Lock()
        self._spending = Spending.of(ledger_entries(folder))
        self._chain = Chain(folder.ledger)
        self._results.mkdir(mode=0o700, exist_ok=True)

    @property
    def newest_hash(self) -> str:
        return self._chain.newest_hash

    def has_charged(self, id: str) -> bool:
        with self._lock:
            return id in self._spending.undrawn or id in self._spending.drawn

    def require_room(self, id: str, request: Request) -> None:
        """Before a rehearsal, which would be in vain. Whether an id's earlier charge holds, only `charge` can say."""
        with self._lock:
            if id not in self._spending.undrawn:
                self._spending.require_room(self._budget, request)

    def charge(self, id: str, request: Request, work: str) -> None:
        """`work` is a digest of the request and its inputs. The charge is on the disk when this returns."""
        assert request.charge
        with self._lock:
            self._require_undrawn(id)
            if self._spending.undrawn.get(id) != work:
                self._spending.require_room(self._budget, request)
                self._discard(self._place(id))  # Release 0.1 kept an update before it charged it.
                fields = {"id": id, "action": request.action.name, "noise": asdict(request.charge), "work": work}
                self._append({"event": "charged"} | _training_of(request) | fields)

    def keep(self, id: str, request: Request, reply: Reply, objects: Mapping[str, Write]) -> Outgoing:
        place, asked = self._place(id), request.model_copy(update={"links": Links()})
        with self._lock:
            self._require_undrawn(id)
            places = sorted(self._results.iterdir(), key=lambda it: it.stat().st_mtime_ns, reverse=True)
            for old in (place, *places[_KEPT_RESULTS - 1 :]):
                self._discard(old)
            for name, write in objects.items():
                create_file(place / "objects" / name, write)
            create_file(place / "request.json", lambda file: file.write(asked.model_dump_json().encode()))
            # Last, since it marks the result as whole.
            create_file(place / "reply.json", lambda file: file.write(reply.model_dump_json().encode()))
            self._append({"event": "drawn", "id": id})
        return Outgoing(reply, {name: place / "objects" / name for name in objects})

    def kept(self, id: str) -> tuple[Outgoing, Request] | None:
        """The noisy result that this invocation has already made, and the request that it was made for."""
        place = self._place(id)
        with self._lock:
            if id not in self._spending.drawn:
                return None
            if not (place / "reply.json").exists():
                self._require_undrawn(id)
            asked, told = (json.loads((place / name).read_bytes()) for name in ("request.json", "reply.json"))
            if isinstance(asked["action"], str):
                return _kept_by_release_0_1(place, asked)
            files = {it.name: it for it in place.glob("objects/*")}
        return Outgoing(Reply.model_validate(told), files), Request.model_validate(asked)

    def note_exact(self, request: Request) -> None:
        """Once for a training, so that the ledger shows what its epsilon does not cover."""
        with self._lock:
            if request.run_id[:_NAME_CHARACTERS] not in self._spending.exact_trainings:
                self._append({"event": "exact"} | _training_of(request))

    def close(self) -> None:
        self._chain.close()

    def _require_undrawn(self, id: str) -> None:
        if id in self._spending.drawn:
            raise DeclinedError("privacy", "this invocation was answered before, and its noise is never drawn again")

    def _append(self, entry: ChainLine) -> None:
        self._chain.append(entry)
        self._spending.add(entry)

    def _discard(self, place: Path) -> None:
        if place.exists():
            (place / "reply.json").unlink(missing_ok=True)
            shutil.rmtree(place)

    def _place(self, id: str) -> Path:
        return self._results / hashlib.sha256(id.encode()).hexdigest()  # An id may be "..".


def _training_of(request: Request) -> ChainLine:
    names = {"training": request.run_id, "name": request.study.name if request.study else "", "task": request.task}
    return {key: it[:_NAME_CHARACTERS] for key, it in names.items()}


def _from_release_0_1(entry: ChainLine) -> list[ChainLine]:
    """It had a line for each update that left. A `Noise` charges it for two data sets' whole distance."""
    line = entry | {"name": "", "work": ""}
    if not entry["noiseMultiplier"]:
        return [line | {"event": "exact"}]
    return [line | {"event": "charged", "noise": {"multiplier": entry["noiseMultiplier"]}}, line | {"event": "drawn"}]


def _kept_by_release_0_1(place: Path, asked: dict[str, Any]) -> tuple[Outgoing, Request]:
    """Its reply had figures without noise, which stay."""
    fit = Fit.model_validate(asked | ({"encoding": "deltas"} if asked.get("masking") else {}))
    request = Request.model_validate(asked | {"action": fit, "links": {}})
    return Outgoing(Reply.of(fit.of_noisy(None)), {"update": place / "out"}), request
