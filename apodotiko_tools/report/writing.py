"""`apodotiko report`: writes the page, and gives what is printed beside it."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from apodotiko.json_type import Json
from apodotiko_tools.report.alignment import aligned
from apodotiko_tools.report.clients import clients_text, sentences_of
from apodotiko_tools.report.comparison import as_table, compare_runs
from apodotiko_tools.report.findings import as_text
from apodotiko_tools.report.outcome import (
    computation_sentences,
    headline,
    result_sentences,
    warnings_of,
    why_unfinished,
)
from apodotiko_tools.report.page import render_page
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.report.worth import worth_of


def write_report(groups: dict[str, list[StoredRun]], page: Path, notes: Sequence[str] = ()) -> tuple[Json, str]:
    """The result as JSON, and as text."""
    rows, runs = compare_runs(groups), [run for group in groups.values() for run in group]
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(render_page(groups, notes), "utf-8")
    unfinished = {str(run.folder): why for run in runs if (why := why_unfinished(run))}
    worths = {str(run.folder): worth for run in runs if (worth := worth_of(run))}
    value: Json = {
        "report": str(page),
        "rows": [asdict(row) for row in rows],
        "unfinished": unfinished,
        "byClient": {str(run.folder): run.by_client for run in runs},
        "sites": {folder: worth.as_json() for folder, worth in worths.items()},
    }
    if len(runs) == 1:
        curves = runs[0].figures.curves if runs[0].figures else None
        value |= {"findings": runs[0].findings, "curves": curves and curves.model_dump()}
        blocks = [*_of_one(runs[0]), *(worth.as_text() for worth in worths.values())]
        blocks += ["\n".join([*computation_sentences(runs[0]), *notes])]
    else:
        blocks = ["\n".join([*unfinished.values(), aligned(as_table(rows)), *notes])]
        blocks += ["\n".join(f"{run.folder}: {it}" for run in runs for it in sentences_of(run.by_client["clients"]))]
    return value, "\n\n".join(filter(None, [*blocks, f"report: {page}"]))


def _of_one(run: StoredRun) -> list[str]:
    lead = [why_unfinished(run), headline(run), *result_sentences(run), *(f"warning: {it}" for it in warnings_of(run))]
    return [
        as_text(run.findings) if run.findings else "",
        "\n".join(filter(None, lead)),
        "\n".join(clients_text(run.by_client, run.figures.unpooled if run.figures else ())),
    ]
