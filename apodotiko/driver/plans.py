"""Translates between the engine's folds, and the aggregator's plans and outcomes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from apodotiko import limits
from apodotiko.algorithms.plan import FoldOutcome, FoldPlan, Guard, Step
from apodotiko.driver.journal import Journal
from apodotiko.driver.masking import masking_of
from apodotiko.engine import allowance
from apodotiko.engine.events import Folded, FoldFailed
from apodotiko.engine.state import Fold
from apodotiko.errors import presentable
from apodotiko.progress import Progress
from apodotiko.reductions.interface import Part
from apodotiko.resources.learning import ServerStep
from apodotiko.resources.training import TrainingSpec
from apodotiko.secure.masked import Terms
from apodotiko.store import layout
from apodotiko.store.interface import URL_SECONDS, Store
from apodotiko.transport.parts import Destination, part_count


def plan_of(journal: Journal, fold: Fold, terms: Terms | None, name: Callable[[int], str]) -> FoldPlan:
    """A running fold gets no fresh URLs, unlike a client, so these last for as long as it may run."""
    state, strategy = journal.state, journal.engine.rounds.strategy
    encoding, size = journal.engine.rounds.encoding, state.preparing.sizes.model
    timeout, has_moments = state.spec.invocation_timeout_seconds, fold.has_moments(state.steps)
    store = journal.store.with_url_seconds(timeout) if timeout > URL_SECONDS else journal.store
    create = partial(create_url, store, fold.id)
    # Sending changes must not alter the algorithm: where it averages whole models, the fold rebuilds them.
    rebuilds = encoding != "weights" and not (strategy.sends_deltas or state.spec.epsilon)
    starts = {it.id: it.invocation.model.id for it in fold.updates if rebuilds and it.invocation.model}
    bases = sorted(set(starts.values()))
    noises = [it.invocation.noise.multiplier for it in fold.updates if it.invocation.noise]
    frozen = None if terms or state.spec.privacy else state.preparing.frozen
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
        encoding=encoding,
        base_urls=[store.read_url(layout.model(id)) for id in bases],
        guard=_guard(state.spec),
        scale=fold.scale,
        step=_with_defaults(fold.server_step),
        fleet_size=fold.fleet_size,
        ca=store.ca,
        algorithm=state.preparing.traits.algorithm,
        masking=masking_of(state.spec, terms, journal.checkpoint.run_id, fold, name) if terms else None,
        frozen_url=store.read_url(layout.frozen(frozen)) if frozen else None,
        noise=math.hypot(*noises),
        is_last=bool(noises) and not all(allowance.can_afford_spare(state, it.client) for it in fold.updates),
    )


def create_url(store: Store, writer: int, key: str, size: int = 0) -> Destination:
    """`writer` is the invocation or the fold that is to upload about `size` bytes."""
    if size <= limits.LARGE_BYTES:
        return store.create_url(key)
    return store.create_url_in_parts(key, layout.upload_marker(writer, key), part_count(size))


def _guard(spec: TrainingSpec) -> Guard | None:
    if spec.robustness:
        return Guard(spec.robustness.method, spec.robustness.clip_norm, spec.robustness.trim_fraction)
    if noise := spec.privacy and spec.privacy.of_whole_clients("server"):
        return Guard("clip", noise.clip_norm, noise_multiplier=noise.noise_multiplier)
    return None


def _with_defaults(step: ServerStep) -> Step:
    learning_rate = step.learning_rate or (1.0 if step.name in ("average", "momentum", "orthogonal") else 0.01)
    momentum = (0.0 if step.name == "adagrad" else 0.9) if step.momentum is None else step.momentum
    return Step(step.name, learning_rate, momentum, step.beta2, step.epsilon)


def fold_event(id: int, outcome: FoldOutcome) -> Folded | FoldFailed:
    if outcome.error:
        return FoldFailed(id, presentable(outcome.error), outcome.is_unavailable)
    rejected = {update: presentable(reason) for update, reason in outcome.rejected.items()}
    unused = {update: presentable(reason) for update, reason in outcome.unused.items()}
    folded = Folded(id, rejected, deferred=outcome.deferred, cut=outcome.cut, unused=unused, groups=outcome.groups)
    if not (said := outcome.progress):
        return folded
    texts = {"result": presentable(said.result), "failure": presentable(said.failure)}
    warnings = list(map(presentable, said.warnings[: limits.WARNINGS]))
    return replace(folded, progress=Progress(said.split, said.loss, warnings=warnings, **texts))
