"""The groups of a description, and the series of values whose distributions it finds."""

from dataclasses import dataclass

from apodotiko.json_type import Json

CODES = 10
"""A number's counts are of each whole value below this, then of all its other values, and then of its gaps."""


@dataclass(frozen=True)
class Layout:
    """The series are each number in each group, then in all rows, and then each group's censored and event times."""

    settings: Json

    @property
    def columns(self) -> list[Json]:
        return list(self.settings["columns"])

    @property
    def groups(self) -> list[str]:
        by = self.settings["by"]
        return ["All"] if by is None else [*self.columns[by]["categories"], "(other)", "(missing)"]

    @property
    def numbers(self) -> list[int]:
        return [at for at, it in enumerate(self.columns) if "categories" not in it]

    @property
    def most_places(self) -> int:
        """Of a column's counts."""
        return 2 + max(len(it["categories"]) if "categories" in it else CODES for it in self.columns)

    @property
    def first_of_times(self) -> int:
        return (len(self.groups) + 1) * len(self.numbers)

    @property
    def series(self) -> int:
        return self.first_of_times + 2 * len(self.groups) * ("time" in self.settings)
