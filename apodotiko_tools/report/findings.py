"""An exact model's findings.json in words and tables, as a terminal and a page both show them."""

import json
import math
from pathlib import Path

from apodotiko.errors import MissingObjectError, counted, presentable
from apodotiko.json_type import Json
from apodotiko.store import layout
from apodotiko.store.folder import FolderStore
from apodotiko.store.interface import Store
from apodotiko.transport.versions import check_version
from apodotiko_tools.report import table_one
from apodotiko_tools.report.alignment import aligned
from apodotiko_tools.report.numbers import p_value, short, with_interval
from apodotiko_tools.wording import title_of as title_of_metric

RATIOS = {"logistic": "Odds ratio", "poisson": "Rate ratio", "cox": "Hazard ratio"}
_NAMES = {"linear": "Linear regression", "logistic": "Logistic regression", "poisson": "Poisson regression"}
_NAMES |= {"cox": "Cox regression", "trees": "Boosted trees"}
_ERRORS = {
    "robust": "The intervals use robust errors, clustered by person.",
    "noisy": "The estimates have noise that protects each person, and their intervals include it.",
}
MOST_COLUMNS = 25


def findings_in(place: Store | Path) -> Json | None:
    store = FolderStore(place) if isinstance(place, Path) else place
    try:
        findings: Json = json.loads(store.read(layout.FINDINGS)[0])
    except MissingObjectError:
        return None
    check_version(findings.get("formatVersion"), store.location(layout.FINDINGS))
    return findings


def title_of(findings: Json) -> str:
    if findings["model"] == "describe":
        return "Table 1" + f", by {findings['by']}" * bool(findings["by"])
    outcome = findings["target"] + f" = {findings.get('event')}" * ("event" in findings)
    return f"{_NAMES[findings['model']]} of {'the time to ' * (findings['model'] == 'cox')}{outcome}"


def method_of(findings: Json) -> list[str]:
    """The sentences that a paper's legend needs."""
    rows, model = findings["rows"], findings["model"]
    if model == "describe":
        return [table_one.LEGEND]
    if model == "trees":
        chosen = f", and {rows['validation']:,} others chose their number" * bool(rows["validation"])
        return [f"{counted(findings['trees'], 'tree was', 'trees were')} grown on {rows['used']:,} rows{chosen}."]
    if "used" in rows:
        persons = f" of {rows['persons']:,} persons" * (rows["persons"] < rows["used"])
        events = f", {rows.get('events', 0):,} of them with the event" * ("events" in rows)
        said = [f"It is fitted to {rows['used']:,} complete rows{persons}{events}, out of {rows['all']:,}."]
    else:
        said = [f"It is fitted to about {rows['persons']:,} persons with complete rows, of about {rows['all']:,}."]
    said += ["Each estimate is adjusted for all other terms, and a number's is for one unit more."]
    said += ["Each site has its own baseline hazard, and ties are Efron's."] * (model == "cox")
    said += [f"A ridge penalty of {findings['ridge']:g} shrinks the estimates."] * bool(findings["ridge"])
    return [*said, *filter(None, [_ERRORS.get(findings["errors"])])]


def effects_of(findings: Json) -> list[Json]:
    """The terms without the intercept, as ratios where the model has those. A reference has no interval."""
    shown, as_shown = list[Json](), _ratio if findings["model"] in RATIOS else float
    for row in (it for it in findings["coefficients"] if it["column"]):
        name, reference = row["column"], findings["references"].get(row["column"])
        if reference is not None and not any(it["column"] == name for it in shown):
            shown.append({"column": name, "label": f"{name}: {reference}", "estimate": as_shown(0)})
        label = (
            f"{name}: {row['category']}"
            if row["category"] is not None
            else name + f", per {row['unit']}" * bool(row["unit"])
        )
        figures = {key: as_shown(row[key]) for key in ("estimate", "lower", "upper")}
        shown.append({"column": name, "label": label, "pValue": row["pValue"]} | figures)
    return shown


def effect_title(findings: Json) -> str:
    return RATIOS.get(findings["model"], f"Difference in {findings['target']}")


def effect_table(findings: Json) -> list[list[str]]:
    table = [["Term", f"{effect_title(findings)} (95% interval)", "p"]]
    for it in effects_of(findings):
        if "lower" in it:
            table.append([it["label"], with_interval(it["estimate"], it["lower"], it["upper"]), p_value(it["pValue"])])
        else:
            table.append([it["label"], "reference", ""])
    return table


def importance_table(findings: Json) -> list[list[str]]:
    rows = ([it["column"], f"{it['share']:.1%}"] for it in findings["importance"][:MOST_COLUMNS])
    return [["Column", "Share of the trees' gain"], *rows]


def gap_table(findings: Json) -> list[list[str]]:
    return [["Column", "Rows that lack it"], *([name, f"{count:,}"] for name, count in findings["gaps"].items())]


def left_out_table(findings: Json) -> list[list[str]]:
    def figure(site: Json) -> str:
        if "value" not in site:
            return "no model" if "failure" in site else "cannot be measured there"
        return with_interval(site["value"], site["lower"], site["upper"]) if "lower" in site else short(site["value"])

    rows = ([it["site"], f"{it['rows']:,.0f}" if "rows" in it else "-", figure(it)] for it in findings["leftOut"])
    metric = title_of_metric(findings["metric"])
    return [["Site left out", "Its rows", f"{metric} there (95% interval)"], *rows]


def left_out_failures(findings: Json) -> list[str]:
    return [f"Without {it['site']}: {it['failure']}." for it in findings["leftOut"] if "failure" in it]


def as_text(findings: Json) -> str:
    if findings["model"] == "describe":
        tables = [table_one.table_of(findings), *filter(None, [table_one.survival_table(findings)])]
    else:
        tables = [importance_table(findings) if findings["model"] == "trees" else effect_table(findings)]
    tables += [left_out_table(findings)] if findings["leftOut"] else []
    printable = (
        [[cell[: len(cell) - len(cell.lstrip(" "))] + presentable(cell) for cell in row] for row in it] for it in tables
    )
    notes = [*method_of(findings), *table_one.log_rank_of(findings), *left_out_failures(findings)]
    return "\n\n".join([presentable(title_of(findings)), *map(aligned, printable), "\n".join(map(presentable, notes))])


def _ratio(logarithm: float) -> float:
    return math.exp(max(-700, min(700, logarithm)))
