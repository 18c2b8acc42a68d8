"""One HTML page that needs no other file, and runs no script."""

from functools import partial
from html import escape

from apodotiko.report import charts
from apodotiko.report.comparison import HEADINGS, cells, compare_runs, grouped
from apodotiko.report.run import Run

_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; overflow-wrap: anywhere }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(17rem, 1fr)); gap: 1rem }
figure { margin: 1rem 0 } figcaption, summary { font-weight: 600 } svg { width: 100%; height: auto }
details { border-top: 1px solid #ddd; padding: .6rem 0 } summary { cursor: pointer } p { color: #555 }
</style>"""


def _figure(caption: str, drawing: str) -> str:
    return f"<figure><figcaption>{escape(caption)}</figcaption>{drawing}</figure>"


def _line(tag: str, texts: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"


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
        + _figure("Who trained when", charts.svg(partial(charts.timeline, run=run), 11, 4))
        + '<div class="row">'
        + "".join(_figure(caption, charts.svg(partial(draw, run=run), 3.7, 2.6)) for caption, draw in small.items())
        + "</div></details>"
    )


def render_page(runs: list[Run]) -> str:
    groups, metric = grouped(runs), runs[0].metric.name.capitalize()
    title = escape(", ".join(dict.fromkeys(run.checkpoint.name for run in runs)))
    table = _line("th", list(HEADINGS)) + "".join(_line("td", cells(row)) for row in compare_runs(runs))
    curves = "".join(
        _figure(f"{metric} against {axis}", charts.svg(partial(charts.curves, groups=groups, by_cost=axis == "cost")))
        for axis in ("time", "cost")
    )
    details = "".join(_details(label, run, run is group[0]) for label, group in groups.items() for run in group)
    return (
        f'{_HEAD}<title>Apodotiko: {title}</title><h1>{title}</h1><div class="scroll"><table>{table}</table></div>'
        "<p>Medians over the seeds, up to the target. Speed-ups are against the first row of the same task. "
        "Bias is the most minus the fewest invocations of any client. A simulated run's time is virtual.</p>"
        f'<div class="row">{curves}</div><h2>Each run</h2>{details}</html>\n'
    )
