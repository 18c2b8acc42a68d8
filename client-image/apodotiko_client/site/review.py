"""`apodotiko site check`: what a site's agent would say to a training, by the agent's own rules."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from apodotiko.accountant import noise_for
from apodotiko.actions.action import Placement, Request
from apodotiko.actions.fit import Fit
from apodotiko.driver.masking import terms_of
from apodotiko.errors import ApodotikoError, Finding
from apodotiko.plugins import new_task, strategy_class
from apodotiko.resources.training import TrainingSpec
from apodotiko_client.site.accounting import Budget
from apodotiko_client.site.ledger import Spending
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.readiness import fault_in_data
from apodotiko_client.site.stores import is_within


def review(spec: TrainingSpec, policy: Policy, spending: Spending) -> Iterator[Finding]:
    request = _fit_request(spec)
    objections = [Finding("Policy", "failed", str(it)) for it in policy.objections(request)]
    yield from objections or [Finding("Policy", "ok", "its fits are allowed")]
    yield _of_the_store(spec, policy)
    if spec.task.name in (it.name for it in policy.tasks):
        yield from _of_the_task(spec, policy)
    if request.charge:
        yield _of_the_budget(spec, request, Budget(policy.privacy.total_epsilon, policy.privacy.delta), spending)
    yield _of_the_approval(request, policy)
    if not policy.is_open(datetime.now(UTC)):
        yield Finding("Hours", "warning", f"policy.hours: the training waits for {', '.join(policy.hours or [])}")


def _fit_request(spec: TrainingSpec) -> Request:
    strategy = strategy_class(spec.strategy.name)()
    epsilon = spec.privacy and spec.privacy.epsilon
    return Request(
        action=Fit(encoding="deltas", control_variates=strategy.uses_control_variates),
        run_id="",
        task=spec.task.name,
        config=spec.task.config,
        client=Placement(name="site", index=0, count=1),
        local=spec.local_training,
        masking=terms_of(spec, strategy, None),
        privacy=spec.privacy,
        noise=noise_for(1 / spec.stop.max_rounds / 2, epsilon, spec.privacy.delta)
        if spec.privacy and epsilon
        else None,
    )


def _of_the_task(spec: TrainingSpec, policy: Policy) -> Iterator[Finding]:
    try:
        task = new_task(spec.task.name, spec.task.config)
        task.is_private = bool(spec.epsilon)
        _ = task.registered_algorithm  # It refuses a model that no budget can cover.
    except ApodotikoError as error:
        yield Finding("Task", "failed", str(error))
        return
    if not (data := policy.data_of(spec.task.name)).is_dir():
        yield Finding("Task", "failed", f"policy.dataDir: {data} is not a folder")
    elif fault := fault_in_data(policy, spec.task.name):
        yield Finding("Task", "failed", fault.text)
    else:
        yield Finding("Task", "ok", f"{spec.task.name} is installed, takes its options, and will read {data}")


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


def _of_the_budget(spec: TrainingSpec, request: Request, budget: Budget, spending: Spending) -> Finding:
    assert request.charge
    try:
        spending.require_room(budget, request)
    except ApodotikoError as error:
        return Finding("Budget", "failed", str(error))
    if request.is_private:
        return Finding("Budget", "ok", "what is left of the budget holds the whole training")
    left = int((1 - budget.share_of(spending.releases)) / budget.share_of(Counter([request.charge])))
    enough = f"the budget holds {left} more updates at this noise"
    if left < spec.stop.max_rounds:
        return Finding("Budget", "warning", f"policy.privacy.totalEpsilon: {enough}; the training may ask for more")
    return Finding("Budget", "ok", enough)


def _of_the_approval(request: Request, policy: Policy) -> Finding:
    if request.is_private and policy.privacy.needs_approval:
        return Finding("Approval", "warning", "policy.privacy.needsApproval: it will wait until you approve the study")
    if request.is_private:
        return Finding("Approval", "ok", "none is needed, since all that leaves is on the budget")
    what = "its surveys and evaluations are exact, so they" if request.charge else "its results are exact, so they"
    return Finding(
        "Approval", "warning", f"{what} will wait until you approve the study; see `apodotiko site requests`"
    )
