"""The options of the task `table`."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from apodotiko.errors import suggestion
from apodotiko.tasks.folders import plain
from apodotiko.tasks.options import SplitOptions
from apodotiko.tasks.table.dictionary import Column, DateOrder, Dictionary, Word

_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e"


class TableOptions(SplitOptions):
    target: Word
    """The column to predict."""
    kind: Literal["auto", "classification", "regression"] = "auto"
    """auto classifies text, and whole numbers with at most 20 values."""
    dictionary: Dictionary = Dictionary()
    """What the columns hold, as a Frictionless Table Schema: types, units, codes for missing, and the person."""
    ignore: list[Word] = []
    """Columns to leave out, such as ids."""
    categorical: list[Word] = []
    """Columns whose numbers are codes."""
    numeric: list[Word] = []
    """Columns to use as numbers, though they look like identifiers or dates."""
    map: dict[Word, dict[Word, Word]] = {}
    """For each column, the labels or categories that count as another, such as outcome: {"Y": "yes"}."""
    columns: list[Word] = []
    """The names of the columns, in order, for files that have no header."""
    sheet: Word | None = None
    """The sheet to read in each workbook. Default: the one that has the target."""
    date_order: DateOrder | None = None
    """How to read 01/03/2024 in a column that does not show it."""
    hidden: list[Annotated[int, Field(ge=0)]] = Field([64], max_length=8)
    """Widths of the hidden layers. Empty gives a linear model, which is the default under spec.privacy.epsilon."""
    test_fraction: float = Field(0.2, ge=0, lt=1)
    """What each client holds out. With a central folder test, clients hold rows out only if this is set."""
    validation_fraction: float = Field(0.1, ge=0, lt=1)
    """What each client sets aside to choose the best model, so that the held-out rows choose nothing."""
    min_count: int = Field(3, ge=1)
    """A client names a category, or gives a mean, only for this many persons. A rarer label is not published."""
    encoding: str | None = None
    """The code page of files that are not Unicode, such as cp1251. Default: Windows-1252, if beyond doubt."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of files that do not show theirs."""
    balance_labels: bool | None = None
    """Name a label wherever it is likelier than its share of the rows. Default: if one label has 85% of the rows."""
    positive: str | SkipJsonSchema[bool | int] | None = None
    """Of two labels, the one for recall and precision. Default: a rare one, or else the last that is no negative."""

    @cached_property
    def declared(self) -> Dictionary:
        """The dictionary, with the options that are short for entries in it. An ignored column has only a role."""
        entries = [
            *(Column(name=name, type="string") for name in self.categorical),
            *(Column(name=name, type="number") for name in self.numeric),
            *(Column(name=name, spellings=pairs) for name, pairs in self.map.items()),
        ]
        order = self.dictionary.date_order or self.date_order
        whole = self.dictionary.with_changes(Dictionary.model_construct(fields=entries, date_order=order))
        ignored = set(map(plain, self.ignore)) - {plain(self.target)}
        kept = [Column(name=it.name, role=it.role) if plain(it.name) in ignored else it for it in whole.fields]
        return whole.model_copy(update={"fields": kept})

    @cached_property
    def named_columns(self) -> dict[str, list[str]]:
        """The plain names of the columns that each option speaks of."""
        given = {"ignore": self.ignore, "categorical": self.categorical, "numeric": self.numeric, "map": self.map}
        named = {option: [plain(name) for name in names] for option, names in given.items()}
        return named | {"dictionary": list(self.dictionary.by_name)}

    @model_validator(mode="after")
    def _check_dictionary(self) -> Self:
        for name, entry in self.dictionary.by_name.items():
            if what := min(entry.model_fields_set & {"column", "factor", "offset"}, default=None):
                raise ValueError(f"dictionary: {name}: {what} belongs in a site's own dictionary, beside its data")
        if self.dictionary.of(plain(self.target)).role in ("person", "identifier"):
            raise ValueError(f"dictionary: {self.target} is the target, and so is neither a person nor an identifier")
        return self

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        named, columns, target = self.named_columns, [plain(name) for name in self.columns], plain(self.target)
        for option, names in ({"target": [target]} | named).items() if columns else ():
            if unknown := [name for name in names if name not in columns]:
                raise ValueError(f"{option}: {unknown[0]} is not among the columns; {suggestion(unknown[0], columns)}")
        if twice := [name for name, count in Counter(columns).items() if count > 1]:
            raise ValueError(f"columns: {twice[0]} is listed twice")
        words = (word for pairs in self.map.values() for pair in pairs.items() for word in pair)
        if curled := [word for word in words if word[0] in _CURLY_QUOTES and word[-1] in _CURLY_QUOTES]:
            raise ValueError(
                f'map: {curled[0]} is in curly quotes, which YAML takes for letters; write "{curled[0][1:-1]}"'
            )
        measured = (name for name, it in self.dictionary.by_name.items() if it.kind in ("number", "date"))
        numbers = {*named["numeric"], *measured, *[target] * (self.kind == "regression")}
        if both := numbers.intersection(named["map"]) | set(named["numeric"]).intersection(named["categorical"]):
            raise ValueError(f"{min(both)} is to be read as numbers, and so cannot be under categorical or map")
        return self
