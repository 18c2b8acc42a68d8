"""What must be settled about rows that no survey has seen, before a model answers for them or learns from them."""

from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher

import numpy as np
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.prediction import Warn
from apodotiko.tasks.table import cell_doubts
from apodotiko.tasks.table.categories import Form, category
from apodotiko.tasks.table.dates import UnclearOrderError
from apodotiko.tasks.table.declared import UnsettledError, entry_of
from apodotiko.tasks.table.encoding import categories_of, centre_of, check_declared_values, gap_places, numbers_of
from apodotiko.tasks.table.numbers import Numbers
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.own_dictionary import dictionary_for_all, own_dictionary_path
from apodotiko.tasks.table.questions import Question, as_lines, merged, stop_for
from apodotiko.tasks.table.sheet import Sheet, text_of
from apodotiko.tasks.table.spelling import are_alike, are_the_same
from apodotiko.tasks.table.units import LEAST_ROWS, is_telling, likely_conversion, unit_answers

_FAR_DEVIATIONS = 4
_MOST_NAMED = 20
_TELLING_ROWS = 50


def check_new_rows(sheet: Sheet, agreement: Json, options: TableOptions, warn: Warn) -> None:
    questions: list[Question] = []
    for feature in agreement["features"]:
        try:
            questions += (_of_categories if "categories" in feature else _of_numbers)(sheet, feature, options, warn)
        except UnsettledError as error:
            questions.append(error.question)
        except UnclearOrderError as error:
            if "persons" not in agreement:
                raise
            questions.append(cell_doubts.order_question(feature["name"], error.example))
    # A model from before dictionaries was trained on whatever such cells were taken for.
    if "persons" not in agreement:
        for question in (it for it in questions if not it.is_fault):
            warn(f"{sheet.path}: {question.statement}")
        questions = [it for it in questions if it.is_fault]
    if questions:
        place = str(own_dictionary_path(sheet.path))
        lines = as_lines(merged(it.model_copy(update={"place": place}) for it in questions))
        raise InputError(f"{sheet.path}: cannot be read for sure. Under each question, keep the true line.\n{lines}")


def check_unsurveyed(sheets: list[Sheet], agreement: Json, options: TableOptions) -> None:
    """No survey has compared these with the clients' tables. As in a training, a few unknown categories do no harm."""
    features = [{"others": 0.01} | it for it in agreement["features"]]
    for sheet in (it for it in sheets if it.rows >= LEAST_ROWS):
        check_new_rows(sheet, agreement | {"features": features}, options, lambda _: None)


def check_training_rows(
    sheets: list[Sheet], ends: Mapping[str, Numbers], agreement: Json, options: TableOptions
) -> None:
    """A client's data may grow after its survey, so its cells get a survey's questions again.

    `ends` has the lowest and the highest of each number, as the model gets them.
    """
    questions = list[Question]()
    for feature in agreement["features"] if "persons" in agreement else ():
        name, own = feature["name"], sheets[0].dictionary.of(feature["name"])
        if "categories" in feature:
            for sheet in sheets:
                check_declared_values(sheet, name, options)
        elif feature.get("date"):
            for sheet in sheets:
                questions += cell_doubts.date_questions(sheet, name, numbers_of(sheet, feature, options), options)
        elif name in ends and not (own.unit or own.factor) and _may_be_a_code(ends[name], feature):
            values = np.concatenate([numbers_of(sheet, feature, options) for sheet in sheets])
            questions += cell_doubts.code_questions(name, values, entry_of(sheets[0], name, options))
    own_file = dictionary_for_all(sheets)
    stop_for(merged(it.model_copy(update={"place": it.place or own_file}) for it in questions))


def ends_of(inputs: list[NDArray[np.float32]], agreement: Json) -> dict[str, Numbers]:
    numbers = (
        (it["name"], gap - 1)
        for it, gap in zip(agreement["features"], gap_places(agreement), strict=True)
        if "mean" in it
    )
    return {
        name: np.array([end(it[:, place], initial=0) for it in inputs for end in (np.min, np.max)], float)
        for name, place in numbers
    }


def _may_be_a_code(ends: Numbers, feature: Json) -> bool:
    return bool(
        (
            abs(ends[:, None] - (cell_doubts.CODES - centre_of(feature)) / feature["deviation"])
            <= 1e-5 * abs(ends[:, None])
        ).any()
    )


def _of_categories(sheet: Sheet, feature: Json, options: TableOptions, warn: Warn) -> Iterator[Question]:
    """A model knows what to do with a rare category only if its training had some."""
    name, known = feature["name"], feature["categories"]
    check_declared_values(sheet, name, options)
    values, codes = categories_of(sheet, name, options, feature)
    settled = {*known, *map(Form.of(feature), entry_of(sheet, name, options).real_values)}
    if not (unknown := sorted(set(values) - settled)):
        return
    rows = int(np.isin(codes, [place for place, it in enumerate(values) if it not in settled]).sum())
    text = (
        f"{rows} of {sheet.rows} rows have a category that the model does not know ({', '.join(unknown[:5])}); "
        f"it knows {', '.join(known[:5])}"
    )
    others = feature.get("others", 0)
    are_few = len(known) <= _MOST_NAMED and others < 0.5
    twins = {
        odd: it
        for odd in unknown[:1000]
        for it in known
        if are_the_same(odd, it) or (are_few and are_alike(odd, it) and (not others or _are_close(odd, it)))
    }
    is_expected = others and (rows < LEAST_ROWS or rows / sheet.rows < 0.5 + others)
    if is_expected and not twins:
        warn(f"{sheet.path}: column {name}: {text}")
        return
    listed = list(twins) if is_expected else unknown
    answers: dict[str, Json] = {"they are other spellings": {"spellings": twins}} if twins else {}
    answers |= {"they count as none of the known": {"realValues": listed}, "missing": {"missingValues": listed}}
    yield Question(column=name, text=text, answers=answers)


def _are_close(one: str, other: str) -> bool:
    """As M and male are. The rare categories that a training had may well resemble its common ones."""
    short, long = sorted((one, other), key=len)
    return (len(short) <= 3 and long.startswith(short)) or SequenceMatcher(None, one, other).ratio() >= 0.83


def _of_numbers(sheet: Sheet, feature: Json, options: TableOptions, warn: Warn) -> Iterator[Question]:
    name, mean, deviation = feature["name"], feature["mean"], feature["deviation"]
    values, entry = numbers_of(sheet, feature, options), entry_of(sheet, name, options)
    known = values[~np.isnan(values)]
    is_far = abs(known - mean) > _FAR_DEVIATIONS * deviation
    far = f"{is_far.sum()} of {len(known)} values are far from the training's"
    if feature.get("date"):
        yield from cell_doubts.date_questions(sheet, name, values, options)
        if 2 * is_far.sum() > len(known):
            warn(f"{sheet.path}: column {name}: {far} dates, so the predictions are less sure")
        return
    if codes := _codes(known, is_far, feature, {category(it) for it in entry.real_values}, entry.bound("maximum")):
        text = f"{', '.join(codes)} is far from the training's values, and looks like a code for a missing one"
        yield Question(column=name, text=text, answers=cell_doubts.code_answers(codes))
    elif len(known) and not entry.same_unit and not (0 <= mean <= 1 and np.isin(known, (0, 1)).all()):
        own, usual = {"mean": known.mean(), "variance": known.var()}, {"mean": mean, "variance": deviation**2}
        likely = likely_conversion(name, own, usual) if len(known) >= LEAST_ROWS else {}
        likely = likely if likely and (is_telling(name, likely) or is_far.any()) else {}
        # A few far values are usual in a column with a long tail.
        are_far = 2 * is_far.sum() > len(known) and (len(known) >= LEAST_ROWS or mean > 2 * deviation)
        if are_far and abs(known.mean() - mean) < abs(mean) / 4:  # As a later year is. No unit is so close to another.
            warn(f"{sheet.path}: column {name}: {far}, so the predictions are less sure")
        elif likely or are_far:
            text = f"{far}; their mean is {known.mean():.4g}, against {mean:.4g}, as if in another unit"
            yield Question(column=name, text=text, answers=unit_answers(likely or {"factor": "FACTOR"}))


def _codes(known: Numbers, is_far: Numbers, feature: Json, real: set[str | None], most: float | None) -> list[str]:
    """The training tells what is far, so one row is enough. Many rows also show whether the column has a long tail."""
    is_positive = feature["mean"] > 2.5 * feature["deviation"]
    is_odd = (is_far & (abs(known) > 3 * (abs(feature["mean"]) + feature["deviation"]))) | (is_positive & (known < 0))
    found = np.intersect1d(known[is_odd], cell_doubts.CODES).tolist()
    if len(known) >= _TELLING_ROWS:
        found = sorted(set(found).intersection(cell_doubts.codes_among(known)))
    return [text_of(it) for it in found if category(it) not in real and (most is None or it < 0)]
