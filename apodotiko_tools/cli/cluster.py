"""Commands that talk to a cluster. As `kubectl-apodotiko` they are a kubectl plugin."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from apodotiko_tools.cli.options import Format, Output, examples, show, show_findings

if TYPE_CHECKING:
    from apodotiko_operator.inspection.trainings import Sighting
    from apodotiko_operator.kube import Kube

commands = typer.Typer()
model = typer.Typer(help="List and get the models of a namespace.", no_args_is_help=True)
commands.add_typer(model, name="model")

Name = Annotated[str, typer.Argument(metavar="NAME", help="A FederatedTraining.")]
Namespace = Annotated[str | None, typer.Option("--namespace", "-n", help="Default: the context's.")]
KubeContext = Annotated[str | None, typer.Option("--context", help="A context of the kubeconfig.")]
Endpoint = Annotated[str | None, typer.Option(metavar="URL", help="The S3 server as this machine reaches it.")]
T = TypeVar("T")
_WATCH_SECONDS = 1
_ERRORS_SHOWN = 3


@commands.command(epilog=examples("doctor", "doctor --endpoint http://127.0.0.1:8333"))
def doctor(
    endpoint: Endpoint = None, namespace: Namespace = None, context: KubeContext = None, output: Output = Format.text
) -> None:
    """Check a cluster: CRDs, operator, runtime, HAMi and the store. Say why any training is stalled."""
    from apodotiko_operator.inspection.doctor import diagnose

    show_findings(on_cluster(context, namespace, partial(diagnose, endpoint=endpoint)), output)


@commands.command(epilog=examples("status mnist", "status mnist --watch -n research"))
def status(
    name: Name,
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Print every change until the training ends.")] = False,
    namespace: Namespace = None,
    context: KubeContext = None,
    output: Output = Format.text,
) -> None:
    """Show how a training is doing. Exits with 1 if it has failed."""
    from apodotiko_operator.inspection.trainings import see_training

    async def follow(kube: "Kube", namespace: str) -> str:
        shown, said = None, set[str]()
        while True:
            seen = await see_training(kube, namespace, name)
            is_last = not watch or seen.status.get("phase") in ("Succeeded", "Failed")
            text, news = _status_text(name, seen), [line for line in _task_lines(seen) if line not in said]
            text = "\n  ".join([text, *_client_lines(seen.status, with_table=is_last)])
            if text != shown or news:
                show(output, _as_json(seen), "\n  ".join([shown := text, *news]))
                said.update(news)
            if is_last:
                return str(seen.status.get("phase"))
            await asyncio.sleep(_WATCH_SECONDS)

    raise typer.Exit(on_cluster(context, namespace, follow) == "Failed")


@model.command("list", epilog=examples("model list", "model list mnist -n research"))
def list_(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="Only the runs of this name.", show_default=False)] = "",
    endpoint: Endpoint = None,
    namespace: Namespace = None,
    context: KubeContext = None,
    output: Output = Format.text,
) -> None:
    """List the namespace's models in the platform's store, those of deleted trainings too."""
    from apodotiko_operator.inspection.models import list_models
    from apodotiko_operator.inspection.stores import RunStores
    from apodotiko_tools.report.alignment import aligned

    runs = on_cluster(context, namespace, lambda kube, space: list_models(RunStores(kube, space, endpoint), name))
    rows = [("NAME", "RUN", "WRITTEN", "MODEL", "TRAINING")]
    for run in runs:
        kind = "published" if run["published"] else "unfinished"
        rows.append((run["name"], run["run"], run["writtenAt"], kind, run["training"] or "(deleted)"))
    show(output, runs, aligned(rows) if runs else "no model is stored")


@model.command(
    epilog=examples("model get mnist", "model get mnist --out mnist.safetensors", "model get mnist --run 5f1c")
)
def get(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A FederatedTraining, which may have been deleted.")],
    run: Annotated[str | None, typer.Option(metavar="ID", help="A run that `model list` shows, or its start.")] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to save it. Shards go into a folder of this name.")
    ] = Path("model.safetensors"),
    endpoint: Endpoint = None,
    namespace: Namespace = None,
    context: KubeContext = None,
    output: Output = Format.text,
) -> None:
    """Download the published model, or of an unfinished training the best so far."""
    from apodotiko_operator.inspection.models import download_model
    from apodotiko_operator.inspection.stores import RunStores

    saved = on_cluster(
        context, namespace, lambda kube, space: download_model(RunStores(kube, space, endpoint), name, run, out)
    )
    note = "" if saved.phase == "Succeeded" else "; it is the best so far, without frozen tensors or tied copies"
    note += "".join(f", and {it}" for it in saved.documents)
    result = {
        "documents": list(map(str, saved.documents)),
        "model": str(saved.path),
        "modelRound": saved.round,
        "phase": saved.phase,
    }
    show(output, result, f"saved the model of round {saved.round} to {saved.path}{note}")


def on_cluster(context: str | None, namespace: str | None, work: Callable[["Kube", str], Awaitable[T]]) -> T:
    from apodotiko_operator.kube import connect, current_namespace

    async def connected() -> T:
        async with connect(context) as kube:
            return await work(kube, namespace or current_namespace(context))

    return asyncio.run(connected())


def _as_json(seen: "Sighting") -> dict[str, Any]:
    more = {"operatorProblem": seen.operator_problem, "taskLog": list(map(asdict, seen.task_log or []))}
    return seen.status | {key: value for key, value in more.items() if value}


def _task_lines(seen: "Sighting") -> list[str]:
    if seen.task_log is None:
        hidden = "the task's own errors are hidden from you; they need the role view, or the right to get tasklogs"
        return [hidden] if "lastFailure" in seen.status or seen.status.get("phase") == "Failed" else []
    warnings, errors = ([it for it in seen.task_log if it.level == level] for level in ("warning", "error"))
    return [f"{it.level} at {it.client or 'the evaluator'}: {it.text}" for it in warnings + errors[-_ERRORS_SHOWN:]]


def _client_lines(status: dict[str, Any], with_table: bool) -> list[str]:
    from apodotiko_tools.report.clients import clients_text, sentences_of

    shown = status.get("byClient", {})
    return clients_text(shown, status.get("metricRanges", ())) if with_table else sentences_of(shown.get("clients", []))


def _status_text(name: str, seen: "Sighting") -> str:
    from apodotiko_tools.wording import FLATTERS, figures_text

    if not (status := seen.status):
        return f"{name}: {seen.operator_problem or 'no operator has seen it yet; try: apodotiko doctor'}"
    line = f"{name}: {status['phase']}"
    if "round" in status:
        metrics, ranges = status.get("metrics", {}), status.get("metricRanges", {})
        figures = figures_text(metrics, ranges, status.get("metricsSplit"), status.get("clientsLeftOut", 0))
        line += f"  round {status['round']}  {figures}  ${status['costUsd']:.4f}"
        line += f"  {status['trainingClients']} of {status['clients']} clients training  {status['failures']} failures"
    notes = [
        f"{it['reason']}: {it['message']}" for it in status["conditions"] if it["status"] == "True" and it["message"]
    ]
    notes += [f"model: {status['modelUrl']}"] if status["phase"] == "Succeeded" else []
    notes += [FLATTERS] if status.get("chosenOn") == "test" else []
    return "\n  ".join([line, *filter(None, [seen.operator_problem]), *notes])
