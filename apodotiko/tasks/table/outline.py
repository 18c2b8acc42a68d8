"""The task `table` without torch: its options, its survey, and what a site lets leave of that."""

from collections import Counter
from collections.abc import Collection
from typing import TYPE_CHECKING

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.options import options
from apodotiko.tasks.outlines import Outline
from apodotiko.tasks.summaries import ColumnSummary, SurveySummary
from apodotiko.tasks.table.histograms import coarsened
from apodotiko.tasks.table.options import TableOptions

if TYPE_CHECKING:
    from apodotiko.actions.site_rules import ReleasePolicy

_NO_HELD_OUT_ROWS = (
    "No site was compared with training alone, since the test set is central. To have the sites hold rows out as well, "
    "set spec.task.config.testFraction."
)
_OPTIONS_HINT = """
    # Name the column that may be predicted, and those that must not be used.
    # options:
    #   target: {oneOf: [outcome]}
    #   ignore: {includes: [name, birthday]}
    #   hidden: {any: true}"""
# The target is read even if it is ignored, and it picks the header. `columns` renames them all.
_LOOPHOLES = (("target", "ignore"), ("columns", "ignore"))


class TableSummary(SurveySummary):
    columns: dict[str, ColumnSummary]

    @staticmethod
    def target(config: Json) -> str:
        return plain(str(config.get("target", "")))

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        """After the user's mapping, so that labels and categories are those that the model learns."""
        for name in self.columns.keys() & map(plain, config.get("map") or ()):
            from apodotiko.tasks.table.categories import mapping_of  # It needs Arrow, which nothing else here does.

            column, merged = self.columns[name], Counter[str]()
            mapping = mapping_of(name, options(TableOptions, config))
            for value, count in column.values.items():
                merged[mapping.get(value, value)] += count
            column.missing += merged.pop("", 0)
            column.values = dict(merged)
        return self.columns


def disclosed(survey: Json, rules: "ReleasePolicy", fixed: Collection[str]) -> Json:
    # The header is found by the target's name, so a caller that chooses the target could make any row the header.
    if survey["header_doubts"] and "target" not in fixed:
        cure = "if it is the header, list the target under the task's options in the policy"
        raise InputError(f"{survey['header_doubts'][0]}; {cure}")
    columns = {name: disclosed_column(it, rules) for name, it in survey["columns"].items()}
    # Of an ignored column, even the name leaves only if the split needs it.
    identifiers = {
        name: {"rank": int(it["rank"]), "repeats": bool(it["repeats"])}
        for name, it in survey.get("identifiers", {}).items()
        if name in columns or it["repeats"]
    }
    return {"columns": columns, "identifiers": identifiers, "warnings": []}


def disclosed_column(summary: Json, rules: "ReleasePolicy") -> Json:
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


OUTLINES = {
    "table": Outline(
        TableOptions, TableSummary, disclosed, _LOOPHOLES, _OPTIONS_HINT, _NO_HELD_OUT_ROWS, ("dictionary",)
    )
}
