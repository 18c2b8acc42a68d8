"""A column's categories or labels over all clients, after the training's dictionary."""

import re
from collections import Counter
from dataclasses import dataclass

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import (
    MARKS,
    Form,
    declared_values,
    has_leading_zero,
    mapping_of,
    matched,
    real_marks,
)
from apodotiko.tasks.table.dictionary import Column
from apodotiko.tasks.table.options import TableOptions

_PLUS = re.compile(r"\++|\d\+|\+/?-|±|\(\+\)")


@dataclass(frozen=True)
class Values:
    by_client: dict[str, Counter[str]]
    form: Form
    declared: list[str]
    written: dict[str, str]
    """As most cells spell it, or as the dictionary does."""
    unmapped: Counter[str]
    marks: Counter[str]
    """Those that count as missing."""
    newly_missing: int
    """Beyond what the clients counted as missing. It is negative where a mark is a value."""

    @property
    def total(self) -> Counter[str]:
        return sum(self.by_client.values(), Counter[str]())

    def spelt(self, value: str) -> str:
        return self.written.get(value, value)


def declared_form(entry: Column) -> Form:
    values = [*declared_values(entry), *(it.value for it in entry.all_categories)]
    variants = Counter(map(plain, set(declared_values(entry))))
    cased = frozenset(it for it, count in variants.items() if count > 1)
    return Form(real_marks(entry), any(map(has_leading_zero, values)), cased)


def values_of(summaries: dict[str, Json], name: str, options: TableOptions) -> Values:
    entry = options.declared.of(name)
    named = {value for it in summaries.values() for value in it.get("values", {})}
    given, seen = declared_form(entry), {mark for it in summaries.values() for mark in it.get("marks", {})}
    # Beside + and ++, a - is a negative result.
    real = given.real | (MARKS & named) | ({"-"} if any(map(_PLUS.fullmatch, named)) else set())
    is_missing = {plain(it.value) for it in entry.missing_values or ()} - named
    cased = given.cased | {plain(it) for it in named if it != plain(it)}
    form = Form(frozenset(real - is_missing), given.keeps_digits or any(map(has_leading_zero, named)), cased)
    mapping = mapping_of(name, options, form)
    declared = [*dict.fromkeys(filter(None, map(form, declared_values(entry))))]
    showing = [it["values"] for it in summaries.values() if any(map(has_leading_zero, it.get("values", ())))]
    known = declared or {value for values in showing for value in values}
    by_client, spellings = dict[str, Counter[str]](), Counter[tuple[str, str]]()
    unmapped, marks, newly_missing = Counter[str](), Counter[str](), 0
    for client, summary in summaries.items():
        own_marks = Counter[str](summary.get("marks", {}))
        written = {value: spelling for value, (spelling, _) in summary.get("written", {}).items()}
        counts = Counter(summary.get("values", {})) + Counter(
            {it: own_marks.pop(it) for it in form.real & seen if it in own_marks}
        )
        forms = [form(written.get(it, it)) or it for it in counts]
        by_client[client] = Counter[str]()
        for (value, count), before, after in zip(
            counts.items(), forms, matched(forms, mapping, known, form), strict=True
        ):
            unmapped[before] += count
            by_client[client][after] += count
            spellings[after, written.get(value, before)] += count * (after == before)
        by_client[client].pop("", None)
        marks += own_marks
        newly_missing += sum(summary.get("values", {}).values()) - by_client[client].total()
    chosen = {value: spelling for (value, spelling), count in reversed(spellings.most_common()) if count}
    for spelling in (*entry.replacements.values(), *declared_values(entry)):
        if form(spelling) == plain(spelling):
            chosen[plain(spelling)] = " ".join(spelling.split())
    return Values(by_client, form, declared, chosen, unmapped, marks, newly_missing)


def values_by_client(surveys: dict[str, Json], name: str, options: TableOptions) -> dict[str, Counter[str]]:
    return values_of({client: it["columns"][name] for client, it in surveys.items()}, name, options).by_client
