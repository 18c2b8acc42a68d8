"""How a run on this machine ends at the terminal."""

from pathlib import Path
from typing import Any

import typer

from apodotiko_tools.cli.options import Format, show_summary


def show_result(summary: dict[str, Any], out: Path, output: Format) -> None:
    """A failure's message is one line, so the lines that would settle its questions follow it."""
    try:
        show_summary(summary, out, output)
    except typer.Exit:
        from apodotiko_tools.description.surveys import questions_in
        from apodotiko_tools.local.workspace import store_in

        if not summary["rounds"] and (questions := questions_in(store_in(out))):
            typer.echo(questions, err=True)
        raise
