"""A description of groups as the tables of a paper."""

from bisect import bisect_left
from datetime import date, timedelta

from apodotiko.errors import counted
from apodotiko.json_type import Json
from apodotiko_tools.report.numbers import p_value, short

LEGEND = "A share is of the rows that have a value. In square brackets are the first and the third quartile."


def table_of(findings: Json) -> list[list[str]]:
    """With one group, that is all."""
    groups = [*findings["groups"], {"name": "All", "rows": findings["rows"]["used"]}]
    table = [["", *(f"{it['name']} (n = {it['rows']:,})" for it in groups)]]
    for column in findings["columns"]:
        name, missing = column["name"] + f" ({column.get('unit')})" * ("unit" in column), column.get("missing", ())
        if column["kind"] == "withheld":
            table.append([name, *["withheld"] * len(groups)])
        elif column["kind"] == "number":
            table += _of_number(name, column, "" if findings["areQuantilesExact"] else "about ")
        else:
            known = [group["rows"] - lacking for group, lacking in zip(groups, missing, strict=True)]
            table.append([f"{name}, n (%)", *[""] * len(groups)])
            table += [[f"  {level}", *map(_share, counts, known)] for level, counts in column["counts"].items()]
        if any(missing):
            table.append(["  missing", *(f"{it:,}" for it in missing)])
    return table if findings["by"] else [[row[0], row[-1]] for row in table]


def survival_table(findings: Json) -> list[list[str]]:
    """Empty without curves."""
    if not (curves := findings.get("survival", {}).get("curves")):
        return []
    is_exact, title = findings["areQuantilesExact"], f"Median survival, in {findings['time']}"

    def text(time: float | None) -> str:
        return "not reached" if time is None else f"{time:,.6g}" if is_exact else short(time)

    title += " (95% interval)" * ("medianInterval" in curves[0])
    table = [[findings["by"] or "", "Rows", f"{findings['target']} = {findings['event']}", title]]
    for it in curves:
        median = "about " * (not is_exact and it["median"] is not None) + text(it["median"])
        median += " ({} to {})".format(*map(text, it["medianInterval"])) if "medianInterval" in it else ""
        table.append([it["group"], f"{it['atRisk'][0]:,}", f"{sum(it['events']):,}", median])
    return table


def log_rank_of(findings: Json) -> list[str]:
    if not (test := findings.get("survival", {}).get("logRank")):
        return []
    p, freedom = p_value(test["pValue"]), counted(test["degreesOfFreedom"], "degree")
    p = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
    name = "Log-rank test" + ", stratified by site" * test["isBySite"]
    return [f"{name}: chi-squared {short(test['chiSquared'])} on {freedom} of freedom, p {p}."]


def at_risk(curve: Json, time: float) -> int:
    place = bisect_left(curve["times"], time)
    return int(curve["atRisk"][place]) if place < len(curve["times"]) else 0


def _share(count: int, known: int) -> str:
    return f"{count:,} ({100 * count / known:.1f})" if known else "-"


def _of_number(name: str, column: Json, about: str) -> list[list[str]]:
    scale = (column["figures"][-1] or {}).get("deviation") or None

    def text(value: float) -> str:
        return str(date(1970, 1, 1) + timedelta(days=value)) if column.get("date") else short(value, scale)

    def mean(figures: Json | None) -> str:
        deviation = figures["deviation"] if figures else None
        spread = "-" if deviation is None else short(deviation, scale) + " days" * bool(column.get("date"))
        return f"{text(figures['mean'])} ({spread})" if figures else "-"

    def median(figures: Json | None) -> str:
        return "{3}{1} [{0}, {2}]".format(*map(text, figures["quartiles"]), about) if figures else "-"

    return [
        [f"{name}, mean (SD)", *map(mean, column["figures"])],
        ["  median [quartiles]", *map(median, column["figures"])],
    ]
