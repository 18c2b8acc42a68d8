"""A column's cells as the site's own dictionary and the training's say that they are to be read."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import category, has_leading_zero
from apodotiko.tasks.table.dates import days_in
from apodotiko.tasks.table.dictionary import Column
from apodotiko.tasks.table.numbers import Numbers, numbers_in, units_of, usual_unit
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.own_dictionary import own_dictionary_path
from apodotiko.tasks.table.questions import Question
from apodotiko.tasks.table.sheet import Cells, Sheet, distinct, is_text, mask, sample, text_of
from apodotiko.tasks.table.units import conversion, unit_answers

_BOUNDS = {
    "minimum": (np.less, "below the minimum"),
    "maximum": (np.greater, "above the maximum"),
    "exclusive_minimum": (np.less_equal, "not above the exclusiveMinimum"),
    "exclusive_maximum": (np.greater_equal, "not below the exclusiveMaximum"),
}
GROUPED_BY = {".": ",", ",": "."}


class UnsettledError(InputError):
    """A cell cannot be read until a dictionary answers the question."""

    def __init__(self, column: str, text: str, answers: dict[str, Json], place: str = "") -> None:
        super().__init__(text)
        self.question = Question(column=column, text=text, answers=answers, place=place, is_fault=True)


def entry_of(sheet: Sheet, name: str, options: TableOptions) -> Column:
    """Both dictionaries together. Where they differ, the site knows its files better."""
    shared, own = options.declared.of(name), sheet.dictionary.of(name)
    entry = shared.with_changes(own) if own.model_fields_set - {"name"} else shared
    if sheet.dictionary.date_order and entry.kind == "date" and own.format == "default":
        return entry.model_copy(update={"format": sheet.dictionary.date_order})
    return entry


def order_of(sheet: Sheet, options: TableOptions) -> str | None:
    return sheet.dictionary.date_order or options.declared.date_order


def changes_of(sheet: Sheet, name: str, options: TableOptions) -> dict[str, str]:
    """What the cells count as. A code for missing becomes an empty text.

    The training's spellings of categories come later, after the survey, where they cannot single out a rare value.
    """
    shared, own, entry = options.dictionary.of(name), sheet.dictionary.of(name), entry_of(sheet, name, options)
    changes = dict.fromkeys((it.value for it in entry.missing_values or () if it.value not in own.real_values), "")
    changes |= (shared.spellings if entry.kind in ("number", "date") else {}) | own.replacements
    changes.pop("", None)
    # A dictionary may speak of the codes behind value labels.
    labels = sheet.labels.get(name, {})
    return {labels[code]: new for code, new in changes.items() if code in labels} | changes


def as_declared(sheet: Sheet, name: str, options: TableOptions) -> Sheet:
    """Without the codes for missing, and in the training's spellings."""
    changes, own, labels = changes_of(sheet, name, options), sheet.dictionary.of(name), sheet.labels.get(name, {})
    if not changes and not own.categories:
        return sheet
    cells = sheet.cells(name)
    if listed := [it.value for it in own.categories or ()]:
        _check_own_categories(
            sheet, name, [*changes, *changes.values(), *listed, *(labels.get(it, it) for it in listed)]
        )
    return replace(sheet, columns=sheet.columns | {name: _replaced(cells, changes)})


def declared_numbers(sheet: Sheet, name: str, options: TableOptions, agreed_unit: str | None = None) -> Numbers:
    """In the training's unit."""
    shared, own, entry = options.declared.of(name), sheet.dictionary.of(name), entry_of(sheet, name, options)
    whole, sheet = sheet, as_declared(sheet.with_codes(name), name, options)
    mark = entry.decimal_char or GROUPED_BY.get(entry.group_char or "")
    values = numbers_in(whole, name, mark or options.decimal, bool(mark), sheet.cells(name))
    wanted = shared.unit or agreed_unit
    stated = usual_unit(units_of(sample(sheet.cells(name)))) if wanted or own.unit else ""
    values = values * 100 if stated == "%" == entry.unit else values
    _check_range(sheet, name, own, values)
    unit = stated or own.unit
    if own.factor or own.offset:
        values = values * (own.factor or 1) + own.offset
    elif unit and wanted and not own.same_unit:
        if not (known := conversion(unit, wanted)):
            text = f"{sheet.path}: column {name}: is in {unit}, and the training's is in {wanted}"
            raise UnsettledError(name, text, unit_answers({"factor": "FACTOR"}), str(own_dictionary_path(sheet.path)))
        values = values * known[0] + known[1]
    _check_range(sheet, name, shared, values)
    return values


def declared_days(sheet: Sheet, name: str, options: TableOptions) -> Numbers:
    sheet = as_declared(sheet, name, options)
    values = days_in(sheet, name, order_of(sheet, options), entry_of(sheet, name, options))
    for entry in (sheet.dictionary.of(name), options.declared.of(name)):
        _check_range(sheet, name, entry, np.floor(values) if entry.type == "date" else values)
    return values


def key_of(text: str) -> str:
    """999 is also 999.0, but 099 is a code of its own."""
    text = plain(text)
    return text if has_leading_zero(text) else category(text) or text


def _replaced(cells: Cells, changes: dict[str, str]) -> Cells:
    by_key = {key_of(old): new for old, new in changes.items()}
    different, codes = distinct(cells)
    texts = different if is_text(different) else pa.array(map(text_of, different.to_pylist()), pa.string())
    # Of a million measurements, only the few that have the digits of a code are looked at one by one.
    is_number = mask(pc.match_substring_regex(texts, r"^-?(0|[1-9]\d{0,12})(\.\d{0,1}[1-9]|\.\d{3,12}[1-9])?$"))
    places = np.flatnonzero(~is_number | mask(pc.is_in(texts, pa.array(list(by_key), pa.string()))))
    new = [changes.get(it.strip(), by_key.get(key_of(it))) for it in texts.take(places).to_pylist()]
    hits = {place: it for place, it in zip(places.tolist(), new, strict=True) if it is not None}
    if not any(hits.values()):
        return pc.if_else(pa.array(np.isin(codes, list(hits))), None, cells) if hits else cells
    is_hit = np.isin(np.arange(len(texts)), list(hits))
    texts = pc.replace_with_mask(texts, pa.array(is_hit), pa.array([it or None for it in hits.values()], pa.string()))
    return texts.take(pa.array(codes, mask=codes < 0))


def _check_own_categories(sheet: Sheet, name: str, allowed: list[str]) -> None:
    keys, (different, codes) = set(map(key_of, allowed)), distinct(sheet.cells(name))
    for place, text in enumerate(map(text_of, different.to_pylist())):
        if key_of(text) not in keys and category(text) is not None:
            where = sheet.where(int((codes == place).argmax()), name)
            raise InputError(f"{where}: {text[:40]!r} is not among the categories of the dictionary beside it; add it")


def _check_range(sheet: Sheet, name: str, entry: Column, values: Numbers) -> None:
    for bound, (is_beyond, words) in _BOUNDS.items() if entry.kind != "text" else ():
        if (limit := entry.bound(bound)) is not None and (beyond := is_beyond(values, limit)).any():
            cells = [text_of(it).strip() for it in sheet.cells(name).filter(pa.array(beyond)).unique()[:10].to_pylist()]
            given = text_of(getattr(entry.constraints, bound))
            text = f"{sheet.where(int(beyond.argmax()), name)}: {cells[0][:40]} is {words}, {given}"
            answers = {"that stands for a missing value": {"missingValues": cells}} if len(cells) < 4 else {}
            raise UnsettledError(name, f"{text}; mend it, or change the dictionary's constraints", answers)
