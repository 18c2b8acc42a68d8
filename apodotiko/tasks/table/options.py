"""The options of the task `table`."""

from collections import Counter
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from apodotiko.errors import suggestion
from apodotiko.tasks.folders import plain
from apodotiko.tasks.options import SplitOptions
from apodotiko.tasks.table.dictionary import Column, DateOrder, Dictionary, Word

SITE = "site"
"""What a regression calls the column of its site effects."""
_REGRESSIONS = ("linear", "logistic", "poisson", "cox")
_MODELS = ("network", *_REGRESSIONS, "trees", "describe")
MODELS_OF_OPTIONS = {
    "hidden": ("network",),
    "validationFraction": ("network", "trees"),
    "time": ("cox", "describe"),
    "by": ("describe",),
    "siteEffects": ("linear", "logistic", "poisson"),
    "leaveOneSiteOut": (*_REGRESSIONS, "trees"),
    "testFraction": ("network", "trees", *_REGRESSIONS),
    **dict.fromkeys(("reference", "ridge", "robustErrors"), _REGRESSIONS),
    **dict.fromkeys(("trees", "depth", "learningRate", "patience", "bins"), ("trees",)),
}
_KINDS = {"linear": "regression", "poisson": "regression"}
_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e"


class TableOptions(SplitOptions):
    target: Word
    """The column to predict. For cox, the one that says whether the event happened."""
    model: Literal["network", "linear", "logistic", "poisson", "cox", "trees", "describe"] = "network"
    """All but the network are exact: they are the models of the pooled rows. describe gives a Table 1."""
    predictors: list[Word] = []
    """The columns that the model reads. Default: all that are usable and not ignored."""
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
    """What each client holds out. With a central folder test, clients hold rows out only if this is set. A
    regression holds none out unless this is set."""
    validation_fraction: float = Field(0.1, ge=0, lt=1)
    """What each client sets aside to choose the best model, so that the held-out rows choose nothing."""
    min_count: int = Field(3, ge=1)
    """A client names a category, or gives a mean, only for this many persons. A rarer label is not published."""
    encoding: str | None = None
    """The code page of files that are not Unicode, such as cp1251. Default: Windows-1252, if beyond doubt."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of files that do not show theirs."""
    balance_labels: bool | None = None
    """Name a label wherever it is likelier than its share of the rows. Default: if one label has 85% of the rows,
    except for a regression."""
    positive: str | SkipJsonSchema[bool | int] | None = None
    """Of two labels, the event, which recall, precision and a regression's estimates are for. Default: the last that is
    no negative, or for the network and trees a rare one."""

    time: Word | None = None
    """For cox and describe: the column with the time until the event, or until the row was censored."""
    reference: dict[Word, Word | SkipJsonSchema[bool]] = {}
    """For a regression: the category of a column that the others are compared with. Default: the first in order."""
    site_effects: bool = False
    """For a regression: each site gets a term. cox always has a baseline hazard for each site."""
    ridge: float = Field(0.0, ge=0, le=1e6)
    """For a regression: the penalty on each standardised coefficient's square, for each row, and halved."""
    robust_errors: bool = False
    """For a regression: sandwich errors, also where each person has one row."""
    trees: int = Field(200, ge=1, le=10_000)
    """For trees: the most that are grown, for each label if there are more than two."""
    depth: int = Field(6, ge=1, le=12)
    """For trees: the most splits on the way to a leaf."""
    learning_rate: float = Field(0.1, gt=0, le=1)
    """For trees: the part of its own answer that each tree adds."""
    patience: int = Field(10, ge=1, le=10_000)
    """For trees: they stop when so many in a row have not lowered the loss on the validation rows."""
    bins: int = Field(255, ge=2, le=255)
    """For trees: the most bins that a number is cut into."""
    leave_one_site_out: bool = False
    """For a regression or trees: also fit the model without each site, and measure it there."""
    by: Word | None = None
    """For describe: the column whose categories are the groups."""

    @property
    def is_regression(self) -> bool:
        return self.model in _REGRESSIONS

    def leaves_out(self, name: str) -> bool:
        """Of a plain name."""
        named = self.named_columns
        if name in (plain(self.target), *named["time"], *named["by"]):
            return False
        return name in named["ignore"] or (bool(self.predictors) and name not in named["predictors"])

    @cached_property
    def declared(self) -> Dictionary:
        """The dictionary, with the options that are short for entries in it. An ignored column has only a role."""
        entries = [
            *(Column(name=name, type="string") for name in self.categorical),
            *(Column(name=name, type="string") for name in self._grouping if not self.dictionary.of(name).kind),
            *(Column(name=name, type="number") for name in (*self.numeric, *filter(None, [self.time]))),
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
        given |= {"predictors": self.predictors, "time": [*filter(None, [self.time])], "by": [*filter(None, [self.by])]}
        given["reference"] = [it for it in self.reference if plain(it) != SITE or not self.site_effects]
        named = {option: [plain(name) for name in names] for option, names in given.items()}
        return named | {"dictionary": list(self.dictionary.by_name)}

    @property
    def _grouping(self) -> list[str]:
        """The columns that are categories because they have a reference, or make the groups."""
        return [it for it in (*self.named_columns["reference"], *self.named_columns["by"]) if it != plain(self.target)]

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_the_model(cls, config: Any) -> Any:
        """An option of another model would be passed over in silence. A regression or a description takes all rows."""
        if not isinstance(config, dict) or (model := config.get("model") or "network") not in _MODELS:
            return config
        given = {name: it for name, it in config.items() if it is not None}
        for name in (it for it in given if model not in MODELS_OF_OPTIONS.get(it, _MODELS)):
            raise ValueError(f"{name} is for the model {' or '.join(MODELS_OF_OPTIONS[name])}, and this is {model}")
        if model in ("network", "trees"):
            return config
        kind = {"kind": _KINDS[model]} if model in _KINDS else {}
        if kind and given.get("kind") == "classification":
            raise ValueError(f"kind: the model {model} predicts a number; for two labels, use logistic")
        return {"testFraction": 0.0, "balanceLabels": False} | given | kind | {"validationFraction": 0.0}

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        named, target = self.named_columns, plain(self.target)
        if self.model == "cox" and not self.time:
            raise ValueError("time: is required for cox; name the column with the time until the event")
        for option in ("predictors", "time", "by", "reference"):
            for name in named[option]:
                if name in named["ignore"] and name != target:
                    raise ValueError(f"{option}: {name} is also under ignore; take it out of one")
                if (name == target and option != "by") or (name in named["time"] and option != "time"):
                    raise ValueError(f"{option}: {name} is the {'target' if name == target else 'time'}; take it out")
        if unread := [it for it in named["reference"] if self.leaves_out(it)]:
            raise ValueError(f"reference: {unread[0]} is not among the predictors")
        if self.time and self.dictionary.of(plain(self.time)).kind in ("date", "text"):
            raise ValueError(f"time: {self.time} must be a number, such as the days from the start to the event")
        return self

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
