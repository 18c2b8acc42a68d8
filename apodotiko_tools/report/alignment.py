"""A table as plain text."""

from collections.abc import Sequence
from typing import Literal

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text


def aligned(rows: Sequence[Sequence[str]], justify: Literal["left", "right"] = "left") -> str:
    """`justify` is for the columns after the first. No cell is wrapped or read as markup, whatever the terminal."""
    table = Table.grid(Column(), *(Column(justify=justify) for _ in rows[0][1:]), padding=(0, 2))
    for row in rows:
        table.add_row(*map(Text, row))
    lines = Console(width=10**6, force_terminal=False).render_lines(table, pad=False)
    return "\n".join("".join(segment.text for segment in line).rstrip() for line in lines)
