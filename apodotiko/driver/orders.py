"""Translates between the engine's commands and events, and the messages on the wire."""

import zlib
from collections.abc import Callable

from apodotiko.driver.journal import Journal
from apodotiko.engine.events import Answered, Folded, FoldFailed, Refused
from apodotiko.engine.state import Fold, Invocation
from apodotiko.errors import presentable
from apodotiko.resources.learning import ServerStep
from apodotiko.store import layout
from apodotiko.wire.invocation import Links, Placement, Reply, Request
from apodotiko.wire.plan import FoldOutcome, FoldPlan, Part, Step


class Orders:
    """Every call signs fresh URLs."""

    def __init__(self, journal: Journal, initial_model_url: Callable[[], str | None]) -> None:
        self._store, self._state, self._strategy = journal.store, journal.state, journal.engine.strategy
        self._run_id, self._initial_model_url = journal.checkpoint.run_id, initial_model_url

    def name(self, id: int) -> str:
        """Unique across trainings, which share clients."""
        return f"{self._run_id}-{id}"

    def request(self, invocation: Invocation) -> Request:
        spec, (index, count) = self._state.spec, invocation.partition
        return Request(
            action=invocation.action,
            run_id=self._run_id,
            task=spec.task.name,
            config=spec.task.config,
            seed=spec.seed,
            shuffle_seed=zlib.crc32(f"{spec.seed}/{invocation.id}".encode()),  # torch keeps 32 bits of a seed
            client=Placement(name=invocation.client, index=index, count=count) if invocation.client else None,
            model_round=invocation.model.round if invocation.model else 0,
            local=spec.local_training,
            max_samples=invocation.work.max_samples,
            proximal_mu=invocation.work.proximal_mu,
            deltas=self._strategy.sends_deltas,
            control_variates=self._strategy.uses_control_variates,
            links=Links(ca=self._store.ca, **self._links(invocation)),
        )

    def plan(self, fold: Fold) -> FoldPlan:
        store, has_moments = self._store, fold.server_step.name != "average"
        return FoldPlan(
            parts=[
                Part(update.id, store.read_url(layout.update(update.id)), weight)
                for update, weight in zip(fold.updates, fold.weights, strict=True)
            ],
            model_url=store.read_url(layout.model(fold.model.id)),
            model_out_url=store.create_url(layout.model(fold.id)),
            outcome_out_url=store.create_url(layout.fold_outcome(fold.id)),
            moments_url=store.read_url(layout.moments(fold.moments)) if fold.moments and has_moments else None,
            moments_out_url=store.create_url(layout.moments(fold.id)) if has_moments else None,
            deltas=self._strategy.sends_deltas,
            scale=fold.scale,
            step=_with_defaults(fold.server_step),
            fleet_size=fold.fleet_size,
            round=fold.round,
            ca=store.ca,
        )

    def _links(self, invocation: Invocation) -> dict[str, str | None]:
        read, create, id = self._store.read_url, self._store.create_url, invocation.id
        if invocation.action == "initialize":
            outputs = {"out": create(layout.model(id)), "frozen_out": create(layout.frozen(id))}
            return {"model": self._initial_model_url(), **outputs}
        if invocation.model is None:
            return {}
        links: dict[str, str | None] = {"model": read(layout.model(invocation.model.id))}
        if self._state.frozen:
            links["frozen"] = read(layout.frozen(self._state.frozen))
        if invocation.action == "publish":
            links["out"] = create(layout.PUBLISHED_MODEL)
        elif invocation.action == "fit":
            links["out"] = create(layout.update(id))
            if self._strategy.uses_control_variates:
                links["control"] = read(layout.control(invocation.control)) if invocation.control else None
                links["control_out"] = create(layout.control(id))
        return links


def _with_defaults(step: ServerStep) -> Step:
    learning_rate = step.learning_rate or (1.0 if step.name in ("average", "momentum") else 0.01)
    momentum = (0.0 if step.name == "adagrad" else 0.9) if step.momentum is None else step.momentum
    return Step(step.name, learning_rate, momentum, step.beta2, step.epsilon)


def reply_event(id: int, reply: Reply) -> Answered | Refused:
    if reply.refusal:
        return Refused(id, reply.refusal, presentable(reply.message))
    metrics = {presentable(name): value for name, value in reply.metrics.items()}
    return Answered(id, metrics=metrics, **reply.model_dump(exclude={"refusal", "message", "metrics"}))


def fold_event(id: int, outcome: FoldOutcome) -> Folded | FoldFailed:
    if outcome.error:
        return FoldFailed(id, presentable(outcome.error))
    return Folded(id, {update: presentable(reason) for update, reason in outcome.rejected.items()})
