"""Arguments that several commands take, and how results are printed."""

import asyncio
import json
import sys
from collections.abc import Coroutine
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from apodotiko.errors import Finding, counted

T = TypeVar("T")


class Format(StrEnum):
    text = "text"
    json = "json"


File = Annotated[Path, typer.Argument(metavar="FILE", help="Resources, as YAML or JSON.", show_default=False)]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where results go. Give it again to resume.")]
DataDir = Annotated[Path | None, typer.Option("--data-dir", metavar="DIR", help="The tasks' data. Default: ./data.")]
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Worker processes.", show_default=False)]
Csv = Annotated[bool, typer.Option("--csv", help="Write round metrics to DIR/metrics.csv.")]
TensorBoard = Annotated[bool, typer.Option("--tensorboard", help="Write round metrics to DIR/tensorboard.")]
ListenOn = Annotated[
    str | None, typer.Option("--listen", metavar="HOST:PORT", help="Serve a gateway, for FLClients that are sites.")
]
GatewayDir = Annotated[
    Path | None, typer.Option("--gateway-dir", metavar="DIR", help="A laptop's certificate, and its sites' keys.")
]
Output = Annotated[Format, typer.Option("--output", "-o", help="How to print the result.")]


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  apodotiko {line}" for line in lines)


def resumable(work: Coroutine[Any, Any, T]) -> T:
    try:
        return asyncio.run(work)
    except KeyboardInterrupt:
        print("stopped; the same command resumes", file=sys.stderr)
        raise typer.Exit(130) from None


def show(output: Format, value: Any, text: str) -> None:
    print(json.dumps(value, indent=2) if output is Format.json else text, flush=True)


def write_whole(path: Path, content: bytes) -> None:
    """A failure leaves what was there."""
    from apodotiko.store.folder import FolderStore

    FolderStore(path.parent).write(path.name, content)


def show_summary(summary: dict[str, Any], out: Path, output: Format) -> None:
    from apodotiko_tools.report.clients import clients_text, first_few
    from apodotiko_tools.report.findings import as_text, findings_in
    from apodotiko_tools.wording import FLATTERS, figures_text, noise_text

    seconds = f"{summary['seconds']:,.0f} {'virtual ' * summary['simulated']}seconds"
    lines = [
        f"{summary['phase']}: {summary['message']}",
        f"  {counted(summary['rounds'], 'round')}, {seconds}, ${summary['cost']:.4f}, "
        f"{counted(summary['invocations'], 'invocation')}, {counted(summary['coldStarts'], 'cold start')}",
    ]
    if summary["epsilon"] is not None:
        lines.append(f"  privacy: epsilon {summary['epsilon']:.3f}, at delta {summary['delta']:g}")
    ranges, findings = summary["metricRanges"], findings_in(out) if summary["documents"] else None
    lines[:0] = [as_text(findings) + "\n"] if findings else []
    if summary["model"]:
        figures = figures_text(summary["metrics"], ranges, summary["metricsSplit"], summary["clientsLeftOut"])
        if not findings or findings["model"] != "describe":
            lines += [f"  model:   {out / summary['model']} (round {summary['modelRound']})", f"  figures: {figures}"]
        lines += [f"           {noise_text(summary['metricMargins'])}"] * bool(summary["metricMargins"])
        lines += [f"           {FLATTERS}"] * (summary["chosenOn"] == "test")
        lines += [f"  results: {', '.join(str(out / it) for it in summary['documents'])}"] * bool(findings)
    if ranges:
        listed = [
            {"name": name} | {key: it for key, it in own.items() if it} for name, own in summary["byClient"].items()
        ]
        shown = {
            "round": summary["modelRound"],
            "split": summary["metricsSplit"],
            "fleet": summary["clients"],
            "clients": listed,
        }
        lines += [f"  {line}" for line in clients_text(shown, ranges)]
    lines += [f"  {sentence}" for sentence in first_few(list(summary["standsApart"].values()))]
    show(output, summary, "\n".join([*lines, f"  summary: {out / 'summary.json'}"]))
    if summary["phase"] != "Succeeded":
        raise typer.Exit(1)


def show_findings(findings: list[Finding], output: Output) -> None:
    show(
        output, [asdict(it) for it in findings], "\n".join(f"{it.result:8}{it.check}: {it.message}" for it in findings)
    )
    raise typer.Exit(any(it.result == "failed" for it in findings))
