"""Commands for comparing strategies and planning budgets."""

from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from apodotiko.errors import ApodotikoError, InputError
from apodotiko_tools.cli.cluster import Endpoint, KubeContext, Namespace, on_cluster
from apodotiko_tools.cli.options import (
    Csv,
    DataDir,
    File,
    Format,
    Out,
    Output,
    TensorBoard,
    Workers,
    examples,
    resumable,
    show,
)

if TYPE_CHECKING:
    from apodotiko_operator.kube import Kube
    from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.cli.results import show_result

commands = typer.Typer()
ProfileName = Annotated[
    str, typer.Option("--profile", metavar="NAME_OR_FILE", help="The hardware: paper, equal or a file.")
]


@commands.command(epilog=examples("simulate training.yaml --out runs/fedavg --strategy fedavg --seed 2"))
def simulate(
    file: File,
    out: Out,
    strategy: Annotated[str | None, typer.Option(metavar="NAME", help="In place of spec.strategy.name.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of spec.seed.")] = None,
    data_dir: DataDir = None,
    profile: ProfileName = "paper",
    workers: Workers = None,
    csv: Csv = False,
    tensorboard: TensorBoard = False,
    output: Output = Format.text,
) -> None:
    """Train for real, on a virtual clock."""
    from apodotiko.plugins import strategy_class
    from apodotiko.resources.loader import load_plan
    from apodotiko_tools.local.options import RunOptions, data_folder
    from apodotiko_tools.simulator.profile import load_profile
    from apodotiko_tools.simulator.simulation import simulate

    if strategy:
        strategy_class(strategy, "--strategy")
    plan = load_plan(file).varied(strategy, seed)
    options = RunOptions(out, data_folder(data_dir), workers, csv=csv, tensorboard=tensorboard)
    show_result(resumable(simulate(plan, options, load_profile(profile))), out, output)


class Goal(StrEnum):
    time = "time"
    cost = "cost"


@commands.command(
    epilog=examples(
        "compare training.yaml --strategies fedavg,apodotiko,fedbuff --seeds 3", "compare training.yaml --tune time"
    )
)
def compare(
    file: File,
    strategies: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,C", help="Speed-ups are against the first. Default: fedavg,apodotiko, or with --tune all."
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Runs seeds 1 to N.")] = 3,
    tune: Annotated[
        Goal | None, typer.Option(help="First tune each strategy but adaptive, for this to the target.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: runs/NAME-compare.")] = None,
    data_dir: DataDir = None,
    profile: ProfileName = "paper",
    workers: Workers = None,
    output: Output = Format.text,
) -> None:
    """Simulate several strategies and seeds, and write their report."""
    from apodotiko.resources.loader import load_plan
    from apodotiko_tools.local.options import RunOptions, data_folder
    from apodotiko_tools.simulator import comparing, tuning
    from apodotiko_tools.simulator.profile import load_profile

    plan, hardware = load_plan(file), load_profile(profile)
    if strategies is None:
        strategies = ",".join([*tuning.RIVALS, tuning.OURS]) if tune else "fedavg,apodotiko"
    names = list(dict.fromkeys(name.strip() for name in strategies.split(",") if name.strip()))
    if not names:
        raise InputError("--strategies: names no strategy")
    options = RunOptions(out or Path("runs") / f"{plan.training.metadata.name}-compare", data_folder(data_dir), workers)
    if tune:
        standings = resumable(comparing.compare_tuned(plan, names, seeds, options, hardware, tune.value))
    else:
        standings = resumable(comparing.compare(plan, names, seeds, options, hardware))
    tuned: dict[str, Any] = {
        "goal": tune,
        "settings": standings.settings,
        "bestRival": standings.best_rival(),
        "ratio": standings.ratio(),
        "behind": standings.behind,
    }
    more = {"tuning": tuned} if tune else {}
    _write_report(standings.runs, options.out / "report.html", output, standings.sentences(), more)
    if any(run.checkpoint.state.phase == "Failed" for group in standings.runs.values() for run in group):
        raise typer.Exit(1)


@commands.command(
    epilog=examples(
        "report runs/heart --out report.html",
        "report runs/fedavg runs/apodotiko",
        "report runs/heart --serve",
        "report heart --cluster -n research --serve",
    )
)
def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Runs, or folders of runs. With --cluster, trainings' names.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The page to write. Default: report.html.")] = None,
    serve: Annotated[bool, typer.Option("--serve", help="Show the page on 127.0.0.1, and keep it up to date.")] = False,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="For --serve. Default: a free one.")] = None,
    cluster: Annotated[bool, typer.Option("--cluster", help="Read trainings on a cluster.")] = False,
    namespace: Namespace = None,
    context: KubeContext = None,
    endpoint: Endpoint = None,
    output: Output = Format.text,
) -> None:
    """Write or serve one self-contained HTML page about real or simulated runs."""
    from apodotiko_tools.report import serving
    from apodotiko_tools.report.comparison import grouped
    from apodotiko_tools.report.run import load_runs

    def load() -> list["StoredRun"]:
        return (
            on_cluster(context, namespace, partial(_cluster_runs, folders, endpoint)) if cluster else load_runs(folders)
        )

    if not cluster and (namespace or context or endpoint):
        raise InputError("--namespace, --context and --endpoint are for a training on a cluster; add --cluster")
    if (serve and out) or (port is not None and not serve):
        raise InputError("--out writes the page, and --serve with --port shows it; choose one of the two")
    if not serve:
        _write_report(grouped(load()), out or Path("report.html"), output, [], {})
        return
    page = serving.LivePage(load)
    try:
        load()
    except ApodotikoError as error:
        typer.echo(f"warning: {error}; the page waits for it", err=True)
    with suppress(KeyboardInterrupt):
        serving.serve(page, port or 0, partial(print, flush=True))


async def _cluster_runs(names: list[Path], endpoint: str | None, kube: "Kube", namespace: str) -> list["StoredRun"]:
    from apodotiko_operator.inspection.stores import RunStores
    from apodotiko_operator.inspection.trainings import read_training, run_url, task_log_of
    from apodotiko_tools.report.run import load_run

    runs = []
    for name in names:
        training = await read_training(kube, namespace, str(name))
        run = await RunStores(kube, namespace, endpoint).read(run_url(training), training, partial(load_run, name))
        # The store has only the fixed phrases that stand for the task's own warnings.
        logged = [it.text for it in await task_log_of(kube, training) or [] if it.level == "warning"]
        runs.append(replace(run, task_warnings=logged))
    return runs


@commands.command(epilog=examples("profile runs/first --out fleet.yaml"))
def profile(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run, or a copy of a training's folder in the store.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
    output: Output = Format.text,
) -> None:
    """Fit a hardware profile to a run's record, for simulate --profile."""
    import yaml

    from apodotiko_tools.report.run import load_run
    from apodotiko_tools.simulator.fitting import fit_profile

    fitted = fit_profile(load_run(folder)).manifest()
    text = yaml.safe_dump(fitted, sort_keys=False)
    if out:
        out.write_text(text)
    show(output, fitted, f"profile: {out}" if out else text.rstrip())


def _write_report(
    groups: dict[str, list["StoredRun"]], page: Path, output: Format, notes: list[str], more: dict[str, Any]
) -> None:
    from apodotiko_tools.report.writing import write_report

    value, text = write_report(groups, page, notes)
    show(output, value | more, text)
