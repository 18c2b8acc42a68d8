"""Translates between the engine's commands and events, and the messages on the wire."""

import zlib
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from apodotiko.actions.messages import AloneTraining, Links, Placement, Reply, Request
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.driver.journal import Journal
from apodotiko.driver.masking import terms_of
from apodotiko.driver.plans import create_url, encoding_of, plan_of
from apodotiko.engine.events import Answered, Refused
from apodotiko.engine.state import Fold, Invocation
from apodotiko.engine.stopping import watched_metric
from apodotiko.errors import presentable
from apodotiko.resources.training import TrainingSpec
from apodotiko.secure.masked import Terms
from apodotiko.store import layout
from apodotiko.store.initial_model import InitialUrls


class Messages:
    """Every call signs fresh URLs."""

    def __init__(
        self, journal: Journal, initial_model_urls: Callable[[], InitialUrls], own_helper_key: str | None = None
    ) -> None:
        self._journal, self._own_helper_key = journal, own_helper_key
        self._store, self._state, self._strategy = journal.store, journal.state, journal.engine.strategy
        self._run_id, self._initial_model_urls = journal.checkpoint.run_id, initial_model_urls

    @property
    def may_block(self) -> bool:
        """Whether the first `request` or `plan` for an id may have to begin an upload in the store."""
        return self._store.takes_parts and layout.has_large_objects(self._state.sizes)

    def name(self, id: int) -> str:
        """Unique across trainings, which share clients."""
        writer = self._journal.checkpoint.writer_of(id)
        return f"{self._run_id}-{writer}-{id}" if writer else f"{self._run_id}-{id}"

    def request(self, invocation: Invocation) -> Request:
        spec, (index, count) = self._state.spec, invocation.partition
        epochs = invocation.work.epochs or spec.local_training.epochs
        return Request(
            action=invocation.action,
            run_id=self._run_id,
            task=spec.task.name,
            config=spec.task.config,
            seed=spec.seed,
            shuffle_seed=_shuffle_seed(spec, invocation),
            client=Placement(name=invocation.client, index=index, count=count) if invocation.client else None,
            model_round=invocation.model.round if invocation.model else 0,
            local=spec.local_training.model_copy(update={"epochs": epochs}),
            max_samples=invocation.work.max_samples,
            proximal_mu=invocation.work.proximal_mu,
            encoding=encoding_of(spec, self._strategy),
            masking=self._terms(),
            privacy=spec.privacy,
            control_variates=self._strategy.uses_control_variates,
            shares_tallies=invocation.action == "evaluate" and invocation.client is not None,
            state_from=invocation.state_from,
            state_to=invocation.id if invocation.action == "fit" and self._state.keeps_client_state else None,
            alone=self._alone() if invocation.action == "compare" else None,
            sizes=self._state.sizes if invocation.action == "initialize" and self._store.takes_parts else None,
            counts_random_layers=invocation.action == "initialize" and self._strategy.counts_random_layers,
            links=Links(ca=self._store.ca, **self._links(invocation)),
        )

    def plan(self, fold: Fold) -> FoldPlan:
        return plan_of(self._journal, fold, self._terms(), self.name)

    def _terms(self) -> Terms | None:
        return terms_of(self._state.spec, self._strategy, self._own_helper_key)

    def _alone(self) -> AloneTraining:
        state = self._state
        metric = watched_metric(state.spec.stop, state.best.metrics if state.best else {})
        return AloneTraining(rounds=max(1, state.rounds), metric=metric)

    def _links(self, invocation: Invocation) -> dict[str, Any]:
        id, sizes = invocation.id, self._state.sizes
        read, create = self._store.read_url, partial(create_url, self._store, id)
        if invocation.action == "initialize":
            surveys = {client: read(layout.survey(survey)) for client, survey in sorted(self._state.surveys.items())}
            outputs = {
                "out": create(layout.model(id), sizes.model),
                "frozen_out": create(layout.frozen(id), sizes.frozen),
            }
            return asdict(self._initial_model_urls()) | {"surveys": surveys} | outputs
        if invocation.model is None:
            return {"out": create(layout.survey(id))}
        links: dict[str, Any] = {"model": read(layout.model(invocation.model.id))}
        if self._state.frozen:
            links["frozen"] = read(layout.frozen(self._state.frozen))
        if invocation.client and invocation.state_from:
            links["state"] = read(layout.client_state(invocation.state_from, invocation.client))
        if invocation.action == "publish":
            *links["shards_out"], links["out"] = map(create, layout.published_keys(self._state), (*sizes.published, 0))
        elif invocation.action == "evaluate" and (invocation.client or invocation.tallies):
            links["out"] = create(layout.tallies(id))
            links["tallies"] = {who: read(layout.tallies(it)) for who, it in invocation.tallies.items()}
        elif invocation.action == "compare" and self._state.first_model:
            links["first"] = read(layout.model(self._state.first_model.id))
        elif invocation.action == "fit":
            links["out"] = create(layout.update(id), sizes.model)
            if invocation.client and self._state.keeps_client_state:
                links["state_out"] = create(layout.client_state(id, invocation.client), sizes.local_layers)
            if self._strategy.uses_control_variates:
                links["control"] = read(layout.control(invocation.control)) if invocation.control else None
                links["control_out"] = create(layout.control(id), sizes.model)
        return links


def _shuffle_seed(spec: TrainingSpec, invocation: Invocation) -> int:
    """torch keeps 32 bits of a seed. A fit that an earlier release opened has only its id."""
    fit = (
        invocation.id
        if invocation.earlier_fits is None
        else f"{invocation.partition[0]}/{invocation.round}/{invocation.earlier_fits}"
    )
    return zlib.crc32(f"{spec.seed}/{fit}".encode())


def reply_event(id: int, reply: Reply) -> Answered | Refused:
    if reply.refusal:
        return Refused(id, reply.refusal, presentable(reply.message))
    metrics = {presentable(name): value for name, value in reply.metrics.items()}
    cleaned: dict[str, Any] = {"metrics": metrics, "warnings": list(map(presentable, reply.warnings))}
    cleaned["compared"] = {presentable(name): it for name, it in reply.compared.items()}
    cleaned["sizes"] = reply.sizes
    cleaned["device"] = presentable(reply.device)
    return Answered(id, **reply.model_dump(exclude={"refusal", "message", "traceback"}) | cleaned)
