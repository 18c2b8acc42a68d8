"""The options and the survey of the task `table`."""

from collections import Counter

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.options import options
from apodotiko.tasks.outlines import Outline
from apodotiko.tasks.summaries import ColumnSummary, SurveySummary
from apodotiko.tasks.table.options import TableOptions

_NO_HELD_OUT_ROWS = (
    "No site was compared with training alone, since the test set is central. To have the sites hold rows out as well, "
    "set spec.task.config.testFraction."
)


class TableSummary(SurveySummary):
    columns: dict[str, ColumnSummary]

    @staticmethod
    def target(config: Json) -> str:
        return plain(str(config.get("target", "")))

    def as_columns(self, config: Json) -> dict[str, ColumnSummary]:
        """After the user's mapping, so that labels and categories are those that the model learns."""
        for name in self.columns.keys() & map(plain, config.get("map") or ()):
            from apodotiko.tasks.table.categories import mapping_of  # It needs Arrow, which nothing else here does.

            column, mapping, merged = (
                self.columns[name],
                mapping_of(name, options(TableOptions, config)),
                Counter[str](),
            )
            for value, count in column.values.items():
                merged[mapping.get(value, value)] += count
            column.missing += merged.pop("", 0)
            column.values = dict(merged)
        return self.columns


OUTLINES = {"table": Outline(TableOptions, TableSummary, _NO_HELD_OUT_ROWS)}
