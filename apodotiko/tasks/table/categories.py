"""Cells as categories, in the form in which they are compared."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.dictionary import Column
from apodotiko.tasks.table.numbers import readings
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import MISSING, Cells, distinct, is_text, mask, with_nulls

MARKS = MISSING - {""}
"""They usually say that a value is missing, and can be values themselves."""
LEADING_ZERO = r"^ *0\d+([.,]\d+)? *$"


def category(cell: str | float) -> str | None:
    """1, 1.0 and 1,0 are one category. Stored models hold categories in this form, so it cannot change."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    text = plain(cell)
    values = set(readings(text).values())
    return f"{values.pop():.15g}" if len(values) == 1 else None if text in MISSING else text


def has_leading_zero(text: str) -> bool:
    return bool(re.fullmatch(LEADING_ZERO, text))


@dataclass(frozen=True)
class Form:
    """How one column departs from `category`."""

    real: frozenset[str] = frozenset()
    """The marks that are values here."""
    keeps_digits: bool = False
    """Among codes, 0389 is not 389, and 410.10 is not 410.1."""
    cased: frozenset[str] = frozenset()
    """The values whose case counts, as that of the genotypes AA, Aa and aa."""

    @classmethod
    def of(cls, agreed: Json) -> "Form":
        """That of a feature or of the target."""
        return cls(frozenset(agreed.get("real", ())), agreed.get("digits", False), frozenset(agreed.get("cased", ())))

    def for_agreement(self) -> Json:
        found = {"real": sorted(self.real), "digits": self.keeps_digits, "cased": sorted(self.cased)}
        return {key: it for key, it in found.items() if it}

    def __call__(self, cell: str | float) -> str | None:
        if isinstance(cell, float):
            return category(cell)
        if (text := plain(cell)) in self.cased:
            return cell.strip()
        return text if text in self.real or (self.keeps_digits and text not in MISSING) else category(cell)


USUAL = Form()


def categories_in(cells: Cells, form: Form = USUAL) -> tuple[Cells, NDArray[Any]]:
    """The categories, and each row's place among them. A missing value is -1."""
    different, codes = distinct(cells if form.real and is_text(cells) else with_nulls(cells))
    if is_text(different):
        # A column of names has as many categories as rows, and most of them need only lower case.
        names = pc.ascii_lower(different)
        is_tidy = mask(pc.match_substring_regex(names, "^[!-~]+( [!-~]+)*$"))
        is_special = mask(pc.is_in(names, pa.array(MISSING | form.cased)))
        rest = ~(is_tidy & mask(pc.match_substring_regex(names, "[a-df-z]")) & ~is_special)
        others = pa.array(map(form, different.filter(rest).to_pylist()), pa.string())
        names = pc.replace_with_mask(names, pa.array(rest), others)
    else:
        names = pa.array(map(category, different.to_pylist()), pa.string())
    values, places = distinct(names)
    return values, np.append(places, np.int32(-1))[codes]


def named_marks(entry: Column) -> frozenset[str]:
    """Those that an entry speaks of as values."""
    named = (*entry.real_values, *entry.spellings, *(it.value for it in entry.all_categories))
    return MARKS.intersection(map(plain, named))


def real_marks(entry: Column) -> frozenset[str]:
    """A list of missing values that has the empty text is whole, as a Table Schema's is, and so leaves no mark."""
    listed = {plain(it.value) for it in entry.missing_values or ()}
    return named_marks(entry) | (MARKS - listed if "" in listed else frozenset())


def mapping_of(name: str, options: TableOptions, form: Form = USUAL) -> dict[str, str]:
    """What the training wants each of a column's categories to count as. An empty text stands for a missing value."""
    pairs = options.declared.of(name).replacements.items()
    return {form(old) or plain(old): form(new) or "" for old, new in pairs}


def declared_values(entry: Column) -> list[str]:
    """As they were written. Empty if the entry leaves them open."""
    listed = entry.all_categories
    values = (entry.spellings.get(it.label or it.value, it.label or it.value) for it in listed)
    return [*dict.fromkeys([*values, *entry.real_values])] if listed else []


def matched(values: Iterable[str], mapping: dict[str, str], known: Iterable[str], form: Form) -> list[str]:
    """After the mapping. A code whose zeros a spreadsheet has dropped is the known one with that number."""
    if not form.keeps_digits:
        return [mapping.get(value, value) for value in values]
    known = sorted(known, key=len, reverse=True)
    codes = {category(it) or it: it for it in known} | {it: it for it in known}
    mapping = {category(old) or old: new for old, new in mapping.items()} | mapping
    found = (mapping.get(it, mapping.get(category(it) or it, it)) for it in values)
    return [it if has_leading_zero(it) else codes.get(it) or codes.get(category(it) or it, it) for it in found]
