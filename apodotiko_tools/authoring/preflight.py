"""`apodotiko check`: one short real round, and what its measurements mean for a cluster."""

import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from apodotiko.engine.budget import DROWNED, drowned_signal
from apodotiko.engine.records import DropRecord, InvocationRecord, WarningRecord
from apodotiko.engine.stages import stepping
from apodotiko.engine.state import ClientState, State
from apodotiko.errors import Finding
from apodotiko.plugins import built_in_tasks, strategy_class
from apodotiko.reductions.memory import fold_memory
from apodotiko.resources.client import ClientSpec, Partition
from apodotiko.resources.fleet import members
from apodotiko.resources.loader import Plan
from apodotiko.resources.schema import quantity
from apodotiko.store import layout
from apodotiko.tasks.outlines import outlines
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.local.runner import run_locally
from apodotiko_tools.report.run import StoredRun, load_run

_STEPS = 5
_TRIED_CLIENTS = 4
_MIB = 2**20

_GATED_BY_KNATIVE = (
    "nodeSelector",
    "tolerations",
    "volumes",
    "affinity",
    "priorityClassName",
    "runtimeClassName",
    "securityContext",
)


async def preflight(plan: Plan, data_dir: Path) -> list[Finding]:
    findings = list(_of_the_file(plan, data_dir))
    local = [name for name, it in plan.clients.items() if not it.runs_elsewhere]
    if not local:
        return [*findings, Finding("Task", "warning", "not tried: every client runs elsewhere")]
    spread = {local[turn * (len(local) - 1) // (_TRIED_CLIENTS - 1)] for turn in range(_TRIED_CLIENTS)}
    tried = {
        name: ClientSpec(partition=spec.partition or Partition(index=index, count=len(plan.clients)))
        for index, (name, spec) in enumerate(plan.clients.items())
        if name in spread
    }
    spec, local_training = plan.training.spec, plan.training.spec.local_training
    # Only a local file can be tried as the start: a URL may need the cluster's credentials.
    start = spec.initial_model if spec.initial_model and "://" not in spec.initial_model else None
    stop = spec.stop.manifest() | {"maxRounds": 1, "maxSeconds": None, "maxCostUsd": None}
    everyone = {"clientsPerRound": len(tried), "concurrencyRatio": 1, "invocationTimeoutSeconds": 600}
    private: dict[str, object] = {"store": None, "mlflow": None, "continueFrom": None, "requireEveryClient": False}
    private["evaluation"] = spec.evaluation.manifest() | {"compareAlone": False}
    if secure := spec.secure_aggregation:  # With a helper of its own, so that the trial shows what would be cut.
        masked = secure.manifest() | {"minClients": 2, "helper": None}
        private["secureAggregation"] = masked if len(tried) > 1 else None
    if outline := outlines().get(spec.task.name):
        private["task"] = {"name": spec.task.name, "config": outline.for_a_trial(spec.task.config)}
    trial = Plan(plan.training, tried).changed(stop=stop, suspend=False, initialModel=start, **everyone, **private)
    with tempfile.TemporaryDirectory() as folder:
        tracebacks: list[str] = []
        options = RunOptions(Path(folder), data_dir, workers=1, say=lambda line: None, on_traceback=tracebacks.append)
        await run_locally(trial, options, _STEPS * local_training.batch_size * local_training.batches_per_step)
        findings += _of_the_trial(plan, load_run(Path(folder)))
        return [*findings, *(Finding("Traceback", "warning", text) for text in dict.fromkeys(tracebacks))]


def _of_the_file(plan: Plan, data_dir: Path) -> Iterator[Finding]:
    spec = plan.training.spec
    pods = {name: it for name, it in plan.clients.items() if not it.runs_elsewhere}
    if spec.task.name not in built_in_tasks().names and (bare := [name for name, it in pods.items() if not it.image]):
        yield Finding(
            "Image", "failed", f"{bare[0]} names no image, and the default one lacks the task {spec.task.name}"
        )
    if data_dir.is_dir() and (bare := [name for name, it in pods.items() if not it.volume_mounts]):
        yield Finding("Data", "warning", f"{bare[0]} mounts no volume, so on a cluster it will not see {data_dir}")
    if spec.store and not spec.store.secret_name:
        yield Finding("Store", "failed", "spec.store.secretName: is required on a cluster")
    if spec.secure_aggregation and not spec.secure_aggregation.helper:
        yield Finding("Helper", "failed", "spec.secureAggregation.helper: is required on a cluster")
    if spec.initial_model and not spec.initial_model.startswith(("s3://", "https://")):
        yield Finding("Start", "failed", "spec.initialModel: on a cluster it must be an s3:// or https:// URL")
    if gated := {field for it in pods.values() for field in _GATED_BY_KNATIVE if it.manifest().get(field)}:
        advice = "may need feature flags where clients run on Knative; run apodotiko doctor"
        yield Finding("Knative", "warning", f"{', '.join(sorted(gated))} {advice}")


def _of_the_trial(plan: Plan, run: StoredRun) -> Iterator[Finding]:
    state, invocations = run.checkpoint.state, run.records(InvocationRecord)
    faults = {
        it.message: it.client or "the evaluator" for it in invocations if it.outcome in ("error", "fatal", "timeout")
    }
    faults |= {
        f"its update was rejected: {it.message}": it.client for it in run.records(DropRecord) if it.reason == "rejected"
    }
    yield from (Finding("Task", "failed", f"{who}: {message}") for message, who in faults.items())
    if state.reason == "MetricMissing":  # The round itself worked, so its measurements hold.
        yield Finding(state.reason, "failed", state.message)
    elif state.reason == stepping.NO_RESULT and len(state.clients) < len(plan.clients):
        yield Finding("Task", "warning", f"on the rows of only {len(state.clients)} clients: {state.message}")
        return
    elif state.phase != "Succeeded":
        yield from () if faults else [Finding("Task", "failed", state.message)]
        return
    fits = [fit for fit in run.fits() if fit.outcome == "answered"]
    steps = "one step" if plan.training.spec.epsilon else f"up to {_STEPS} steps"
    done = (
        f"{len(state.clients)} clients summed their rows" if state.steps else f"{len(fits)} clients trained for {steps}"
    )
    yield Finding("Task", "ok", f"{done}; the fold and the evaluation work")
    if kept := [layout.client_state(it.state_from, it.name) for it in state.clients.values() if it.state_from]:
        largest = max((run.folder / "store" / key).stat().st_size for key in kept)
        yield Finding("State", "ok", f"a client keeps up to {largest / _MIB:.2f} MiB of its own between fits")
    for warning in run.records(WarningRecord):
        if warning.reason not in (
            DROWNED,
            "NoImprovement",
            stepping.UNUSED,
        ):  # A few steps of a few clients say nothing on these.
            yield Finding(warning.reason, "failed" if warning.reason == "MetricMissing" else "warning", warning.message)
    fleet = {it.name: ClientState(it, index) for index, it in enumerate(members(plan.clients))}
    whole = State(plan.training.spec, fleet, preparing=state.preparing)
    if drowned := drowned_signal(whole, strategy_class(whole.spec.strategy.name)()):
        yield Finding("Privacy", "warning", drowned)
    yield from (Finding(stepping.UNUSED, "warning", it) for it in stepping.unused_fields(whole) if state.steps)
    yield from _of_the_sizes(plan, run)
    spec = plan.training.spec
    if spec.secure_aggregation or state.steps:  # A masked fit does not tell how much of its data it has trained on.
        return
    private = state.preparing.traits.private  # The trial's one step took every person.
    passes = min(1, private.passes / spec.stop.max_rounds) if private else spec.local_training.epochs
    seconds = max(it.duration_seconds * it.samples * passes / it.trained_samples for it in fits)
    slow = seconds > spec.invocation_timeout_seconds
    limit = f"; spec.invocationTimeoutSeconds is {spec.invocation_timeout_seconds}"
    yield Finding(
        "Time", "warning" if slow else "ok", f"a whole fit would take about {seconds:.2g} s on one core here{limit}"
    )


def _size_text(size_bytes: int) -> str:
    return f"{size_bytes / 1024:.1f} KiB" if size_bytes < _MIB else f"{size_bytes / _MIB:.2f} MiB"


def _of_the_sizes(plan: Plan, run: StoredRun) -> Iterator[Finding]:
    spec = plan.training.spec
    sizes = run.checkpoint.state.preparing.sizes
    travelling, whole = sizes.model, sum(sizes.published)
    # Master weights and control variates can make a round's model the larger of the two.
    sizes_text = f"{_size_text(travelling)} travel each round; the published model has {_size_text(whole)}"
    yield Finding("Model", "ok", sizes_text)
    updates = 2 * min(spec.clients_per_round, len(plan.clients))  # Late ones can double a round's.
    needed = fold_memory(spec, travelling, updates).least_bytes
    if spec.aggregator.memory and needed > quantity(spec.aggregator.memory):
        yield Finding("Aggregator", "failed", f"spec.aggregator.memory: a fold needs up to {needed // _MIB}Mi")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    name, least = min(
        ((name, it.resources.memory) for name, it in plan.clients.items()), key=lambda it: quantity(it[1])
    )
    message = f"the trial took {peak // _MIB}Mi; {name} has {least}"
    yield Finding("Memory", "ok" if peak <= quantity(least) else "failed", message)
