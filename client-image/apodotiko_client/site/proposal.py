"""A proposal: all that an approval covers. It is made of the request's real fields, so a changed one is another."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, Self

from apodotiko import limits
from apodotiko.actions.action import Message, Request
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.actions.study import Study
from apodotiko.resources.learning import LocalTraining, Privacy
from apodotiko_client.site.policy import Policy

# Long enough that a coordinator cannot find two proposals with one id, show the one and run the other.
_ID_CHARACTERS = 24
_MOST_BYTES = 2 * limits.TASK_CONFIG_BYTES


class Masks(Message):
    """Without their width, which a training may widen as it goes."""

    helper_key: str
    min_clients: int
    max_weight: int
    max_change: float


class Proposal(Message):
    run_id: str
    site: str
    """This site's name in the training."""
    task: str
    options: dict[str, Any]
    seed: int
    data_dir: str
    columns: list[str] | None
    person: str | None
    algorithm: str
    local: LocalTraining
    privacy: Privacy | None
    masks: Masks | None
    study: Study

    @classmethod
    def of(cls, request: Request, policy: Policy) -> Self:
        study, terms, task = request.study, request.masking, policy.task(request.task)
        if study is None or request.client is None:
            raise DeclinedError(
                "approval", "exact results leave only for an approved study, and the request names none"
            )
        for setting in _departures(request, study):
            raise DeclinedError("approval", f"the request's {setting} is not as its study says")
        proposal = cls(
            run_id=request.run_id,
            site=request.client.name,
            task=request.task,
            options=request.config,
            seed=request.seed,
            data_dir=str(policy.data_of(request.task).resolve()),
            columns=task.columns,
            person=task.person,
            algorithm=request.algorithm,
            local=request.local.model_copy(update={"epochs": min(study.epochs, policy.most_epochs)}),
            privacy=request.privacy,
            masks=terms and Masks.model_validate(terms, from_attributes=True),
            study=study,
        )
        if len(proposal._text()) > _MOST_BYTES:
            raise DeclinedError("approval", f"the study's description is larger than {_MOST_BYTES // 1024} KiB")
        return proposal

    @property
    def id(self) -> str:
        return hashlib.sha256(self._text().encode()).hexdigest()[:_ID_CHARACTERS]

    @property
    def run_digest(self) -> str:
        """The same for all versions of one training, and fit for a file's name."""
        return hashlib.sha256(ascii(self.run_id).encode()).hexdigest()[:_ID_CHARACTERS]

    def covers(self, other: "Proposal") -> bool:
        """A training may end sooner than was approved."""
        if other.run_id != self.run_id or other.study.most_rounds > self.study.most_rounds:
            return False
        as_long = other.study.model_copy(update={"most_rounds": self.study.most_rounds})
        return other.model_copy(update={"study": as_long})._text() == self._text()

    def _text(self) -> str:
        return json.dumps(self.model_dump(mode="json"), sort_keys=True)


def _departures(request: Request, study: Study) -> Iterator[str]:
    if request.local.epochs != study.epochs and not (study.varies_fits and request.action.contribution):
        yield "number of epochs"
    yield from request.action.departures(request, study)
