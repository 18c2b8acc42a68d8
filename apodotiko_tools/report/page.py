"""Runs side by side, as one HTML page."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from apodotiko.engine.figures import chosen_on
from apodotiko_tools.report import charts, clients, findings, outcome, result_charts, table_one
from apodotiko_tools.report.comparison import as_table, compare_runs
from apodotiko_tools.report.run import StoredRun
from apodotiko_tools.report.worth import why_not_compared, worth_of
from apodotiko_tools.wording import title_of

# Pages need no other file, and run no script. Their templates lie beside their code, and escape every value.
TEMPLATES = Environment(
    loader=PackageLoader("apodotiko_tools", "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)


def sentence(text: str) -> str:
    return f"{text.rstrip('.')}."


TEMPLATES.filters["sentence"] = sentence
TEMPLATES.globals |= {"sentence": sentence, "svg": charts.svg, "result_charts": result_charts}
TEMPLATES.globals |= {"words": findings, "table_one": table_one}


def render_page(groups: dict[str, list[StoredRun]], notes: Sequence[str] = (), refresh: int = 0) -> str:
    """With `refresh`, a browser asks for it again after so many seconds."""
    runs, medians = [run for group in groups.values() for run in group], as_table(compare_runs(groups))
    functions = {"charts": charts, "title_of": title_of, "why_not_compared": why_not_compared, "worth_of": worth_of}
    functions |= {"clients": clients, "chosen_on": chosen_on, "why_unfinished": outcome.why_unfinished}
    page = TEMPLATES.get_template("report/page.html.jinja")
    return page.render(
        functions, groups=groups, runs=runs, medians=medians, notes=notes, outcome=outcome, refresh=refresh
    )
