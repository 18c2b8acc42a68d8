"""The report's charts, as SVG."""

import io
import warnings
from collections import Counter
from collections.abc import Callable
from itertools import cycle

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from apodotiko.engine.records import DropRecord, EvaluationRecord, RoundRecord
from apodotiko.engine.stopping import VALIDATION_LOSS
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.report.worth import Worth
from apodotiko_tools.wording import title_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_UNUSED = "#bbbbbb"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "apodotiko",
    "text.parse_math": False,  # Names come from users.
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def svg(draw: Callable[..., None], width: float, height: float, *subject: object) -> Markup:
    """Matplotlib escapes the text in it."""
    # The browser sets the text, so letters that matplotlib's font lacks do no harm.
    with mpl.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        figure = Figure((width, height), layout="constrained")
        draw(figure.subplots(), *subject)
        figure.savefig(
            out := io.StringIO(), format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Markup(out.getvalue()[out.getvalue().index("<svg") :])


def legend(axes: Axes, colours: dict[str, str], above: bool = False) -> None:
    handles = [Line2D([], [], color=colour, linewidth=3) for colour in colours.values()]
    if above:
        axes.legend(handles, list(colours), loc="lower left", bbox_to_anchor=(0, 1), ncols=6, handlelength=1)
    else:
        axes.legend(handles, list(colours))


def _time_unit(seconds: float) -> tuple[str, float]:
    return ("hours", 3600) if seconds > 6 * 3600 else ("minutes", 60) if seconds > 300 else ("seconds", 1)


def _curve_title(run: StoredRun) -> str:
    name, records = run.metric.name, run.current(EvaluationRecord)
    rows = f", {records[-1].split} set" if records and name != VALIDATION_LOSS else ""
    return name + rows + "\n(shaded: lowest to highest client)" * any(name in it.unpooled for it in records)


def curves(axes: Axes, groups: dict[str, list[StoredRun]], by_cost: bool) -> None:
    runs = [run for group in groups.values() for run in group]
    unit, size = _time_unit(max(run.checkpoint.state.seconds for run in runs))
    colours = dict(zip(groups, cycle(COLOURS)))

    def places(records: list[EvaluationRecord]) -> list[float]:
        return [it.cost_usd if by_cost else it.seconds / size for it in records]

    for label, group in groups.items():
        for run in group:
            points, name = run.curve(), run.metric.name
            if unpooled := [it for it in run.current(EvaluationRecord) if name in it.unpooled]:
                ends = [it.unpooled[name].lowest for it in unpooled], [it.unpooled[name].highest for it in unpooled]
                axes.fill_between(places(unpooled), *ends, color=colours[label], alpha=0.25)
            across = places(points)
            marker = "o" if len(points) < 3 else None
            axes.plot(across, [it.metrics[name] for it in points], color=colours[label], linewidth=1.2, marker=marker)
    for target in {run.metric.target for run in runs}:
        if target is not None:
            axes.axhline(target, color="#555555", linestyle=":", linewidth=1)
    axes.set(xlabel="USD, estimated" if by_cost else unit, ylabel=", ".join(sorted(set(map(_curve_title, runs)))))
    axes.set_xlim(left=0)
    axes.locator_params(axis="x", nbins=5)
    if len(groups) > 1:
        legend(axes, colours)


def gains(axes: Axes, worth: Worth) -> None:
    name, colours = worth.metric.name, {"federated": COLOURS[0], "alone": COLOURS[1]}
    clients = worth.measured
    for row, client in enumerate(clients):
        for (side, colour), shift, marker in zip(colours.items(), (-0.14, 0.14), "os", strict=True):
            estimate = getattr(client.metrics[name], side)
            axes.plot(estimate.value, row + shift, marker, color=colour)
            if estimate.low is not None and estimate.high is not None:
                axes.hlines(row + shift, estimate.low, estimate.high, color=colour, linewidth=1.5)
    axes.set_yticks(range(len(clients)), [it.client for it in clients])
    better = "higher" if worth.metric.goal == "maximize" else "lower"
    axes.set(xlabel=f"{title_of(name)} ({better} is better)", ylim=(len(clients) - 0.5, -0.5))
    legend(axes, colours, above=True)


def _hardware(run: StoredRun) -> tuple[dict[str, str], dict[str, str]]:
    """Each client's class, sorted by class, and each class's colour. Clients that have left are included."""
    classes = {name: client.member.hardware for name, client in run.checkpoint.state.clients.items()}
    classes |= {fit.client or "": fit.hardware or "" for fit in run.fits()}
    return dict(sorted(classes.items(), key=lambda it: it[1])), dict(zip(sorted(set(classes.values())), cycle(COLOURS)))


def timeline(axes: Axes, run: StoredRun) -> None:
    (classes, colours), fits, rounds = _hardware(run), run.fits(), run.records(RoundRecord)
    unit, size = _time_unit(run.checkpoint.state.now)
    rows, folded = {name: row for row, name in enumerate(classes)}, {it.id for round in rounds for it in round.updates}
    axes.hlines(
        [rows[fit.client or ""] for fit in fits],
        [fit.began_at / size for fit in fits],
        [fit.ended_at / size for fit in fits],
        colors=[colours[fit.hardware or ""] if fit.id in folded else _UNUSED for fit in fits],
        linewidth=max(0.2, min(10, 190 / max(1, len(rows)))),
        rasterized=len(fits) > 500,
    )
    folds = [round.closed_at / size for round in rounds]
    axes.vlines(folds, -0.5, len(rows) - 0.5, color="black", linewidth=0.5, alpha=0.5, rasterized=len(folds) > 500)
    axes.set(xlabel=unit, ylabel="client")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes, colours | {"not folded": _UNUSED, "fold": "black"}, above=True)


def invocations(axes: Axes, run: StoredRun) -> None:
    (classes, colours), counts = _hardware(run), Counter(fit.client for fit in run.fits())
    start = 0
    for hardware, colour in colours.items():
        heights = sorted((counts[name] for name, it in classes.items() if it == hardware), reverse=True)
        axes.stairs(heights, range(start, start + len(heights) + 1), fill=True, color=colour)
        start += len(heights)
    axes.set(xlabel="clients", ylabel="invocations")
    _whole_numbers(axes)
    legend(axes, colours, above=True)


def staleness(axes: Axes, run: StoredRun) -> None:
    ages = Counter(update.staleness for round in run.records(RoundRecord) for update in round.updates)
    dropped = sum(it.reason == "stale" for it in run.records(DropRecord))
    span = range(max(ages, default=0) + 1)
    axes.bar(
        [*map(str, span), "dropped"],
        [*(ages[age] for age in span), dropped],
        color=[COLOURS[0]] * len(span) + [_UNUSED],
    )
    axes.set(xlabel="rounds late", ylabel="updates")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def cold_starts(axes: Axes, run: StoredRun) -> None:
    fits, last = run.fits(), run.checkpoint.state.rounds + 1
    colours = {"warm": _UNUSED, "cold": COLOURS[0]}
    for name, colour in colours.items():
        counts = Counter(it.round for it in fits if it.cold or name == "warm")
        axes.stairs(
            [counts[n] for n in range(1, last + 1)], [n + 0.5 for n in range(last + 1)], fill=True, color=colour
        )
    axes.set(xlabel="round", ylabel="invocations")
    _whole_numbers(axes)
    legend(axes, colours, above=True)


def _whole_numbers(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
