"""The column dictionary: a Frictionless Table Schema, with what a federation needs beyond it.

It adds `role`, `unit`, `factor`, `offset`, `sameUnit`, `firstYear`, `spellings`, `realValues`, `column` and
`dateOrder`.
"""

import re
from datetime import date, datetime
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from apodotiko.errors import suggestion
from apodotiko.resources.schema import Schema
from apodotiko.tasks.folders import plain

# YAML makes a number of a column named 2024, or of a label 1.
Cell = Annotated[str, BeforeValidator(lambda it: str(it) if type(it) in (int, float) else it)]
Word = Annotated[str, Field(min_length=1), BeforeValidator(lambda it: str(it) if type(it) in (int, float) else it)]
_Bound = float | SkipJsonSchema[str]
DateOrder = Literal["dayFirst", "monthFirst"]
_ReadType = Literal["any", "number", "integer", "year", "date", "datetime", "yearmonth", "boolean"]
_TextType = Literal["string", "time", "duration", "object", "array", "list", "geopoint", "geojson"]
SERIAL_FORMATS = ("serial", "serial1904")
_DATE_FORMATS = ("default", "any", "dayFirst", "monthFirst", *SERIAL_FORMATS)
_NUMBER_TYPES, _DATE_TYPES = ("number", "integer", "year"), ("date", "datetime", "yearmonth")
_TRUE, _FALSE = ["true", "1", "yes"], ["false", "0", "no"]
# What a Table Schema may hold that does not bear on how a cell is read.
_PASSED_OVER = re.compile(
    r"title|description|example|rdfType|categoriesOrdered|bareNumber|delimiter|itemType|fieldsMatch|foreignKeys"
    r"|uniqueKeys|required|unique|pattern|m(in|ax)Length|jsonSchema|\$schema|x-.*|\w+:\w+"
)


class _Descriptor(Schema):
    @model_validator(mode="before")
    @classmethod
    def _drop_notes(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {key: it for key, it in value.items() if not _PASSED_OVER.fullmatch(str(key))}


class Category(_Descriptor):
    value: Cell
    """As the cells have it."""
    label: Word | None = None
    """What it is called. Several values may share a label."""

    @model_validator(mode="before")
    @classmethod
    def _from_a_value(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Category) else {"value": value}


class Constraints(_Descriptor):
    minimum: _Bound | None = None
    """The least number, or the first date, as 2024-03-14."""
    maximum: _Bound | None = None
    exclusive_minimum: _Bound | None = None
    exclusive_maximum: _Bound | None = None
    enum: list[Any] | None = None
    """For text, the same as categories."""

    @field_validator("minimum", "maximum", "exclusive_minimum", "exclusive_maximum", mode="before")
    @classmethod
    def _is_a_bound(cls, bound: Any) -> Any:
        if isinstance(bound, bool) or not isinstance(bound, int | float | str) or bound != bound:
            raise ValueError("is neither a number nor a date")
        return bound


class Column(_Descriptor):
    name: Word
    """The column's name in the training."""
    column: Word | None = None
    """In a site's own dictionary, the name that its files have for it."""
    role: Literal["person", "identifier", "feature"] | None = None
    """The person's rows stay on one side of a split. Neither the person nor an identifier reaches the model."""
    type: Literal[_ReadType, _TextType] = "any"
    format: Word = "default"
    """Of a date: a pattern such as %d/%m/%Y, dayFirst, monthFirst, serial or serial1904."""
    first_year: int | None = Field(None, ge=1000, le=2900)
    """A year with two digits lies in the hundred years from this one on."""
    unit: Word | None = None
    factor: float | None = Field(None, gt=0, lt=1e30)
    """In a site's own dictionary, what turns its numbers into the training's unit."""
    offset: float = Field(0, gt=-1e30, lt=1e30)
    """It is added after the factor."""
    same_unit: bool = False
    """The values differ for real, and not by their unit."""
    decimal_char: Literal[".", ","] | None = None
    group_char: Literal[".", ",", " ", "'", ""] | None = None
    missing_values: list[Category] | None = None
    """Codes for a missing value."""
    real_values: list[Cell] = []
    """Values that look like a code for missing or like a slip, and are neither."""
    spellings: dict[Word, Cell] = {}
    """Values that count as another."""
    categories: list[Category] | None = Field(None, min_length=1, max_length=1000)
    """All values that the column can have."""
    true_values: list[Word] = _TRUE
    false_values: list[Word] = _FALSE
    constraints: Constraints = Constraints()

    @property
    def kind(self) -> str | None:
        """As a survey calls it. None leaves it to the cells."""
        if self.type in _DATE_TYPES or (self.type == "any" and (self.first_year or self.format != "default")):
            return "date"
        if self.categories or self.type not in (*_NUMBER_TYPES, "any"):
            return "text"
        return "number" if self.type != "any" or self.unit or self.factor or self.offset else None

    @property
    def pattern(self) -> str | None:
        return self.format.removeprefix("fmt:") if "%" in self.format else None

    @property
    def order(self) -> str | None:
        """Of day and month."""
        if self.pattern and (found := re.match(r"[^%]*%-?([dm])\W+%-?[dm]", self.pattern)):
            return "dayFirst" if found[1] == "d" else "monthFirst"
        return self.format if self.format in ("dayFirst", "monthFirst") else None

    @property
    def all_categories(self) -> list[Category]:
        """Empty if they are not declared."""
        if self.type == "boolean" or self.model_fields_set & {"true_values", "false_values"}:
            words = {"true": self.true_values, "false": self.false_values}
            return [Category(value=it, label=label) for label, values in words.items() for it in values]
        listed = self.constraints.enum or [] if self.kind == "text" else []
        return self.categories or [Category(value=str(it)) for it in listed]

    @property
    def replacements(self) -> dict[str, str]:
        labels = {it.value: it.label for it in self.all_categories if it.label}
        return labels | {old: labels.get(new, new) for old, new in self.spellings.items()}

    def bound(self, name: str) -> float | None:
        """Of `constraints`. A date is its days since 1970."""
        given = getattr(self.constraints, name)
        if given is None or self.kind != "date":
            return None if given is None else float(given)
        try:
            moment = datetime.fromisoformat(str(given))
        except ValueError:
            moment = datetime.strptime(str(given), self.pattern or "%Y-%m")
        return (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds() / 86_400

    def with_changes(self, later: "Column") -> "Column":
        """Lists of codes and spellings add up, and anything else is replaced."""
        changes = {name: getattr(later, name) for name in later.model_fields_set}
        if later.missing_values is not None:
            changes["missing_values"] = [*(self.missing_values or []), *later.missing_values]
        added = {"real_values": self.real_values + later.real_values, "spellings": self.spellings | later.spellings}
        return self.model_copy(update=changes | {name: it for name, it in added.items() if it})

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.kind == "date" and not self.pattern and self.format not in _DATE_FORMATS:
            raise ValueError(f"format: is no pattern such as %d/%m/%Y; {suggestion(self.format, _DATE_FORMATS)}")
        if self.kind == "date" and self.pattern:
            try:
                datetime.strptime(datetime.fromisoformat("2024-03-14T00Z").strftime(self.pattern), self.pattern)
            except (ValueError, re.error):
                raise ValueError(f"format: {self.pattern[:60]!r} is no pattern such as %d/%m/%Y") from None
        try:
            least, most, *_ = map(self.bound, ("minimum", "maximum", "exclusive_minimum", "exclusive_maximum"))
        except ValueError:
            form = f"a date such as {date(2024, 3, 14)}" if self.kind == "date" else "a number, or set type to date"
            if self.kind != "text":
                raise ValueError(f"constraints: give each bound as {form}") from None
        else:
            if least is not None and most is not None and least > most:
                raise ValueError("constraints: minimum is above maximum")
        return self


class Dictionary(_Descriptor):
    fields: list[Column] = Field([], max_length=20_000)
    """A column may have several entries, which add up."""
    missing_values: list[Category] | None = None
    """For the columns that have none of their own."""
    date_order: DateOrder | None = None
    """For the columns that have no format."""
    primary_key: list[Word] = []
    """A key of one column is an identifier."""

    @cached_property
    def by_name(self) -> dict[str, Column]:
        found: dict[str, Column] = {}
        for entry in self.fields:
            name = plain(entry.name)
            found[name] = found[name].with_changes(entry) if name in found else entry
        return found

    def of(self, name: str) -> Column:
        """With what the dictionary says of all columns."""
        column, defaults = self.by_name.get(name) or Column.model_construct({"name"}, name=name), dict[str, Any]()
        if column.missing_values is None and self.missing_values is not None:
            defaults["missing_values"] = self.missing_values
        if column.role is None and list(map(plain, self.primary_key)) == [name]:
            defaults["role"] = "identifier"
        return column.model_copy(update=defaults) if defaults else column

    def with_changes(self, later: "Dictionary") -> "Dictionary":
        given: dict[str, Any] = {name: getattr(it, name) for it in (self, later) for name in it.model_fields_set}
        given["fields"] = self.fields + later.fields
        return Dictionary.model_construct(**given)

    @model_validator(mode="before")
    @classmethod
    def _as_version_2(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        key = value.get("primaryKey")
        return {name: it for name, it in value.items() if name != "name"} | (
            {"primaryKey": [key]} if isinstance(key, str) else {}
        )

    @model_validator(mode="after")
    def _has_no_contradiction(self) -> Self:
        for entry in self.fields:
            whole = self.by_name[plain(entry.name)]
            for key in sorted(entry.model_fields_set - {"name", "missing_values", "real_values", "spellings"}):
                if getattr(entry, key) != getattr(whole, key):
                    what = Column.model_fields[key].alias or key
                    raise ValueError(f"{entry.name} has two entries that differ in {what}; keep the true one")
        if len(persons := [name for name, it in self.by_name.items() if it.role == "person"]) > 1:
            raise ValueError(f"{persons[0]} and {persons[1]} both have the role person; make one an identifier")
        return self
