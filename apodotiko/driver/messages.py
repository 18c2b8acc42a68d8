"""Translates between the engine's commands and events, and the messages on the wire."""

import zlib
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from apodotiko import limits
from apodotiko.actions.messages import AloneTraining, Links, Placement, Reply, Request
from apodotiko.driver.journal import Journal
from apodotiko.driver.masking import masking_of, terms_of
from apodotiko.engine.events import Answered, Folded, FoldFailed, Refused
from apodotiko.engine.state import Fold, Invocation
from apodotiko.engine.stopping import watched_metric
from apodotiko.errors import presentable
from apodotiko.reductions.plan import Encoding, FoldOutcome, FoldPlan, Guard, Part, Step
from apodotiko.resources.learning import ServerStep
from apodotiko.resources.training import TrainingSpec
from apodotiko.secure.masked import Terms
from apodotiko.store import layout
from apodotiko.store.initial_model import InitialUrls
from apodotiko.store.interface import URL_SECONDS, Store
from apodotiko.transport.parts import part_count


class Messages:
    """Every call signs fresh URLs."""

    def __init__(
        self, journal: Journal, initial_model_urls: Callable[[], InitialUrls], own_helper_key: str | None = None
    ) -> None:
        self._own_helper_key = own_helper_key
        self._store, self._state, self._strategy = journal.store, journal.state, journal.engine.strategy
        self._run_id, self._initial_model_urls = journal.checkpoint.run_id, initial_model_urls

    @property
    def may_block(self) -> bool:
        """Whether the first `request` or `plan` for an id may have to begin an upload in the store."""
        return self._store.takes_parts and layout.has_large_objects(self._state.sizes)

    def name(self, id: int) -> str:
        """Unique across trainings, which share clients."""
        return f"{self._run_id}-{id}"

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
            encoding=self._encoding(),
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
        """A running fold gets no fresh URLs, unlike a client, so these last for as long as it may run."""
        timeout, has_moments = self._state.spec.invocation_timeout_seconds, fold.server_step.name != "average"
        store = self._store.with_url_seconds(timeout) if timeout > URL_SECONDS else self._store
        create = partial(_create_url, store, fold.id)
        # Sending changes must not alter the algorithm: where it averages whole models, the fold rebuilds them.
        rebuilds = self._encoding() != "weights" and not self._strategy.sends_deltas
        starts = {it.id: it.invocation.model.id for it in fold.updates if rebuilds and it.invocation.model}
        bases = sorted(set(starts.values()))
        terms, size = self._terms(), self._state.sizes.model
        return FoldPlan(
            parts=[
                Part(
                    update.id,
                    store.read_url(layout.update(update.id)),
                    weight,
                    update.client,
                    bases.index(starts[update.id]) if rebuilds else None,
                )
                for update, weight in zip(fold.updates, fold.weights, strict=True)
            ],
            model_url=store.read_url(layout.model(fold.model.id)),
            model_out_url=create(layout.model(fold.id), size),
            outcome_out_url=store.create_url(layout.fold_outcome(fold.id)),
            moments_url=store.read_url(layout.moments(fold.moments)) if fold.moments and has_moments else None,
            moments_out_url=create(layout.moments(fold.id), 3 * size) if has_moments else None,
            encoding=self._encoding(),
            base_urls=[store.read_url(layout.model(id)) for id in bases],
            guard=_guard(self._state.spec),
            scale=fold.scale,
            step=_with_defaults(fold.server_step),
            fleet_size=fold.fleet_size,
            ca=store.ca,
            masking=masking_of(self._state.spec, terms, self._run_id, fold, self.name) if terms else None,
        )

    def _terms(self) -> Terms | None:
        return terms_of(self._state.spec, self._strategy, self._own_helper_key)

    def _alone(self) -> AloneTraining:
        state = self._state
        metric = watched_metric(state.spec.stop, state.best.metrics if state.best else {})
        return AloneTraining(rounds=max(1, state.rounds), metric=metric)

    def _encoding(self) -> Encoding:
        spec = self._state.spec
        if spec.secure_aggregation:
            return "masked"
        if spec.update_encoding != "exact":
            return spec.update_encoding
        return "deltas" if self._strategy.sends_deltas or spec.privacy or spec.robustness else "weights"

    def _links(self, invocation: Invocation) -> dict[str, Any]:
        id, sizes = invocation.id, self._state.sizes
        read, create = self._store.read_url, partial(_create_url, self._store, id)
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


def _create_url(store: Store, writer: int, key: str, size: int = 0) -> str:
    """`writer` is the invocation or the fold that is to upload about `size` bytes."""
    if size <= limits.LARGE_BYTES:
        return store.create_url(key)
    return store.create_url_in_parts(key, layout.upload_marker(writer, key), part_count(size))


def _shuffle_seed(spec: TrainingSpec, invocation: Invocation) -> int:
    """torch keeps 32 bits of a seed. A fit that an earlier release opened has only its id."""
    fit = (
        invocation.id
        if invocation.earlier_fits is None
        else f"{invocation.partition[0]}/{invocation.round}/{invocation.earlier_fits}"
    )
    return zlib.crc32(f"{spec.seed}/{fit}".encode())


def _guard(spec: TrainingSpec) -> Guard | None:
    if spec.robustness:
        return Guard(spec.robustness.method, spec.robustness.clip_norm, spec.robustness.trim_fraction)
    if spec.privacy and spec.privacy.noise == "server":
        return Guard("clip", spec.privacy.clip_norm, noise_multiplier=spec.privacy.noise_multiplier)
    return None


def _with_defaults(step: ServerStep) -> Step:
    learning_rate = step.learning_rate or (1.0 if step.name in ("average", "momentum", "orthogonal") else 0.01)
    momentum = (0.0 if step.name == "adagrad" else 0.9) if step.momentum is None else step.momentum
    return Step(step.name, learning_rate, momentum, step.beta2, step.epsilon)


def reply_event(id: int, reply: Reply) -> Answered | Refused:
    if reply.refusal:
        return Refused(id, reply.refusal, presentable(reply.message))
    metrics = {presentable(name): value for name, value in reply.metrics.items()}
    cleaned: dict[str, Any] = {"metrics": metrics, "warnings": list(map(presentable, reply.warnings))}
    cleaned["compared"] = {presentable(name): it for name, it in reply.compared.items()}
    cleaned["sizes"] = reply.sizes
    cleaned["device"] = presentable(reply.device)
    return Answered(id, **reply.model_dump(exclude={"refusal", "message", "traceback"}) | cleaned)


def fold_event(id: int, outcome: FoldOutcome) -> Folded | FoldFailed:
    if outcome.error:
        return FoldFailed(id, presentable(outcome.error), outcome.is_helper_away)
    rejected = {update: presentable(reason) for update, reason in outcome.rejected.items()}
    return Folded(id, rejected, deferred=outcome.deferred, cut=outcome.cut)
