"""A table as plain text."""

from collections.abc import Sequence
from typing import Literal

from rich.cells import cell_len  # Its Table takes 80 µs a cell, and `describe` can have 350,000.


def aligned(rows: Sequence[Sequence[str]], justify: Literal["left", "right"] = "left") -> str:
    """`justify` is for the columns after the first."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        cell = cell.rstrip()
        gap = " " * (widths[place] - cell_len(cell))
        return gap + cell if place and justify == "right" else cell + gap

    return "\n".join("  ".join(padded(place, cell) for place, cell in enumerate(row)).rstrip() for row in rows)
