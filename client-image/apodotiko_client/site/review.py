"""`apodotiko site check`: what a site's agent would say to a training, by the agent's own rules."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

from apodotiko.actions.action import Placement, Request
from apodotiko.actions.fit import Fit
from apodotiko.driver.masking import terms_of
from apodotiko.errors import ApodotikoError, Finding
from apodotiko.plugins import new_task, strategy_class
from apodotiko.resources.training import TrainingSpec
from apodotiko_client.site.ledger import Spending
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.stores import is_within


def review(spec: TrainingSpec, policy: Policy, spending: Spending) -> Iterator[Finding]:
    objections = [Finding("Policy", "failed", str(it)) for it in policy.objections(_fit_request(spec))]
    yield from objections or [Finding("Policy", "ok", "its fits are allowed")]
    yield _of_the_store(spec, policy)
    if spec.task.name in (it.name for it in policy.tasks):
        yield from _of_the_task(spec, policy)
    if not objections:
        yield _of_the_budget(spec, policy, spending)
    if not policy.release.metrics and spec.evaluation.mode != "central":
        yield Finding("Evaluation", "warning", "policy.release.metrics: this site will not take part in evaluations")
    if not policy.release.counts and not (spec.privacy or spec.robustness):
        is_usual = policy.rules_for(spec.task.name).states_no_size and not spec.secure_aggregation
        weight = "those of an average site" if is_usual else f"{policy.release.stated_samples} samples"
        yield Finding("Weight", "warning", f"policy.release.counts: its updates will weigh as {weight}")
    if not policy.is_open(datetime.now(UTC)):
        yield Finding("Hours", "warning", f"policy.hours: the training waits for {', '.join(policy.hours or [])}")


def _fit_request(spec: TrainingSpec) -> Request:
    strategy = strategy_class(spec.strategy.name)()
    return Request(
        action=Fit(encoding="deltas", control_variates=strategy.uses_control_variates),
        run_id="check",
        task=spec.task.name,
        config=spec.task.config,
        client=Placement(name="site", index=0, count=1),
        local=spec.local_training,
        masking=terms_of(spec, strategy, None),
        privacy=spec.privacy,
    )


def _of_the_task(spec: TrainingSpec, policy: Policy) -> Iterator[Finding]:
    from apodotiko.task import AgreeingTask

    try:
        task = new_task(spec.task.name, spec.task.config)
    except ApodotikoError as error:
        yield Finding("Task", "failed", str(error))
        return
    if not (data := policy.data_of(spec.task.name)).is_dir():
        yield Finding("Task", "failed", f"policy.dataDir: {data} is not a folder")
    else:
        yield Finding("Task", "ok", f"{spec.task.name} is installed, takes its options, and will read {data}")
    if isinstance(task, AgreeingTask) and not policy.release.surveys:
        yield Finding("Survey", "warning", "policy.release.surveys: it can begin only if another client answers one")


def _of_the_store(spec: TrainingSpec, policy: Policy) -> Finding:
    store = spec.store
    if store is None:
        return Finding("Store", "warning", "the file names none; any but the gateway's own must be in policy.stores")
    bucket, _, prefix = store.url.removeprefix("s3://").rstrip("/").partition("/")
    if endpoint := store.public_endpoint or store.endpoint:
        places = [f"{endpoint.rstrip('/')}/{bucket}/{prefix}"]
    else:
        places = [f"https://{bucket}.s3{region}.amazonaws.com/{prefix}" for region in (f".{store.region}", "")]
    if any(is_within(place, allowed) for place in places for allowed in policy.stores):
        return Finding("Store", "ok", f"{store.url} is allowed")
    return Finding("Store", "failed", f"policy.stores: {places[0].rstrip('/')} is not in a listed store")


def _of_the_budget(spec: TrainingSpec, policy: Policy, spending: Spending) -> Finding:
    if not spec.privacy or spec.privacy.noise != "client":
        if policy.secure_aggregation:
            return Finding("Budget", "warning", "updates will leave this site under a mask, but without noise")
        return Finding("Budget", "warning", "exact updates will leave this site")
    noise = spec.privacy.noise_multiplier
    left = spending.updates_left(policy.privacy, noise)
    if math.isinf(left):
        return Finding("Budget", "ok", "policy.privacy.leastNoise is 0, so there is no limit")
    enough = f"the budget holds {left} more updates at this noise"
    if left and left < (spec.stop.max_rounds or math.inf):
        return Finding("Budget", "warning", f"policy.privacy.totalEpsilon: {enough}; the training may ask for more")
    try:
        spending.require_room(policy.privacy, noise)
    except ApodotikoError as error:
        return Finding("Budget", "failed", str(error))
    return Finding("Budget", "ok", enough)
