"""What a site lets leave of a table. A site's agent runs this, so it needs no torch."""

from collections.abc import Collection, Iterator
from typing import Any

from apodotiko.actions.site_rules import ReleasePolicy
from apodotiko.errors import InputError
from apodotiko.tasks.table.histograms import coarsened

OPTIONS_HINT = """
    # Name the column that may be predicted, and those that must not be used.
    # options:
    #   target: {oneOf: [outcome]}
    #   ignore: {includes: [name, birthday]}
    #   hidden: {any: true}"""


def loopholes(required: Collection[str], free: Collection[str]) -> Iterator[tuple[str, str]]:
    """The target is read even if it is ignored, and it picks the header. `columns` renames them all."""
    if "ignore" in required:
        yield from ((name, "ignore") for name in ("target", "columns") if name in free)


def disclosed(survey: dict[str, Any], rules: ReleasePolicy, fixed: Collection[str]) -> dict[str, Any]:
    # The header is found by the target's name, so a caller that chooses the target could make any row the header.
    if survey["header_doubts"] and "target" not in fixed:
        cure = "if it is the header, list the target under the task's options in the policy"
        raise InputError(f"{survey['header_doubts'][0]}; {cure}")
    return {"columns": {name: disclosed_column(it, rules) for name, it in survey["columns"].items()}, "warnings": []}


def disclosed_column(summary: dict[str, Any], rules: ReleasePolicy) -> dict[str, Any]:
    least = rules.least_count
    column = {"file": "its table", "kind": summary["kind"], "missing": summary["missing"]}
    if "values" in summary:
        column["values"] = {value: count for value, count in sorted(summary["values"].items()) if count >= least}
    if summary.get("count", 0) >= least:
        column |= {name: summary[name] for name in ("count", "mean", "variance", "is_measured") if name in summary}
        # Beside a target's values, a bin would tell how many rows have those that are too rare to be named.
        if rules.histograms and "histogram" in summary and not summary.get("values"):
            bins = coarsened(summary["histogram"], least)
            column["histogram"] = {"edges": bins["edges"], "counts": bins["counts"]}
    return column
