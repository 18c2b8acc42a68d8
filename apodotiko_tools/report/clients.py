"""The clients' own figures as a table, from the form in which status holds them."""

from collections.abc import Collection, Sequence

from apodotiko.driver.by_client import NO_MERITS
from apodotiko.json_type import Json
from apodotiko_tools.report.alignment import aligned
from apodotiko_tools.wording import is_part

_MOST_LINES, _MOST_METRICS_IN_TEXT, _MOST_SENTENCES = 20, 6, 5


def table_of(clients: Sequence[Json], metrics: Sequence[str]) -> list[list[str]]:
    """With its headings. A column that no client has is left out."""
    losses = {"Fit loss": "fitLoss", "Opening loss": "openingLoss"}
    losses = {title: key for title, key in losses.items() if any(key in it for it in clients)}
    table = [["Client", *losses, *["Samples"] * bool(metrics), *metrics]]
    for client in clients:
        own = client.get("metrics", {})
        samples = f"{client['samples']:,}" if "samples" in client else "-"
        held_out = ["not finite" if name in client.get("notFinite", ()) else _cell(own.get(name)) for name in metrics]
        fits = [_cell(client.get(key)) for key in losses.values()]
        table.append([client["name"], *fits, *[samples] * bool(metrics), *held_out])
    return table


def metrics_of(clients: Sequence[Json]) -> list[str]:
    """In the order in which they first come."""
    names = dict.fromkeys(name for it in clients for name in (*it.get("metrics", ()), *it.get("notFinite", ())))
    return [name for name in names if name not in NO_MERITS]


def sentences_of(clients: Sequence[Json]) -> list[str]:
    said = [it["standsApart"] for it in clients if "standsApart" in it]
    said += [f"{it['name']} gave no figures: {it['failure']}" for it in clients if "failure" in it]
    return first_few(said)


def first_few(sentences: list[str], most: int = _MOST_SENTENCES) -> list[str]:
    more = len(sentences) - most
    return sentences[:most] + [f"and {more:,} more"] * (more > 0)


def heading_of(shown: Json, listed: int) -> str:
    part = f", {listed:,} of {shown['fleet']:,}" if listed < shown["fleet"] else ""
    whose = f" (metrics: round {shown['round']}, each client's {shown['split']} set)" if "split" in shown else ""
    return f"By client{part}{whose}"


def clients_text(shown: Json, unpooled: Collection[str]) -> list[str]:
    """The lines for a terminal."""
    if not (clients := shown.get("clients", [])):
        return []
    listed, names = clients[:_MOST_LINES], [name for name in metrics_of(clients) if not is_part(name)]
    metrics = [name for place, name in enumerate(names) if place < _MOST_METRICS_IN_TEXT or name in unpooled]
    table = aligned(table_of(listed, metrics), "right").split("\n")
    return [f"{heading_of(shown, len(listed))}:", *(f"  {line}" for line in table), *sentences_of(clients)]


def _cell(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.4f}" if 0.001 <= abs(value) < 1000 or not value else f"{value:.3e}"
