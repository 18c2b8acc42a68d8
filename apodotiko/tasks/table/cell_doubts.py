"""The questions that one client's cells raise: codes for missing, the order and century of dates, and slips."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date

import numpy as np
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.categories import category
from apodotiko.tasks.table.dates import FIRST_YEAR, date_readings, file_orders, short_year
from apodotiko.tasks.table.declared import as_declared, entry_of, order_of
from apodotiko.tasks.table.dictionary import Column
from apodotiko.tasks.table.numbers import Numbers
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.own_dictionary import own_dictionary_path
from apodotiko.tasks.table.questions import Question
from apodotiko.tasks.table.sheet import Sheet, sample, text_of
from apodotiko.tasks.table.spelling import bare

_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3, 4)]
_LARGE = {
    *_NINES,
    *(int(digit * length) for digit in "78" for length in (2, 3, 4, 5)),
    99.9,
    99.99,
    999.9,
    999.99,
    9999.9,
}
CODES = np.array(sorted({*_LARGE, *(-it for it in _LARGE), 9, -1, -2, -3, -4, -5, -6, -7, -8, -9}), float)
_DATE_CODES = ("1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31", "2999-12-31", "9999-12-31")
_BIRTH = re.compile(r"birth|\bdob\b|born|geb(urt|oren)|naissance|nacimiento|nascita")
_ORDER_WORDS = {"dayFirst": "the day comes first", "monthFirst": "the month comes first"}
_PROBED_ROWS = 5000


def code_answers(codes: list[str]) -> dict[str, Json]:
    return {"missing": {"missingValues": codes}, "real": {"realValues": codes}}


def code_questions(name: str, values: Numbers, entry: Column) -> Iterator[Question]:
    """`values` are as the file has them. Within a declared range, every value is real."""
    real, known = set(map(category, entry.real_values)), values[~np.isnan(values)]
    least, most = entry.bound("minimum"), entry.bound("maximum")
    codes = [it for it in codes_among(known) if category(it) not in real and (least if it < 0 else most) is None]
    for code in map(text_of, sorted(codes)):
        text = f"{code} does not fit the other values, and looks like a code for a missing one"
        yield Question(column=name, text=text, answers=code_answers([code]))


def codes_among(known: Numbers) -> list[float]:
    if not len(known):
        return []
    # A code is nearly always the least or the greatest value, or else frequent.
    some, often = np.unique(known[:: len(known) // _PROBED_ROWS + 1], return_counts=True)
    if not np.isin([known.min(), known.max(), some[often.argmax()]], CODES).any():
        return []
    # Among a thousand different values up to 999, a sample shows that it is no code.
    if (
        len(some) > 500
        and known.max() - known.min() < 1.1 * (some[-20] - some[20])
        and known.min() >= 0
        and often.max() < _PROBED_ROWS / 100
    ):
        return []
    values, counts = np.unique(known, return_counts=True)
    is_plain = ~np.isin(values, CODES)
    if not is_plain.any():
        return [it for it in values.tolist() if abs(it) > 900]
    middle, found = np.median(values[is_plain]), []
    # From the middle outwards, so that 97 and 98 make 99 an ordinary value.
    for place in sorted(np.flatnonzero(~is_plain), key=lambda it: abs(values[it] - middle)):
        if _stands_apart(values[place], counts[place], values[is_plain], counts[is_plain]):
            found.append(float(values[place]))
        else:
            is_plain[place] = True
    return found


def _stands_apart(code: float, count: int, values: Numbers, counts: NDArray[np.intp]) -> bool:
    low, high, share = values[0], values[-1], count / (count + counts.sum())
    if low < code < high:
        others = np.sort(counts)[-1]
        return bool(abs(code) > 900 and len(values) > 20 and count >= 5 and share > 0.02 and count > 5 * others)
    gap, nearest = (low - code, counts[:5]) if code < low else (code - high, counts[-5:])
    is_heaped = count >= 5 and share > 0.02 and count > 4 * nearest.max() and len(values) >= 10
    if code == 9:
        return bool(
            len(values) > 1 and low in (0, 1) and high <= 5 and not (values % 1).any() and count >= 3 and share > 0.02
        )
    if code < 0 <= low:
        return bool(
            gap > 8
            or is_heaped
            or (len(values) >= 5 and gap > 5 * np.median(np.diff(values)) and gap > (high - low) / 8)
        )
    first, median, third = values[np.searchsorted(np.cumsum(counts), np.array([0.25, 0.5, 0.75]) * counts.sum())]
    if first == third and high >= 1000:  # An amount that most rows lack. Its few values tell little of its reach.
        return bool(gap > 30 * (high - low) or is_heaped)
    has_long_tail = len(values) > 10 and max(high - median, median - low) > 5 * (third - first)
    if has_long_tail or abs(code) < 10:
        return bool(gap > 10 * (high - low) or (is_heaped and share > 0.05 and abs(code) > 10))
    is_far = gap > (high - low) * (1 if count > 2 and counts.sum() >= 20 else 3)
    return bool(is_heaped or (is_far and (len(values) > 5 or code > 5 * high or code < 5 * low)))


def date_questions(sheet: Sheet, name: str, days: Numbers, options: TableOptions) -> Iterator[Question]:
    entry, cells = entry_of(sheet, name, options), as_declared(sheet, name, options).cells(name)
    real = set(map(plain, entry.real_values))
    for code in _DATE_CODES if entry.bound("minimum") is None or entry.bound("maximum") is None else ():
        day = (date.fromisoformat(code) - date(1970, 1, 1)).days
        if not (hits := days == day).any() or (abs(days[~hits] - day) < 1000).any():
            continue
        if plain(text := text_of(cells[int(hits.argmax())].as_py()).strip()) not in real:
            looks = f"{text} looks like a code for a missing date"
            yield Question(column=name, text=looks, answers=code_answers([text]))
    texts = list(sample(cells))
    # The sample is quick, and only the whole column can show that no cell tells the order.
    every = (plain(text_of(it)) for it in cells.unique().to_pylist()) if _misfit(sheet, name, texts, options) else ()
    if why := _misfit(sheet, name, list(every), options):
        given, text = why
        answers = {
            words: {"format": order} for order, words in sorted(_ORDER_WORDS.items(), key=lambda it: it[0] == given)
        }
        yield Question(column=name, text=text, answers=answers, place=str(own_dictionary_path(sheet.path)))
    yield from century_questions(name, texts, entry)


def order_question(name: str, example: str) -> Question:
    answers: dict[str, Json] = {words: {"format": order} for order, words in _ORDER_WORDS.items()}
    return Question(column=name, text=f"{example} can have the day or the month first", answers=answers)


def _misfit(sheet: Sheet, name: str, texts: list[str], options: TableOptions) -> tuple[str, str] | None:
    """The training's order, and why it cannot be right for this file, though no cell rules it out."""
    if sheet.dictionary.date_order or sheet.dictionary.of(name).format != "default":
        return None
    given = entry_of(sheet, name, options).order or order_of(sheet, options)
    found = [date_readings(it) for it in texts if "/" in it or "-" in it]
    unclear = [it for it in found if len(set(it.values())) > 1]
    if not given or not unclear or any(len(it) == 1 for it in found):
        return None
    if file_orders(sheet) == _ORDER_WORDS.keys() - {given}:
        return given, f"the training says that {_ORDER_WORDS[given]}, but this file's other dates have it the other way"
    dates = [date.fromordinal(date(1970, 1, 1).toordinal() + int(it[given] // 1)) for it in found if given in it]
    months, days, years = ({getattr(it, part) for it in dates} for part in ("month", "day", "year"))
    if len(months) == 1 and (len(days) >= 3 if months == {1} else len(days) >= 9 and len(years) > 1):
        return given, f"if {_ORDER_WORDS[given]}, as the training says, all dates lie in the first 12 days of one month"
    return None


def century_questions(name: str, texts: list[str], entry: Column) -> Iterator[Question]:
    """The usual hundred years are taken where they keep a column's years together, and leave nobody unborn."""
    years = sorted({year for year in map(short_year, texts) if year is not None})
    if not years or entry.first_year or (entry.pattern and "%y" not in entry.pattern):
        return
    pivot, this_year = FIRST_YEAR % 100, date.today().year
    early, late = [it for it in years if it < pivot], [it for it in years if it >= pivot]
    is_torn = early and late and late[0] - early[-1] < min(10, 100 + early[0] - late[-1] + 1)
    if _BIRTH.search(name.replace("_", " ")):
        is_unclear = is_torn or (early and (2000 + early[-1] > this_year or (not late and early[0] >= 10)))
        firsts = sorted((1910, this_year - 99), reverse=any(8 <= it <= 12 for it in years))
    else:
        is_unclear, firsts = is_torn or (late and late[0] < pivot + 15), [1970, 1900]
    if is_unclear:
        text = f"its years have two digits, from {years[0]:02} to {years[-1]:02}, and their century is unclear"
        text += " (any first year can be given)"
        answers: dict[str, Json] = {f"they lie from {it} to {it + 99}": {"firstYear": it} for it in firsts}
        yield Question(column=name, text=text, answers=answers)


def none_questions(name: str, texts: Counter[str], values: Numbers, entry: Column) -> Iterator[Question]:
    """Among counts that begin at 1, the word none may be the 0."""
    if "none" in texts and entry.missing_values is None and np.nanmin(values) == 1 and not np.nansum(values % 1):
        answers: dict[str, Json] = {
            "it means 0": {"type": "number", "spellings": {"none": "0"}},
            "missing": {"missingValues": ["none"]},
        }
        yield Question(column=name, text="it has the word none, and no 0", answers=answers)


def slip_answers(twins: dict[str, str]) -> dict[str, Json]:
    return {"they are the same": {"spellings": twins}, "they differ": {"realValues": list(twins)}}


def slip_questions(name: str, common: Counter[str], rare: set[str]) -> Iterator[Question]:
    """Rare values are not in the survey, so the client itself must ask."""
    usual = {bare(value): value for value in common}
    if twins := {it: usual[bare(it)] for it in sorted(rare) if bare(it) in usual}:
        pairs = ", ".join(f"{odd} and {it}" for odd, it in list(twins.items())[:5])
        yield Question(column=name, text=f"{pairs} differ only in punctuation", answers=slip_answers(twins))


def type_answers(odd: list[str]) -> dict[str, Json]:
    """`odd` are the cells that are no numbers."""
    missing = {"missingValues": odd} if odd else {}
    numbers = "they are numbers" + ", and the rest is missing" * bool(odd)
    return {numbers: {"type": "number"} | missing, "they are categories": {"type": "string"}}
