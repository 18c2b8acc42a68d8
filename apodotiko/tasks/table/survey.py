"""One client's summary of its columns. Beyond its questions and labels, it has no cell of under `minCount` persons."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.disclosure import ROUNDED, Persons
from apodotiko.tasks.folders import plain
from apodotiko.tasks.rarity import MANY_PERSONS, is_generic
from apodotiko.tasks.table import cell_doubts
from apodotiko.tasks.table.behind import person_column, persons_by_value, persons_of, persons_who_differ, values_by_row
from apodotiko.tasks.table.categories import (
    LEADING_ZERO,
    MARKS,
    Form,
    category,
    declared_values,
    has_leading_zero,
    mapping_of,
    named_marks,
    real_marks,
)
from apodotiko.tasks.table.counting import MOST_LABELS, Counts, count_values
from apodotiko.tasks.table.dates import UnclearOrderError, are_dates, has_dates_title, how_dates_are_read
from apodotiko.tasks.table.declared import (
    UnsettledError,
    as_declared,
    declared_days,
    declared_numbers,
    entry_of,
    order_of,
)
from apodotiko.tasks.table.encoding import check_declared_values
from apodotiko.tasks.table.histograms import MOST_COLUMNS, histogram_of
from apodotiko.tasks.table.numbers import CURE, Numbers, is_amount, mostly, numbers_in, units_of, usual_unit
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.own_dictionary import dictionary_for_all
from apodotiko.tasks.table.persons import CODE_TITLE, identifiers_in, may_hold_codes, words_of
from apodotiko.tasks.table.questions import Question, as_lines, merged
from apodotiko.tasks.table.rounding import Reading, rounded_column
from apodotiko.tasks.table.sheet import NO_VALUE, Sheet, is_text, sample, with_nulls

MOST_CATEGORIES = 100
MOST_NUMERIC_LABELS = 20
BY_LABELS = "by its value labels"
_MOST_QUESTIONS = 200
_OPEN_CLASS = re.compile(r"[<>≤≥]|\d ?\+|\d ?(-|to) ?\d|less|more|under|over")


def survey_columns(sheets: list[Sheet], options: TableOptions, least_count: int | None = None) -> Json:
    """With a site's `least_count`, it also holds the figures that may leave that site."""
    target, present = plain(options.target), {name for sheet in sheets for name in sheet.columns}
    ignored = {*options.named_columns["ignore"], *filter(options.leaves_out, present)}
    warnings = [warning for sheet in sheets for warning in sheet.warnings]
    warnings += [f"{sheet.path} has no rows" for sheet in sheets if not sheet.rows]
    identifiers, columns, questions = identifiers_in(sheets, options), {}, _misspelt_entries(sheets, present)
    wanted = {*options.named_columns["numeric"], *options.named_columns["categorical"]}
    person = person_column(identifiers)
    if least_count:  # No option of a training may make ten persons of one patient's ten rows.
        person = person_column(identifiers_in(sheets, TableOptions.model_construct(target=""))) or person
    persons, read = persons_of(sheets, person), dict[str, _Column]()
    for name in sorted(present - (ignored - {target})):
        column = _Column(sheets, name, options, warnings, persons, person is not None)
        is_left_out = name in identifiers and (name not in wanted or column.entry.role is not None)
        columns[name] = {"file": str(sheets[0].path)} | (column.as_identifier() if is_left_out else column.summary())
        questions += column.questions
        read |= {name: column} if least_count else {}
    for summary in columns.values() if len(columns) > MOST_COLUMNS else ():
        summary.pop("histogram", None)
    questions = merged(questions)[:_MOST_QUESTIONS]
    own = dictionary_for_all(sheets)
    rounded = {ROUNDED: _rounded(read, columns, target, least_count)} if least_count else {}
    return rounded | {
        "columns": columns,
        "identifiers": identifiers,
        "ignored": sorted(present & ignored),
        "questions": [it.model_dump(exclude_defaults=True) for it in questions],
        "own_dictionary": own,
        # A site keeps its warnings in its log, and so has the lines there.
        "warnings": warnings + [_for_a_log(questions, own)] * bool(questions),
        "header_doubts": [
            f"{it.path}: the row with {target} looks like data" for it in sheets if it.header_may_be_data
        ],
    }


def _rounded(read: dict[str, "_Column"], summaries: dict[str, Json], target: str, least: int) -> Json:
    """A few rows without a target are left out, since a fit counts all the others."""
    persons, labels = read[target].persons, read[target].reading(summaries[target])
    is_unlabelled = labels.places < 0 if labels else np.zeros(len(persons), bool)
    rows = ~is_unlabelled | (len(np.unique(persons[is_unlabelled])) >= least)
    found = {name: column.rounded(summaries[name], rows, least) for name, column in read.items()}
    for column in found.values() if len(found) > MOST_COLUMNS else ():
        column["figures"].pop("histogram", None)
    return found


def _for_a_log(questions: list[Question], own: str) -> str:
    lines = as_lines([it.model_copy(update={"place": it.place or own}) for it in questions])
    return f"the training stops until these questions are settled:\n{lines}"


def _misspelt_entries(sheets: list[Sheet], present: set[str]) -> list[Question]:
    """A dictionary may also describe columns that these tables lack."""
    entries = sheets[0].dictionary.by_name
    hints = {name: suggestion(name, present - entries.keys()) for name in sorted(entries.keys() - present)}
    return [
        Question(text=f"{sheets[0].path}: has no column {name}, which its dictionary names; {hint}", is_fault=True)
        for name, hint in hints.items()
        if hint.startswith("did")
    ]


@dataclass
class _Column:
    sheets: list[Sheet]
    name: str
    options: TableOptions
    warnings: list[str]
    persons: Persons
    do_persons_repeat: bool
    questions: list[Question] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.entry = entry_of(self.sheets[0], self.name, self.options)
        self._own = self.sheets[0].dictionary.of(self.name)
        self._is_target = self.name == plain(self.options.target)
        self._rows = sum(sheet.rows for sheet in self.sheets)
        self._numbers, self._form = np.empty(0), Form(MARKS)

    def as_identifier(self) -> Json:
        missing = sum(with_nulls(sheet.cells(self.name)).null_count for sheet in self.sheets)
        return {"kind": "identifier", "missing": missing}

    def summary(self) -> Json:
        """What cannot be read is a question too, so that all are asked at once."""
        try:
            self._cleaned = [as_declared(sheet, self.name, self.options) for sheet in self.sheets]
            self._texts = sum((sample(sheet.cells(self.name)) for sheet in self._cleaned), Counter[str]())
            real = {"real": sorted(map(plain, self._own.real_values))} if self._own.real_values else {}
            words = self._common_words(self.options.min_count)
            return self._by_kind() | real | ({"words": words} if words else {})
        except UnclearOrderError as error:
            self.questions.append(cell_doubts.order_question(self.name, error.example))
            self.questions += cell_doubts.century_questions(self.name, list(self._texts), self.entry)
        except UnsettledError as error:
            self.questions.append(error.question)
        except InputError as error:
            self.questions.append(Question(column=self.name, text=self._with_cure(str(error)), is_fault=True))
        return {"kind": "unclear", "missing": 0}

    def _with_cure(self, problem: str) -> str:
        """A column that the model needs cannot be ignored."""
        if self.name in self.options.named_columns["time"]:
            return problem.replace(CURE, "spec.task.config.time names a length of time, such as days, and no date")
        if self.name == plain(self.options.target) and self.options.is_regression:
            return problem.replace(CURE, "mend it, leave it empty, or for two labels use the model logistic")
        return problem

    def reading(self, summary: Json) -> Reading | None:
        """None while a question is open, as its answer may change a few cells."""
        kind, marks = summary["kind"], dict[str, NDArray[np.bool_]]()
        if kind == "identifier":
            return Reading(kind, np.minimum(values_by_row(self.sheets, self.name)[1], 0), [""], {}, 1)
        if self.questions:
            return None
        if "marks" in summary:
            found, places = values_by_row(self._cleaned, self.name, self._form)
            texts: list[str] = found.to_pylist()
            are_missing = MARKS - real_marks(self._own) if kind != "number" else MARKS
            marks = {text: places == place for place, text in enumerate(texts) if text in are_missing}
        if kind in ("number", "date"):
            numbers, places = np.unique(self._numbers, return_inverse=True)
            places[np.isnan(self._numbers)] = -1
            return Reading(kind, places, numbers[~np.isnan(numbers)], marks, MOST_NUMERIC_LABELS)
        named = sorted(set(texts) - marks.keys())  # So that the order of the rows does not show.
        order = {text: place for place, text in enumerate(named)}
        places = np.array([*(order.get(it, -1) for it in texts), -1])[places]
        return Reading("text", places, named, marks, MOST_LABELS if self._is_target else MOST_CATEGORIES)

    def rounded(self, summary: Json, rows: NDArray[np.bool_], least: int) -> Json:
        if not (reading := self.reading(summary)):
            return {"figures": {"kind": "unclear", "missing": 0}, "sketches": []}
        column = rounded_column(reading, rows, self.persons, least)
        figures = column["figures"]
        if reading.kind != "identifier":
            named, spellings = {*figures.get("values", ()), *figures["marks"]}, summary.get("written", {}).items()
            figures["written"] = {value: [it, least] for value, (it, n) in spellings if value in named and n >= least}
            figures["words"] = self._common_words(least)
        return column

    def _common_words(self, least: int) -> list[str]:
        """Those of the training's dictionary that many cells have, and that a published model may therefore quote."""
        shared = self.options.declared.of(self.name)
        quoted = (*shared.spellings, *shared.real_values, *(it.value for it in shared.missing_values or ()))
        if not (words := {word: value for word in quoted if not is_generic(word) and (value := category(word))}):
            return []
        counts = persons_by_value(self.sheets, self.name, Form(), self.persons, list(words.values()))
        return sorted(word for word, value in words.items() if counts[value] >= least)

    def _by_kind(self) -> Json:
        texts, kind, name = self._texts, self.entry.kind, self.name
        if self._is_target and self.options.kind != "auto":
            kind = "text" if self.options.kind == "classification" else "number"
        if not texts:
            summary = self._of_text()
            return summary if summary["values"] else summary | {"kind": "empty"}
        if kind:
            return {"text": self._of_text, "number": self._of_numbers, "date": self._of_dates}[kind]()
        if self.options.declared.of(name).spellings and self._are_measured(mostly_so=True):
            cure = (
                "set spec.task.config.kind to classification"
                if self._is_target
                else "list it in spec.task.config.categorical"
            )
            many = f"the column {name} has many different numbers, and a map would make a category of each"
            raise InputError(
                f"spec.task.config.map: {many}; give it the type number and spellings in the dictionary, or {cure}"
            )
        # Beside the labels 1 and 2, a word such as none is a third label.
        has_wordy_label = (
            self._is_target
            and len(texts) <= MOST_NUMERIC_LABELS
            and any(it in NO_VALUE and it.isalpha() for it in texts)
        )
        if (
            has_wordy_label
            or self.options.declared.of(name).spellings
            or named_marks(self.entry) - {*map(plain, self._own.spellings)}
        ):
            return self._of_text()
        if not self._is_target and are_dates(texts, self.sheets[0].titles[name]):
            return self._of_dates()
        units = units_of(texts)
        if CODE_TITLE.fullmatch(words_of(name)):
            return self._of_text()
        if not mostly(units.total(), texts):
            if self._are_measured(mostly_so=False):
                self._ask_for_the_type("it has many different numbers among its text")
            return self._of_text()
        if self._shows_zeros():
            summary = self._of_text()
            is_spread = 2 * sum(summary["values"].values()) < self._rows - summary["missing"] or self._is_target
            if is_spread and len(texts) > MOST_NUMERIC_LABELS and not may_hold_codes(name):
                self._ask_for_the_type("it has many different numbers, and some have leading zeros")
            return summary
        return self._of_numbers_or_classes(usual_unit(units))

    def _of_numbers_or_classes(self, unit: str) -> Json:
        try:
            return self._of_numbers()
        except UnsettledError:
            raise
        except InputError as error:
            odd = self._odd_texts()
            if unit and len(self._texts) <= min(MOST_NUMERIC_LABELS, self._texts.total() / 3):
                # 1 year, 2 years and 10+ years are classes.
                if not odd or not all(map(_OPEN_CLASS.search, odd)):
                    self._ask_for_the_type(str(error).partition("; ")[0], is_fault=True)
                return self._of_text()
            raise UnsettledError(
                self.name, str(error), cell_doubts.type_answers(odd) if 0 < len(odd) <= 10 else {}
            ) from None

    def _odd_texts(self) -> list[str]:
        return sorted(it for it in self._texts if it not in NO_VALUE and not is_amount(it))

    def _ask_for_the_type(self, why: str, is_fault: bool = False) -> None:
        answers = cell_doubts.type_answers(odd := self._odd_texts())
        if len(odd) > 10 or (is_fault and not odd):
            why, answers = f"{why}; to read it as numbers, mend its other cells", dict(list(answers.items())[1:])
        self.questions.append(Question(column=self.name, text=why, answers=answers, is_fault=is_fault))

    def _are_measured(self, mostly_so: bool) -> bool:
        amounts = list(filter(is_amount, self._texts))
        if len(amounts) <= MOST_NUMERIC_LABELS:
            return False
        # Words such as "not done" are few. Codes of which only some are all digits have many other forms.
        return (
            mostly(sum(self._texts[it] for it in amounts), self._texts) if mostly_so else len(self._odd_texts()) <= 10
        )

    def _shows_zeros(self) -> bool:
        if any(map(has_leading_zero, self._texts)):
            return True
        # Few of a country's postal codes may begin with 0, and the sample may miss them.
        is_one_width = len(set(map(len, self._texts))) == 1 and len(next(iter(self._texts))) > 2
        columns = (
            (it.cells(self.name) for it in self._cleaned) if is_one_width and self._texts.total() < self._rows else ()
        )
        return any(pc.match_substring_regex(it, LEADING_ZERO).true_count for it in columns if is_text(it))

    def _of_dates(self) -> Json:
        if self._is_target:
            raise InputError(f"column {self.name}: a date cannot be the target; predict a number of days instead")
        parts = [declared_days(sheet, self.name, self.options) for sheet in self.sheets]
        for sheet, days in zip(self.sheets, parts, strict=True):
            self.questions += cell_doubts.date_questions(sheet, self.name, days, self.options)
        reading = how_dates_are_read(self._cleaned[0], self.name, order_of(self.sheets[0], self.options), self.entry)
        return {"kind": "date", "reading": reading} | self._moments(np.concatenate(parts))

    def _of_numbers(self) -> Json:
        name, shared, own = self.name, self.options.declared.of(self.name), self._own
        values = typed = np.concatenate([declared_numbers(sheet, name, self.options) for sheet in self.sheets])
        unit = usual_unit(units_of(self._texts)) or own.unit
        summary: Json = {"kind": "number"} | self._moments(values)
        if own.factor or own.offset or (unit and shared.unit):
            mark = self.entry.decimal_char or self.options.decimal
            typed = np.concatenate([numbers_in(it.with_codes(name), name, mark) for it in self._cleaned])
            if not np.array_equal(typed, values, equal_nan=True):
                summary["reading"] = f"converted from {unit or 'its own unit'}"
        if unit := shared.unit or (None if own.factor or own.offset or own.same_unit else unit):
            summary["unit"] = unit
        summary |= {"is_unit_own": True, "unit": own.unit} if own.unit and not shared.unit and unit else {}
        summary |= {"same_unit": True} if own.same_unit else {}
        self.questions += cell_doubts.code_questions(name, typed, self.entry)
        self.questions += cell_doubts.none_questions(name, self._texts, typed, self.entry)
        if self._is_target and self.options.kind == "auto":
            return summary | self._numeric_labels(values[~np.isnan(values)])
        # Another client's leading zeros may show that these are codes.
        are_few = len(self._texts) <= min(MOST_NUMERIC_LABELS, self._texts.total() / 2) and all(
            map(str.isdecimal, self._texts)
        )
        if not self.entry.kind and self._texts.keys() - {"0", "1"} and (are_few or may_hold_codes(name)):
            counts = count_values(self._cleaned, name, Form(keeps_digits=True))
            summary["codes"] = dict(self._common(counts, self._behind(counts)))
        return summary

    def _numeric_labels(self, known: Numbers) -> Json:
        """Values that do not repeat may be measurements, and so are not named."""
        labels, counts = np.unique(known, return_counts=True)
        is_measured = bool((labels % 1).any()) or len(labels) > MOST_NUMERIC_LABELS
        if is_measured or len(known) < 2 * len(labels):
            return {"is_measured": is_measured, "values": {}}
        values = dict(zip(map(category, labels.tolist()), counts.tolist(), strict=True))
        return {
            "is_measured": False,
            "values": values,
            "marks": dict(count_values(self._cleaned, self.name, Form()).marks),
        }

    def _moments(self, values: Numbers) -> Json:
        self._numbers, known, least = values, values[~np.isnan(values)], self.options.min_count
        summary: Json = {"missing": len(values) - len(known)}
        if len(known) >= least:
            summary |= {"count": len(known), "mean": float(known.mean()), "variance": float(known.var())}
            summary["histogram"] = histogram_of(known, least)
            # Most columns show in their first rows that there are plenty.
            enough = max(least, MANY_PERSONS)
            for rows in (slice(100 * enough), slice(None)):
                if (differing := persons_who_differ(values[rows], self.persons[rows])) >= 2 * enough:
                    return summary
            summary["differing"] = differing
        return summary

    def _behind(self, counts: Counts) -> dict[str, int]:
        """Each value's persons."""
        if not self.do_persons_repeat:
            return counts.values
        return persons_by_value(self._cleaned, self.name, counts.form, self.persons, list(counts.values))

    def _common(self, counts: Counts, persons: dict[str, int]) -> Counter[str]:
        common = (it for it in counts.values.most_common() if persons[it[0]] >= self.options.min_count)
        return Counter(dict(islice(common, MOST_CATEGORIES)))

    def _of_text(self) -> Json:
        name, path, declared = self.name, self.sheets[0].path, declared_values(self.entry)
        are_codes = any(map(has_leading_zero, declared)) or CODE_TITLE.fullmatch(words_of(name)) or self._shows_zeros()
        counts = count_values(self._cleaned, name, Form(real_marks(self._own), bool(are_codes)))
        if self._is_target and counts.different > MOST_LABELS:
            raise InputError(
                f"{path}: column {name}: has {counts.different} different labels; the most is {MOST_LABELS}"
            )
        for sheet in self.sheets if declared else ():
            check_declared_values(sheet, name, self.options)
        self._form, persons = counts.form, self._behind(counts)
        values = counts.values if self._is_target else self._common(counts, persons)
        least = 1 if self._is_target else self.options.min_count
        marks = {mark: count for mark, count in counts.marks.items() if count >= least}
        written = {it: counts.written[it] for it in (*values, *marks) if it in counts.written}
        summary = {"kind": "text", "missing": self._rows - counts.rows, "values": dict(values), "marks": marks}
        summary |= {"persons": {it: persons[it] for it in values}} if self.do_persons_repeat else {}
        summary |= {"reading": BY_LABELS} if name in self.sheets[0].labels else {}
        if not self._is_target and not declared:
            settled = {*mapping_of(name, self.options), *map(category, self.entry.real_values)}
            self.questions += cell_doubts.slip_questions(name, values, counts.values.keys() - values.keys() - settled)
        if (
            not self._is_target
            and not self.entry.kind
            and not self.entry.spellings
            and self._texts
            and has_dates_title(self.sheets[0].titles[name])
            and any(map(re.compile(r"\d").search, self._texts))
        ):
            answers: dict[str, Json] = {"they are categories": {"type": "string"}}
            answers["they are dates (write their pattern)"] = {"type": "date", "format": "%d/%m/%Y"}
            self.questions.append(
                Question(
                    column=name, text="its name speaks of dates, but its cells are not read as any", answers=answers
                )
            )
        return summary | {"written": {value: it for value, it in written.items() if it[0] != value and it[1] >= least}}
