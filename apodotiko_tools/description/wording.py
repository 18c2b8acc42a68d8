"""A description's figures as text, for the terminal and the page alike."""

from datetime import date, timedelta
from textwrap import fill, indent

from apodotiko.errors import presentable
from apodotiko.json_type import Json
from apodotiko_tools.report.alignment import aligned

EVERYONE = "All sites"
QUESTIONS = "The training cannot begin until these are settled. Under each question, keep the line that is true."
_NAMED_VALUES = 6
_WITHHELD = "-"
LEGEND = (
    "A quantile lies in its range, from the first number up to but not including the second. "
    f"A {_WITHHELD} is a figure that has too few rows behind it, or that a site withholds."
)
BEYOND_BUDGET = (
    "These figures are exact, and from this machine's data. spec.privacy.epsilon does not cover them, so do not "
    "pass them on. The training itself takes only noisy counts."
)


def notices(description: Json) -> list[str]:
    """What a reader must know before the first figure."""
    found = [BEYOND_BUDGET] * description["isBeyondBudget"]
    for step in sorted({it["roundedTo"] for it in description["sites"].values()} - {1}):
        sites = [presentable(site) for site, it in description["sites"].items() if it["roundedTo"] == step]
        found.append(
            f"At {', '.join(sites[:10])}{' and others' * (len(sites) > 10)}, counts are rounded to multiples of "
            f"{step}, and means and deviations are as coarse. A group of fewer than {step} persons is counted with the "
            "largest one, so 0 and 100% can hide a few. Far values are drawn in. A column's figures stay as they were "
            f"until {step} persons have changed."
        )
    return found


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def value_text(value: float, kind: str, digits: int = 4) -> str:
    if kind == "date" and -700_000 < value < 2_900_000:
        return (date(1970, 1, 1) + timedelta(days=value)).isoformat()
    return f"{value:,.0f}" if 10 ** min(digits, 4) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def by_site(column: Json) -> dict[str, Json]:
    return {EVERYONE: column["overall"], **column["sites"]}


def named_values(column: Json) -> list[str]:
    return list(column["overall"].get("values", {}))[:_NAMED_VALUES]


def shares(figures: Json, values: list[str]) -> list[float | None]:
    """Of each value, and then of all others. None where the value may be among the unnamed."""
    if not (known := figures.get("values")):
        return [None] * (len(values) + 1)
    present = max(1, figures["rows"] - figures["missing"], sum(known.values()))
    counts = [known.get(it, None if figures["unnamed"] or "roundedBy" in figures else 0) for it in values]
    return [None if it is None else it / present for it in (*counts, present - sum(filter(None, counts)))]


def heading(column: Json, target: str) -> str:
    return presentable(f"{column['name']} ({column['kind']}{', the target' * (column['name'] == target)})")


def reading(column: Json) -> str:
    return presentable(f"Read as {column['reading']}") if column["reading"] else ""


def column_table(column: Json) -> list[list[str]]:
    """The first row holds the headings."""
    values, everyone = named_values(column), by_site(column)
    if values:
        titles = [*(presentable(it)[:24] for it in values), "Other"]
        cells = [
            [_WITHHELD if it is None else percent(it) for it in shares(each, values)] for each in everyone.values()
        ]
        if all(row[-1] in ("0%", _WITHHELD) for row in cells):
            titles, cells = titles[:-1], [row[:-1] for row in cells]
    elif "mean" in column["overall"]:
        titles = ["Mean", "Deviation", "Lower quartile", "Median", "Upper quartile"]
        cells = [_numbers(it, it.get("kind") or column["kind"]) for it in everyone.values()]
    else:
        titles, cells = [], [[] for _ in everyone]
    rows = [[site, _missing(it), *row] for (site, it), row in zip(everyone.items(), cells, strict=True)]
    return [["", "Missing", *titles], *rows]


def site_table(description: Json) -> list[list[str]]:
    rows = {EVERYONE: description["rows"]} | {site: it["rows"] for site, it in description["sites"].items()}
    return [["", "Rows"], *([site, f"{count:,}"] for site, count in rows.items())]


def remarks(description: Json) -> dict[str, list[str]]:
    """By heading."""
    differences = ["{column}, at {site}: {message}".format(**it) for it in description["differences"]]
    is_failure_new = description["failure"] and not description["questions"]
    found = {
        "Differences between sites": differences or ["None stands out."] * (len(description["sites"]) > 1),
        "Warnings": description["warnings"],
        "Not described": [f"{site}: {why}" for site, why in description["silent"].items()],
        "The training cannot begin": [description["failure"]] if is_failure_new else [],
    }
    return {title: list(map(presentable, lines)) for title, lines in found.items() if lines}


def as_text(description: Json) -> str:
    """The remarks come last, where a terminal leaves them in sight."""
    parts = [_aligned(description["training"], site_table(description))]
    parts += [fill(it, 100, break_on_hyphens=False) for it in notices(description)]
    for column in description["columns"]:
        title = "\n  ".join(filter(None, (heading(column, description["target"]), reading(column))))
        parts.append(_aligned(title, column_table(column)))
    parts.append(LEGEND.replace(". ", ".\n"))
    parts += ["\n  ".join([title, *lines]) for title, lines in remarks(description).items()]
    parts += [QUESTIONS, description["questions"]] if description["questions"] else []
    return "\n\n".join(parts)


def _missing(figures: Json) -> str:
    return f"{figures['missing']:,} ({percent(figures['missing'] / figures['rows'])})" if figures["missing"] else "0"


def _numbers(figures: Json, kind: str) -> list[str]:
    if "mean" not in figures:
        return [_WITHHELD] * 5
    deviation = value_text(figures["deviation"], "number") + " days" * (kind == "date")
    ranges = [_range(it, kind) for it in figures.get("quantiles", {}).values()] or [_WITHHELD] * 3
    return [value_text(figures["mean"], kind), deviation, *ranges]


def _range(quantile: Json, kind: str) -> str:
    low, high = (None if it is None else value_text(it, kind, 12) for it in (quantile["atLeast"], quantile["below"]))
    return f"{low} to {high}" if low and high else f"below {high}" if high else f"from {low}" if low else _WITHHELD


def _aligned(title: str, table: list[list[str]]) -> str:
    return title + "\n" + indent(aligned(table, "right"), "  ")
