"""Bounds what a namespace can cost the operator, by deciding which of its trainings may run.

Those that have a place keep it, and the others come in order of age. Status remembers who has one, across a restart.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from apodotiko.json_type import Json
from apodotiko.resources.training import Selector, TrainingSpec
from apodotiko_operator.cluster.bulk import USUAL_BULK, bulk
from apodotiko_operator.context import Context
from apodotiko_operator.problems import Problem, condition

_TOO_MANY_CLIENTS, _TOO_MANY_TRAININGS = "TooManyClients", "TooManyTrainings"
_COPIES_OF_A_SPEC = 3
"""A running training has it as JSON, as validated, and in the checkpoint."""
_REVIEW_PAUSE_SECONDS = 1
"""Standing clients come in thousands, and a review looks at them all."""


def is_refused(written: Json) -> bool:
    return condition({"status": written}, "Stalled").get("reason") in (_TOO_MANY_CLIENTS, _TOO_MANY_TRAININGS)


def place_in(written: Json) -> int | None:
    """For how many clients the training had a place when this status was written, if it had one."""
    return (
        written.get("clients", 0)
        if written.get("phase") in ("Pending", "Running") and not is_refused(written)
        else None
    )


def pooled_count(spec: TrainingSpec) -> int:
    return sum(pool.count for pool in spec.client_pools)


@dataclass
class _Applicant:
    seniority: tuple[str, str]
    notify: Callable[[], None]
    place: int | None
    """For how many clients it was last admitted."""
    pooled: int = 0
    bulk: int = 0
    """For how many clients its own size counts."""
    selector: Selector | None = None
    refusal: Problem | None = None


class Admission:
    def __init__(self, context: Context) -> None:
        self._settings, self._view = context.settings, context.view
        self._applicants: dict[str, dict[str, _Applicant]] = defaultdict(dict)
        """By namespace, then by uid."""
        self._outdated: set[str] = set()
        self._scheduled: set[str] = set()
        self.is_open = asyncio.Event()
        """Set once all trainings have applied. Before that, a newcomer could take the place of one that runs."""
        self.visits: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By namespace. Trainings without a place take turns to read their checkpoints."""

    def apply(self, body: Json, spec: TrainingSpec, place: int | None, notify: Callable[[], None]) -> None:
        """Again after each change of the spec. `notify` is called when the answer changes."""
        metadata = body["metadata"]
        new = _Applicant((metadata.get("creationTimestamp", ""), metadata["name"]), notify, place)
        applicant = self._applicants[metadata["namespace"]].setdefault(metadata["uid"], new)
        applicant.pooled, earlier = pooled_count(spec), applicant.bulk
        applicant.bulk = _COPIES_OF_A_SPEC * max(0, bulk([body["spec"], metadata.get("labels")]) - USUAL_BULK)
        if applicant is not new and applicant.place is not None and applicant.bulk > earlier:
            applicant.place = -1  # It has grown.
        # A refused training must cost next to nothing, so a large selector is taken to select all.
        applicant.selector = Selector() if bulk(body["spec"].get("clientSelector")) else spec.client_selector
        self._outdated.add(metadata["namespace"])
        self.review_soon(metadata["namespace"])

    def withdraw(self, namespace: str, uid: str) -> None:
        if self._applicants[namespace].pop(uid, None):
            self._outdated.add(namespace)
            self.review_soon(namespace)

    def refusal(self, namespace: str, uid: str) -> Problem | None:
        if namespace in self._outdated:
            self._review(namespace)
        applicant = self._applicants[namespace].get(uid)
        return applicant.refusal if applicant else None

    def review_soon(self, namespace: str) -> None:
        def review() -> None:
            self._scheduled.remove(namespace)
            if self.is_open.is_set():
                self._review(namespace)

        if namespace not in self._scheduled:
            self._scheduled.add(namespace)
            asyncio.get_running_loop().call_later(_REVIEW_PAUSE_SECONDS, review)

    def _review(self, namespace: str) -> None:
        """A standing client counts once, and once more for each further training that selects it."""
        self._outdated.discard(namespace)
        standing, taken = self._view.standing[namespace], set[str]()
        room = self._settings.max_clients_per_namespace - self._view.standing_weight[namespace]
        room = -1 if self._view.is_overfull(namespace) else room
        places = self._settings.max_trainings_per_namespace

        def selected(it: _Applicant) -> set[str]:
            selector = it.selector
            return (
                {name for name, client in standing.items() if selector.matches(client.metadata.labels)}
                if selector
                else set()
            )

        applicants = self._applicants[namespace]
        held = {uid: selected(it) for uid, it in applicants.items() if it.place is not None}

        def rank(uid: str) -> tuple[bool, bool, tuple[str, str]]:
            """One that has grown comes after those that have not, so that it cannot push them out."""
            it = applicants[uid]
            return it.place is None, it.place is not None and it.pooled + len(held[uid]) > it.place, it.seniority

        for uid in sorted(applicants, key=rank):
            it, refusal = applicants[uid], None
            names = held[uid] if uid in held else selected(it) if places and it.pooled <= room else set()
            need = it.pooled + it.bulk + len(names & taken)
            if not places:
                refusal = self._too_many_trainings(namespace)
            elif need > room:
                refusal = self._too_many_clients(namespace, it)
            else:
                places, room = places - 1, room - need
                taken |= names
            it.place = None if refusal else it.pooled + len(names)
            if refusal != it.refusal:
                it.refusal = refusal
                it.notify()

    def _too_many_trainings(self, namespace: str) -> Problem:
        return Problem(
            _TOO_MANY_TRAININGS,
            f"the namespace {namespace} may run {self._settings.max_trainings_per_namespace} trainings at once; this "
            "one goes on when another ends or is suspended, or the platform team can raise maxTrainingsPerNamespace",
        )

    def _too_many_clients(self, namespace: str, applicant: _Applicant) -> Problem:
        return Problem(
            _TOO_MANY_CLIENTS,
            f"spec.{'clientPools' if applicant.pooled else 'clientSelector'}: with this training's clients, the "
            f"standing FLClients and running trainings of the namespace {namespace} would have more than "
            f"{self._settings.max_clients_per_namespace}, where a large resource counts as several; use fewer or "
            "smaller ones, delete standing ones, wait for another training to end, or "
            "have the platform team raise maxClientsPerNamespace",
        )
