"""`apodotiko describe`, for a training's file, a run's folder or a training on a cluster."""

import asyncio
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from apodotiko.errors import ApodotikoError, InputError, presentable
from apodotiko.plugins import require_module
from apodotiko_tools.cli.cluster import Endpoint, KubeContext, Namespace, on_cluster
from apodotiko_tools.cli.options import (
    DataDir,
    Format,
    GatewayDir,
    ListenOn,
    Output,
    Workers,
    examples,
    show,
    write_whole,
)

if TYPE_CHECKING:
    from apodotiko_operator.dispatch.task_log import TaskLogLine
    from apodotiko_operator.kube import Kube
    from apodotiko_tools.description.surveys import Surveys

commands = typer.Typer()


@commands.command(
    epilog=examples(
        "describe heart.yaml --out heart.html",
        "describe heart.yaml --by sex --out table1.html",
        "describe heart.yaml --dictionary columns.yaml",
        "describe heart.yaml --listen :8443 --gateway-dir gateway",
        "describe runs/heart -o json",
        "describe heart --cluster -n research",
    )
)
def describe(
    source: Annotated[
        str, typer.Argument(metavar="FILE", help="A training's file or a run's folder. With --cluster, its name.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page with charts.")] = None,
    dictionary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a first column dictionary, to edit.")
    ] = None,
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Give a Table 1 with this column's groups.")] = None,
    time: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Draw survival curves, with the target as the event. Default: the file's."),
    ] = None,
    data_dir: DataDir = None,
    workers: Workers = None,
    listen: ListenOn = None,
    gateway_dir: GatewayDir = None,
    cluster: Annotated[bool, typer.Option("--cluster", help="Read the surveys of a training on a cluster.")] = False,
    namespace: Namespace = None,
    context: KubeContext = None,
    endpoint: Endpoint = None,
    output: Output = Format.text,
) -> None:
    """Show statistics of the clients' data, by site and overall, and where the sites differ. Nothing is trained."""
    from apodotiko.resources.loader import load_plan
    from apodotiko_tools.description.statistics import description_of
    from apodotiko_tools.description.surveys import stored_surveys, survey_now
    from apodotiko_tools.description.wording import as_text
    from apodotiko_tools.local.options import RunOptions, data_folder, listen_option
    from apodotiko_tools.local.workspace import store_in
    from apodotiko_tools.report import findings

    if out:
        require_module("matplotlib")
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out: {out} must end in .html")
    if dictionary and dictionary.exists():
        raise InputError(f"--dictionary: {dictionary} exists, and may hold your edits; choose another name")
    if not cluster and (namespace or context or endpoint):
        raise InputError("--namespace, --context and --endpoint are for a training on a cluster; add --cluster")
    is_stored = cluster or Path(source).is_dir()
    if is_stored and (data_dir or workers or listen or gateway_dir):
        raise InputError("--data-dir, --workers, --listen and --gateway-dir are for a training's file")
    if is_stored and (by or time):
        cure = "give its file, or run a training whose spec.task.config has model: describe and by"
        raise InputError(f"--by and --time ask the clients new questions, which a stored run cannot; {cure}")
    if cluster:
        surveys = on_cluster(context, namespace, partial(_cluster_surveys, source, endpoint))
    elif is_stored:
        surveys = stored_surveys(store_in(Path(source)))
    else:
        options = RunOptions(Path(), data_folder(data_dir), workers or 1, listen=listen_option(listen, gateway_dir))
        surveys = asyncio.run(survey_now(load_plan(Path(source)), options, by, time))
    if not surveys.answered:
        reasons = "; ".join(f"{site}: {why}" for site, why in list(surveys.silent.items())[:5])
        raise ApodotikoError(presentable(f"there is nothing to describe: {surveys.failure or reasons}"))

    description = description_of(surveys) | ({"groups": surveys.groups} if surveys.groups else {})
    if out:
        from apodotiko_tools.description.page import render_page

        write_whole(out, render_page(description).encode())
    if dictionary and not surveys.dictionary:
        raise InputError("--dictionary: only tables have columns")
    if dictionary:
        write_whole(dictionary, surveys.dictionary.encode())
    written = [f"{what}: {path}" for what, path in (("page", out), ("dictionary", dictionary)) if path]
    text = findings.as_text(surveys.groups) if surveys.groups else as_text(description)
    if surveys.groups and is_stored:  # A run has printed them as they came.
        text = "\n".join([text, *(f"warning: {it}" for it in (*surveys.warnings, *surveys.groups["warnings"]))])
    show(output, description, "\n\n".join([text, *written]))
    raise typer.Exit(surveys.failure is not None)


async def _cluster_surveys(name: str, endpoint: str | None, kube: "Kube", namespace: str) -> "Surveys":
    from apodotiko_operator.inspection.stores import RunStores
    from apodotiko_operator.inspection.trainings import read_training, run_url, task_log_of
    from apodotiko_tools.description.surveys import stored_surveys

    training = await read_training(kube, namespace, name)
    surveys = await RunStores(kube, namespace, endpoint).read(run_url(training), training, stored_surveys)
    _add_task_text(surveys, await task_log_of(kube, training) or [])
    return surveys


def _add_task_text(surveys: "Surveys", entries: "list[TaskLogLine]") -> None:
    """The store has only the fixed phrases that stand for it."""
    first = [it for it in entries if it.action in ("survey", "initialize")]
    surveys.warnings = [it.text for it in first if it.level == "warning"] or surveys.warnings
    errors = {it.client: it.text for it in first if it.level == "error"}
    surveys.silent |= {client: text for client, text in errors.items() if client in surveys.silent}
    if surveys.failure and errors:
        texts = "; ".join(f"{client}: {text}" if client else text for client, text in errors.items())
        surveys.failure = presentable(f"{surveys.failure} ({texts})")
