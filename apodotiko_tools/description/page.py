"""A description as one HTML page that needs no other file, and runs no script."""

import warnings
from functools import partial
from html import escape

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko_tools.description import wording
from apodotiko_tools.report import charts
from apodotiko_tools.report.markup import HEAD, html_table

_CHARTED_COLUMNS = 100
_CHARTED_SITES = 8
_OTHER = "#bbbbbb"
_STYLE = """<style>
body { max-width: 80rem } ul { columns: 32rem; column-gap: 3rem } li { break-inside: avoid }
section { display: grid; grid-template-columns: minmax(0, 3fr) minmax(0, 2fr); gap: 0 1.5rem;
          align-items: start; border-top: 1px solid #ddd; margin-top: 1rem }
@media (max-width: 70rem) { section { display: block } section svg { max-width: 36rem } }
section h3 { grid-column: 1 / -1 } section table { font-size: 13px } section th, section td { padding: .3rem .45rem }
section th { white-space: normal; overflow-wrap: normal } .sites { max-width: 24rem }
</style>"""
_BINS = (
    "A histogram's areas are shares of the site's values. Its pale ends stand for all values beyond the outermost "
    "edges, whose extent no site tells. That of all sites is an estimate where their edges differ, and lacks the sites "
    "that send none."
)


def render_page(description: Json) -> str:
    title, columns = escape(description["training"]), description["columns"]
    remarks = "".join(
        f"<h2>{heading}</h2><ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
        for heading, lines in wording.remarks(description).items()
    )
    sections = "".join(
        f"<section><h3>{escape(wording.heading(it, description['target']))}</h3>{html_table(wording.column_table(it))}"
        f"{_chart(it) if number < _CHARTED_COLUMNS else ''}</section>"
        for number, it in enumerate(columns)
    )
    bounds = f"Charts show the {_CHARTED_SITES} largest sites, for the first {_CHARTED_COLUMNS} columns."
    is_cut = len(description["sites"]) > _CHARTED_SITES or len(columns) > _CHARTED_COLUMNS
    return (
        f"{HEAD}{_STYLE}<title>Apodotiko: the data of {title}</title><h1>The data of {title}</h1>"
        f'<div class="sites">{html_table(wording.site_table(description))}</div>{remarks}'
        f"<h2>Each column</h2><p>{wording.LEGEND} {_BINS} {bounds * is_cut}</p>{sections}</html>\n"
    )


def _chart(column: Json) -> str:
    values = wording.named_values(column)
    drawable = {
        site: it
        for site, it in wording.by_site(column).items()
        if ("values" if values else "histogram") in it and it.get("kind", column["kind"]) == column["kind"]
    }
    largest = sorted(drawable, key=lambda site: -drawable[site]["rows"])[: _CHARTED_SITES + 1]
    shown = {site: it for site, it in drawable.items() if site in largest}
    if not shown:
        return ""
    draw = partial(_shares, shown=shown, values=values) if values else partial(_bins, shown=shown, kind=column["kind"])
    # The browser sets the text, so letters that matplotlib's font lacks do no harm.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return charts.svg(draw, 5.2, 0.7 + 0.4 * len(shown))


def _shares(axes: Axes, shown: dict[str, Json], values: list[str]) -> None:
    shares = np.array([[share or 0 for share in wording.shares(it, values)] for it in shown.values()])
    names = [*(presentable(it)[:14] for it in values), "Other"]
    colours = [*charts.COLOURS[: len(values)], _OTHER]
    for place, colour in enumerate(colours):
        axes.barh(-np.arange(len(shown)), shares[:, place], 0.7, shares[:, :place].sum(axis=1), color=colour)
    used = {name: colour for name, colour, it in zip(names, colours, shares.T, strict=True) if it.any()}
    charts.legend(axes, used, above=True)
    axes.set_yticks(-np.arange(len(shown)), [site[-30:] for site in shown])
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _bins(axes: Axes, shown: dict[str, Json], kind: str) -> None:
    """One site above the other, on one axis. Each is as high as the others, since a narrow one would flatten them."""
    for row, (site, figures) in enumerate(shown.items()):
        edges, counts = np.array(figures["histogram"]["edges"]), np.array(figures["histogram"]["counts"])
        ends = np.full(2, figures["deviation"] or 1.0)
        if len(edges) > 1:
            ends = np.maximum(ends, counts[[0, -1]] * np.diff(edges).min() / counts.max())
        edges = np.array([edges[0] - ends[0], *edges, edges[-1] + ends[1]])
        density = counts / np.diff(edges)
        colour = "#555555" if site == wording.EVERYONE else charts.COLOURS[0]
        style = {"align": "edge", "color": colour, "edgecolor": "white", "linewidth": 0.6}
        bars = axes.bar(edges[:-1], 0.85 * density / density.max(), np.diff(edges), -row, **style)  # type: ignore[arg-type]
        for end in (bars[0], bars[-1]):
            end.set_alpha(0.35)
    axes.set_yticks(0.3 - np.arange(len(shown)), [site[-30:] for site in shown])
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(4 if kind == "date" else 7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: wording.value_text(value, kind, 8)))
