"""The charts of a model's result, as opposed to those of how it was computed."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from apodotiko.actions.curves import Curves
from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko.wilson import wilson_interval
from apodotiko_tools.report import table_one
from apodotiko_tools.report.charts import COLOURS, legend
from apodotiko_tools.report.findings import MOST_COLUMNS, RATIOS, effect_table, effect_title, effects_of

_GUIDE = {"color": "#777777", "linestyle": ":", "linewidth": 1}
_LABEL_CHARACTERS = 44
_WIDEST_RATIO = 1e4


def _label(text: str) -> str:
    text = presentable(text)
    return text if len(text) <= _LABEL_CHARACTERS else text[: _LABEL_CHARACTERS - 1] + "…"


def forest(axes: Axes, findings: Json) -> None:
    effects, is_ratio = effects_of(findings), findings["model"] in RATIOS
    for row, it in enumerate(effects):
        if "lower" in it:
            axes.hlines(row, it["lower"], it["upper"], color=COLOURS[0], linewidth=1.6)
        axes.plot(
            it["estimate"], row, "s", color=COLOURS[0], markersize=5, fillstyle="full" if "lower" in it else "none"
        )
    axes.axvline(float(is_ratio), **_GUIDE)  # type: ignore[arg-type]
    if is_ratio:
        axes.set_xscale("log")
        low, high = np.clip(axes.get_xlim(), 1 / _WIDEST_RATIO, _WIDEST_RATIO)
        axes.set_xlim(low, high)
        ticks = MaxNLocator(6) if high < 4 * low else LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
        axes.xaxis.set(
            major_locator=ticks, major_formatter=FuncFormatter(lambda it, _: f"{it:g}"), minor_formatter=NullFormatter()
        )
    axes.set_yticks(range(len(effects)), [_label(it["label"]) for it in effects])
    axes.set(xlabel=f"{_label(effect_title(findings))}, with its 95% interval", ylim=(len(effects) - 0.5, -0.5))
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(range(len(effects)), [row[1] for row in effect_table(findings)[1:]])
    for side, name in ((axes, "left"), (figures, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[name].set_visible(False)


def importance(axes: Axes, findings: Json) -> None:
    shown = findings["importance"][:MOST_COLUMNS]
    axes.barh(range(len(shown)), [it["share"] for it in shown], 0.7, color=COLOURS[0])
    axes.set_yticks(range(len(shown)), [_label(it["column"]) for it in shown])
    axes.set(xlabel="share of the trees' gain", ylim=(len(shown) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def roc(axes: Axes, curves: Curves) -> None:
    axes.plot(*zip(*curves.roc, strict=True), color=COLOURS[0], clip_on=False)
    _square(axes, 1, "1 \u2212 specificity", "sensitivity")


def calibration(axes: Axes, curves: Curves) -> None:
    predicted, observed, counts = np.transpose(curves.calibration)
    lower, upper = np.transpose(list(map(wilson_interval, observed, counts)))
    if curves.interval:  # Else the rows are not independent.
        axes.vlines(predicted, lower, upper, color=COLOURS[0], linewidth=1)
    axes.plot(predicted, observed, "o", color=COLOURS[0], markersize=5, clip_on=False)
    _square(axes, min(1, 1.1 * max(predicted.max(), upper.max())), "predicted chance", "observed share")


def _square(axes: Axes, top: float, across: str, up: str) -> None:
    axes.plot([0, top], [0, top], **_GUIDE)  # type: ignore[arg-type]
    axes.set(xlim=(0, top), ylim=(0, top), xlabel=across, ylabel=up, aspect="equal")


def survival(axes: Axes, findings: Json) -> None:
    """With the numbers at risk below the axis."""
    curves = findings["survival"]["curves"]
    colours = dict(zip((_label(it["group"]) for it in curves), cycle(COLOURS)))
    end = max(it["times"][-1] for it in curves) or 1
    ticks = [it for it in MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end) if 0 <= it <= end]
    under = {
        "xycoords": axes.get_xaxis_transform(),
        "textcoords": "offset points",
        "va": "top",
        "annotation_clip": False,
    }
    axes.annotate("Number at risk", (0, 0), (-30, -42), ha="right", weight="bold", **under)  # type: ignore[arg-type]
    for row, (curve, colour) in enumerate(zip(curves, cycle(COLOURS))):
        times, values = np.array([0, *curve["times"]]), np.array([1, *curve["survival"]])
        axes.step(times, values, where="post", color=colour, linewidth=1.5)
        if "lower" in curve:
            band = [1, *curve["lower"]], [1, *curve["upper"]]
            axes.fill_between(times, *band, step="post", color=colour, alpha=0.15, linewidth=0)
        is_censored = np.append(False, -np.diff([*curve["atRisk"], 0]) > curve["events"])
        if is_censored.sum() <= 300:
            axes.plot(times[is_censored], values[is_censored], "|", color=colour, markersize=5)
        below = -58 - 15 * row
        axes.annotate(_label(curve["group"]), (0, 0), (-30, below), ha="right", color=colour, **under)  # type: ignore[arg-type]
        for time in ticks:
            axes.annotate(f"{table_one.at_risk(curve, time):,}", (time, 0), (0, below), ha="center", **under)  # type: ignore[arg-type]
    free = _label(f"share without {findings['target']} = {findings['event']}")
    axes.set(xlim=(0, 1.02 * end), ylim=(0, 1.02), xticks=ticks, xlabel=_label(findings["time"]), ylabel=free)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if findings["by"]:
        legend(axes, colours, above=True)
