"""One HTML page that needs no other file, and runs no script."""

from collections.abc import Sequence
from functools import partial
from html import escape

from apodotiko_tools.report import charts
from apodotiko_tools.report.comparison import HEADINGS, cells, compare_runs
from apodotiko_tools.report.markup import HEAD, html_table
from apodotiko_tools.report.run import Run
from apodotiko_tools.report.worth import title_of, worth_of

_METHOD = (
    "Alone is a model that the site trained on its own rows, from the same start, for {rounds} rounds. In brackets are "
    "95% intervals, and the difference is measured on the same rows for both. These rows also chose the lone model "
    "among its rounds, and may have helped to choose the federated one, so both figures lean high, the lone one more. "
    "They say nothing of how a lone model would do on another site's rows."
)
_NO_HELD_OUT_ROWS = (
    "No site was compared with training alone, since the test set is central. To have the sites hold rows out as well, "
    "set spec.task.config.testFraction."
)


def figure(caption: str, drawing: str) -> str:
    return f"<figure><figcaption>{escape(caption)}</figcaption>{drawing}</figure>"


def _worth(run: Run) -> str:
    state, worth = run.checkpoint.state, worth_of(run)
    if worth is None:
        is_unasked = state.spec.task.name == "table" and state.spec.evaluation.compare_alone is None
        has_no_rows = is_unasked and state.phase == "Succeeded" and state.has_central_test and not state.first_model
        return f"<p>{_NO_HELD_OUT_ROWS}</p>" if has_no_rows else ""
    absences = "".join(f"<p>{escape(sentence)}.</p>" for sentence in worth.absences)
    if not worth.answered:
        return absences
    title, rounds = title_of(worth.metric.name), sorted({it.alone_rounds for it in worth.answered})
    drawn = sum(worth.metric.name in it.metrics for it in worth.answered)
    chart = charts.svg(partial(charts.gains, worth=worth), 11, 1.1 + 0.45 * drawn) if drawn else ""
    others = "".join(figure(title_of(name), html_table(worth.table(name))) for name in worth.other_metrics)
    method = _METHOD.format(rounds=" to ".join(map(str, dict.fromkeys((rounds[0], rounds[-1])))))
    return (
        figure(f"{title} on each site's own held-out rows", html_table(worth.table(worth.metric.name)) + chart)
        + f"{absences}<p>{method}</p>"
        + f"<details><summary>The other metrics</summary>{others}</details>" * bool(others)
    )


def _worth_section(groups: dict[str, list[Run]]) -> str:
    """Of each group's first seed."""
    parts = {
        f"{label}, seed {group[0].checkpoint.state.spec.seed}": _worth(group[0]) for label, group in groups.items()
    }
    is_one_run = sum(map(len, groups.values())) == 1
    body = "".join(f"<h3>{escape(label)}</h3>" * (not is_one_run) + part for label, part in parts.items() if part)
    return body and f"<h2>Was it worth it?</h2>{body}"


def _details(label: str, run: Run, is_open: bool) -> str:
    state = run.checkpoint.state
    small = {
        "Invocations per client": charts.invocations,
        "Staleness": charts.staleness,
        "Cold starts": charts.cold_starts,
    }
    facts = f"{run.folder}: {'simulated' if run.is_simulated else 'real'}, {state.phase}. {state.message}"
    return (
        f"<details{' open' * is_open}><summary>{escape(label)}, seed {state.spec.seed}</summary><p>{escape(facts)}</p>"
        + figure("Who trained when", charts.svg(partial(charts.timeline, run=run), 11, 4))
        + '<div class="row">'
        + "".join(figure(caption, charts.svg(partial(draw, run=run), 3.7, 2.6)) for caption, draw in small.items())
        + "</div></details>"
    )


def render_page(groups: dict[str, list[Run]], notes: Sequence[str] = ()) -> str:
    runs = [run for group in groups.values() for run in group]
    metric = runs[0].metric.name.capitalize()
    title = escape(", ".join(dict.fromkeys(run.checkpoint.name for run in runs)))
    table = html_table([list(HEADINGS), *map(cells, compare_runs(groups))])
    table += "".join(f"<p>{escape(note)}.</p>" for note in notes)
    curves = "".join(
        figure(f"{metric} against {axis}", charts.svg(partial(charts.curves, groups=groups, by_cost=axis == "cost")))
        for axis in ("time", "cost")
    )
    details = "".join(_details(label, run, run is group[0]) for label, group in groups.items() for run in group)
    return (
        f"{HEAD}<title>Apodotiko: {title}</title><h1>{title}</h1>{table}"
        "<p>Medians over the seeds, up to the target. Speed-ups are against the first row of the same task. "
        "Bias is the most minus the fewest invocations of any client. A simulated run's time is virtual.</p>"
        f'{_worth_section(groups)}<h2>Progress</h2><div class="row">{curves}</div><h2>Each run</h2>{details}</html>\n'
    )
