"""A description as one HTML page."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko_tools.description import wording
from apodotiko_tools.report import charts
from apodotiko_tools.report.page import TEMPLATES

_CHARTED_COLUMNS = 100
_CHARTED_SITES = 8
_OTHER = "#bbbbbb"


def render_page(description: Json) -> str:
    page = TEMPLATES.get_template("description/page.html.jinja")
    bounds = {"most_sites": _CHARTED_SITES, "most_columns": _CHARTED_COLUMNS}
    return page.render(bounds, description=description, wording=wording, chart=_chart)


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
    draw, subject = (_shares, values) if values else (_bins, column["kind"])
    return charts.svg(draw, 5.2, 0.7 + 0.4 * len(shown), shown, subject)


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
