"""What a client says of its columns. Only kinds, counts, means, spreads and histograms leave it.

The user's mapping is applied later, to the counts that have left. Applied here, it would let a coordinator count the
rows of a rare value, by mapping it to a common one.
"""

import re
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import categories_in, category, mapping_of
from apodotiko.tasks.table.dates import UnclearOrderError, date_readings, days_in, serial_readings
from apodotiko.tasks.table.histograms import MOST_COLUMNS, histogram_of
from apodotiko.tasks.table.numbers import BARE_NUMBER, Numbers, is_amount, mostly, numbers_in, units_of, usual_unit
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import identifiers_in
from apodotiko.tasks.table.sheet import NO_VALUE, Sheet, distinct, sample, with_nulls
from apodotiko.tasks.table.spelling import bare

MOST_CATEGORIES = 100
MOST_NUMERIC_LABELS = 20
_MOST_LABELS = 1000
_DATE = re.compile(r"(?i:(^|[\W_])(date|dob|birthdate|fecha)($|[\W_])|datum$)|[a-z]Date$")
# Some numbers of eight digits are dates by chance, and so are some seasons, such as 2011-12.
_PERHAPS_DATE = re.compile(r"\d+|\d+[-/]\d+")
_VERSION = re.compile(r"(?!\d\d\.\d\d\.)\d\d?\.\d\d?\.\d\d")


def survey_columns(sheets: list[Sheet], options: TableOptions) -> Json:
    target, ignored = plain(options.target), set(options.named_columns["ignore"])
    present = {name for sheet in sheets for name in sheet.columns}
    warnings = [warning for sheet in sheets for warning in sheet.warnings]
    warnings += [f"{sheet.path} has no rows" for sheet in sheets if not sheet.rows]
    identifiers = identifiers_in(sheets, options)
    left_out = identifiers.keys() - {*options.named_columns["numeric"], *options.named_columns["categorical"]}
    columns = {
        name: {"file": str(sheets[0].path)}
        | (_of_identifier(sheets, name) if name in left_out else _summary(sheets, name, options, warnings))
        for name in sorted(present - (ignored - {target}))
    }
    for summary in columns.values() if len(columns) > MOST_COLUMNS else ():
        summary.pop("histogram", None)
    doubts = [f"{it.path}: the row with {target} looks like data" for it in sheets if it.header_may_be_data]
    found = {"columns": columns, "identifiers": identifiers, "ignored": sorted(present & ignored)}
    return found | {"warnings": warnings, "header_doubts": doubts}


def _of_identifier(sheets: list[Sheet], name: str) -> Json:
    return {"kind": "identifier", "missing": sum(with_nulls(sheet.cells(name)).null_count for sheet in sheets)}


def _summary(sheets: list[Sheet], name: str, options: TableOptions, warnings: list[str]) -> Json:
    texts = sum((sample(sheet.cells(name)) for sheet in sheets), Counter[str]())
    is_target, named = name == plain(options.target), options.named_columns
    if not texts:
        return {"kind": "empty", "missing": sum(sheet.rows for sheet in sheets)}
    is_number = name in named["numeric"] or (is_target and options.kind == "regression")
    is_text = name in named["categorical"] + named["map"] or (is_target and options.kind == "classification")
    # Beside the labels 1 and 2, a word such as none is a third label.
    has_wordy_label = (
        is_target and len(texts) <= MOST_NUMERIC_LABELS and any(it in NO_VALUE and it.isalpha() for it in texts)
    )
    is_meant = name in named["categorical"] or (is_target and options.kind == "classification")
    if is_text and not is_meant and _are_measured(texts):
        cure = "set spec.task.config.kind to classification" if is_target else "list it in spec.task.config.categorical"
        many = f"the column {name} has many different numbers, and a map would make a category of each"
        raise InputError(f"spec.task.config.map: {many}; mend its cells instead, or {cure}")
    if not is_number and (is_text or has_wordy_label):
        return _of_text(sheets, name, options, warnings)
    if not is_number and not is_target and _are_dates(texts, sheets[0].titles[name]):
        try:
            days = np.concatenate([days_in(sheet, name, options.date_order) for sheet in sheets])
        except UnclearOrderError:
            return {"kind": "unclear date", "missing": 0}
        return {"kind": "date"} | _moments(days, options)
    units = units_of(texts)
    if not is_number and not mostly(units.total(), texts):
        return _of_text(sheets, name, options, warnings)
    try:
        values = np.concatenate([numbers_in(sheet, name, options.decimal) for sheet in sheets])
    except InputError as error:
        # 1 year, 2 years and 10+ years are classes.
        if is_number or not usual_unit(units) or len(texts) > min(MOST_NUMERIC_LABELS, texts.total() / 3):
            raise
        warnings.append(f"{str(error).partition('; ')[0]}, so the column is read as categories")
        return _of_text(sheets, name, options, warnings)
    return _of_numbers(values, sheets[0].titles[name], options) | (
        {"unit": unit} if (unit := usual_unit(units)) else {}
    )


def _are_measured(texts: Counter[str]) -> bool:
    amounts = list(filter(is_amount, texts))
    return len(amounts) > MOST_NUMERIC_LABELS and mostly(sum(texts[it] for it in amounts), texts)


def _are_dates(texts: Counter[str], title: str) -> bool:
    if _DATE.search(title) and all(serial_readings(text) or date_readings(text) for text in texts.keys() - NO_VALUE):
        return bool(texts.keys() - NO_VALUE)
    dates = [text for text in texts if len(text) > 5 and not BARE_NUMBER.fullmatch(text) and date_readings(text)]
    if all(map(_VERSION.fullmatch, dates)):
        return False
    if any(map(_PERHAPS_DATE.fullmatch, dates)):
        return texts.keys() - NO_VALUE == set(dates)
    return mostly(sum(texts[text] for text in dates), texts)


def _moments(values: Numbers, options: TableOptions) -> Json:
    known = values[~np.isnan(values)]
    summary: Json = {"missing": len(values) - len(known)}
    if len(known) >= options.min_count:
        summary |= {"count": len(known), "mean": float(known.mean()), "variance": float(known.var())}
        summary["histogram"] = histogram_of(known, options.min_count)
    return summary


def _of_numbers(values: Numbers, title: str, options: TableOptions) -> Json:
    summary, known, name = {"kind": "number"} | _moments(values, options), values[~np.isnan(values)], plain(title)
    is_whole = not (known[:100] % 1).any() and not (known != np.rint(known)).any()
    if name == plain(options.target) and options.kind == "auto":
        # Values that do not repeat may be measurements, and so are not named.
        labels, counts = np.unique(known, return_counts=True)
        summary["is_measured"] = not is_whole or len(labels) > MOST_NUMERIC_LABELS
        is_named = not summary["is_measured"] and len(known) >= 2 * len(labels)
        pairs = zip(labels.tolist(), counts.tolist(), strict=True) if is_named else ()
        summary["values"] = {category(label): count for label, count in pairs}
    return summary


def _of_text(sheets: list[Sheet], name: str, options: TableOptions, warnings: list[str]) -> Json:
    parts = [categories_in(sheet.cells(name)) for sheet in sheets]
    values, places = distinct(pa.concat_arrays([part for part, _ in parts]))
    each = np.concatenate([np.bincount(codes + 1, minlength=len(part) + 1)[1:] for part, codes in parts])
    counts = np.bincount(places, each).astype(np.int64)
    summary = {"kind": "text", "missing": sum(sheet.rows for sheet in sheets) - int(counts.sum())}
    if name == plain(options.target):
        if len(values) > _MOST_LABELS:
            many = f"has {len(values)} different labels; the most is {_MOST_LABELS}"
            raise InputError(f"{sheets[0].path}: column {name}: {many}")
        return summary | {"values": dict(zip(values.to_pylist(), counts.tolist(), strict=True))}
    is_wanted = name in options.named_columns["categorical"] + options.named_columns["map"]
    if not is_wanted and _DATE.search(sheets[0].titles[name]):
        warnings.append(f"{sheets[0].path}: column {name}: is read as text; if it has dates, write them as 2024-03-14")
    ranked = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
    counted = dict(zip(values.take(ranked).to_pylist(), counts[ranked].tolist(), strict=True))
    common = {value: count for value, count in islice(counted.items(), MOST_CATEGORIES) if count >= options.min_count}
    # The slip itself is too rare to be named.
    usual, rare = (
        {bare(value): value for value in common},
        counted.keys() - common.keys() - mapping_of(name, options).keys(),
    )
    if meant := sorted({usual[bare(value)] for value in rare if bare(value) in usual}):
        slips = f"a few cells differ from {', '.join(meant[:5])} only in punctuation, and count as no known category"
        warnings.append(f"{sheets[0].path}: column {name}: {slips}; mend them, or set spec.task.config.map")
    return summary | {"values": common}
