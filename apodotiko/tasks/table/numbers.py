"""Numbers as people and spreadsheets write them, and the evidence for which decimal mark a file uses.

Arrow converts the cells that are plainly numbers. The others are read here, once for each different cell.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.sheet import NO_VALUE, Cells, Sheet, distinct, is_text, mask, sample, with_nulls

Numbers = NDArray[np.float64]
BARE_NUMBER = re.compile(r"-?[0-9]{1,7}(\.[0-9]+)?")
"""The usual cell, which has no unit and is no date."""
_GROUP_MARKS = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?", re.ASCII
    )
    for mark, group in _GROUP_MARKS.items()
}
_CURRENCY = (
    r"(?:us|ca?|au?|nz|hk|mx|[rs])?\$|[€£¥₹₩₽₺₪]|kr\.?|rs\.|zł|kč"
    r"|usd|eur|gbp|chf|jpy|inr|cad|aud|nzd|cny|sek|nok|dkk|pln|czk|brl|mxn|zar"
)
# How a spreadsheet's format for accounting shows zero.
_NO_AMOUNT = re.compile(rf"({_CURRENCY}) ?-|- ?({_CURRENCY})")
_FORMATTED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<open>\()?(?P<number>[-+]?[\d.,][\d.,' \u2019]*?(e[-+]?\d+)?)"
    r"(?P<minus>-)?(?(open)\)) ?(?P<after>(?:[^\W\d_]|[%‰°$€£¥₹₩₽₺₪/])(?:[^\W\d_]|[/.]){0,15}[23]?)?"
)
_KNOWN_UNIT = re.compile(
    rf"{_CURRENCY}|[%‰]|°[cf]?|[kmμ]?g|lbs?|oz|[kcmμ]?m[23]?|in|ft|[mdμ]?l|mmhg|bpm|kcal|kwh|m?s|min|h|[^/]*/[^/]+"
    r"|(year|yr|month|week|day|hour)s?"
)
_INDIAN_GROUPS = re.compile(r"[-+]?\d\d?(,\d\d)+,\d{3}(\.\d+)?")
_EITHER_MARK = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$"
_LONGEST = 400
_EVIDENCE_ROWS, _EVIDENCE_CELLS = 10_000, 200
_FILE_MARKS: WeakKeyDictionary[Sheet, set[str]] = WeakKeyDictionary()
CURE = "mend it, leave it empty, or list the column in spec.task.config.ignore or spec.task.config.categorical"


def readings(text: str) -> dict[str, float]:
    """The value of a bare number under each decimal mark that it fits."""
    text = text.replace("\u2212", "-")
    found = {
        mark: float(re.sub(rf"[^-+\de{mark}]", "", text).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def formatted(text: str) -> tuple[dict[str, float], str]:
    """The readings and the unit of such cells as $1,200, (45.20), 45.2-, 12% and 70 kg."""
    if (found := readings(text)) or len(text) > _LONGEST:
        return found, ""
    text = text.replace("\u2212", "-").replace("\u2013", "-").removeprefix("'")
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text
    text = f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text
    if zero := _NO_AMOUNT.fullmatch(text):
        return dict.fromkeys(_FORMS, 0.0), zero[1] or zero[2]
    if not (parts := _FORMATTED.fullmatch(text)):
        return {}, ""
    number, unit = parts["number"].strip(), parts["before"] or parts["after"] or ""
    signs = [it for it in (parts["sign"], parts["open"], parts["minus"], number[0] in "-+") if it]
    if len(signs) > 1 or (parts["before"] and parts["after"]):
        return {}, ""
    sign = -1 if signs and signs[0] in ("-", "(") else 1
    found = readings(number.replace(",", "") if _INDIAN_GROUPS.fullmatch(number) else number)
    return {mark: sign * value / _divisor(unit) for mark, value in found.items()}, unit


def is_amount(text: str) -> bool:
    found, unit = formatted(text)
    return bool(found and (not unit or _KNOWN_UNIT.fullmatch(unit)))


def units_of(texts: Counter[str]) -> Counter[str]:
    """How many cells are numbers, by unit. An unknown word is a unit only if every cell has it: 3rd and 2b are not."""
    units, total = Counter[str](), 0
    for text, count in texts.items():
        found, unit = (True, "") if BARE_NUMBER.fullmatch(text) else formatted(text)
        total += count * (text not in NO_VALUE)
        if found:
            units[unit] += count
    return Counter({it: n for it, n in units.items() if not it or _KNOWN_UNIT.fullmatch(it) or n == total})


def usual_unit(units: Counter[str]) -> str:
    return max(units, key=units.__getitem__, default="")


def mostly(count: int, texts: Counter[str]) -> bool:
    return 2 * count > sum(n for text, n in texts.items() if text not in NO_VALUE)


def numbers_in(sheet: Sheet, name: str, given_mark: str | None, is_sure: bool = False, cells: Cells = None) -> Numbers:
    """NaN stands for a missing value. 1,234 follows the rest of its column, or else of its file, or else the option.

    A mark that `is_sure` was declared for this column, and goes first. `cells` stand in for the column's own.
    """
    cells = with_nulls(sheet.cells(name) if cells is None else cells)
    if not is_text(cells):
        values: Numbers = cells.to_numpy(zero_copy_only=False)
        if np.isinf(values).any():
            raise InputError(f"{sheet.where(int(np.isinf(values).argmax()), name)}: 'inf' is not a number; {CURE}")
        return values
    if is_sure:
        quick = _cast(cells) if given_mark == "." else None
        return _mixed(sheet, name, cells, given_mark) if quick is None else quick
    if (quick := _all_plain(sheet, cells, given_mark)) is not None:
        return quick
    marks = _marks(cells) or _file_marks(sheet) or set(given_mark or "")
    if not marks and sheet.separator == "," and not pc.match_substring(cells, ",").true_count:
        marks = {"."}
    return _mixed(sheet, name, cells, next(iter(marks)) if len(marks) == 1 else given_mark)


def _divisor(unit: str) -> int:
    """A spreadsheet stores 12% as 0.12, and a CSV file that it exports must read the same."""
    return 100 if unit == "%" else 1


def _cast(cells: Cells) -> Numbers | None:
    with suppress(pa.ArrowInvalid):
        cells[:_EVIDENCE_CELLS].cast(pa.float64())  # A cast that fails is slow, so most fail here.
        numbers = cells.cast(pa.float64())
        if not pc.is_finite(numbers).false_count:
            return np.asarray(numbers.to_numpy(zero_copy_only=False))
    return None


def _all_plain(sheet: Sheet, cells: Cells, given_mark: str | None) -> Numbers | None:
    """The common case: digits with at most one mark, which is known to be the decimal one."""
    head = _marks(cells[:_EVIDENCE_CELLS])
    if head == {","}:
        return None if pc.match_substring(cells, ".").true_count else _cast(pc.replace_substring(cells, ",", "."))
    if (values := _cast(cells)) is None or head == {"."}:
        return values
    usual = _file_marks(sheet) or set(given_mark or "." * (sheet.separator == ","))
    return values if usual == {"."} or not pc.match_substring(cells, ".").true_count else None


def _marks(cells: Cells, bare: bool = False) -> set[str]:
    """The decimal marks of the cells that can be read in only one way."""
    marks: set[str] = set()
    for mark in _FORMS:
        having = cells.filter(pc.match_substring(cells, mark))
        telling = having.filter(pc.invert(pc.match_substring_regex(having, _EITHER_MARK)))
        for text in map(plain, telling[:_EVIDENCE_CELLS].unique().to_pylist()):
            if len(found := readings(text) if bare else formatted(text)[0]) == 1:
                marks |= found.keys()
    return marks


def _file_marks(sheet: Sheet) -> set[str]:
    if sheet not in _FILE_MARKS:
        heads = (cells[:_EVIDENCE_ROWS] for cells in sheet.columns.values() if is_text(cells))
        _FILE_MARKS[sheet] = set().union(*(_marks(cells, bare=True) for cells in heads))
    return _FILE_MARKS[sheet]


def _mixed(sheet: Sheet, name: str, cells: Cells, mark: str | None) -> Numbers:
    unit = usual_unit(units_of(sample(cells)))
    texts, codes = distinct(cells)
    values, is_usual = np.full(len(texts) + 1, np.nan), mask(pc.match_substring_regex(texts, _usual_form(mark, unit)))
    digits = pc.replace_substring_regex(texts.filter(is_usual), rf"[^-\d{mark or ''}]", "")
    values[:-1][is_usual] = np.asarray(pc.replace_substring(digits, ",", ".").cast(pa.float64())) / _divisor(unit)
    for place, typed in zip(np.flatnonzero(~is_usual), texts.filter(~is_usual).to_pylist(), strict=True):
        if (text := plain(typed)) in NO_VALUE:
            continue
        found, own_unit = formatted(text)
        if not found or (own_unit not in ("", unit) and not _KNOWN_UNIT.fullmatch(own_unit)):
            problem = f"{text[:40]!r} is not a number; {CURE}"
        elif not _fits(own_unit, unit) and any(found.values()):
            problem = f"{text[:40]!r} is not in the unit of the other cells ({unit or 'none'}); convert it"
        elif len(set(found.values())) > 1 and not mark:
            problem = f"{text} can be {found['.']:g} or {found[',']:g}; set spec.task.config.decimal"
        else:
            values[place] = found.get(mark or "", next(iter(found.values())))
            continue
        raise InputError(f"{sheet.where(int((codes == place).argmax()), name)}: {problem}")
    return values[codes]


def _fits(unit: str, usual: str) -> bool:
    """A cell may leave the column's unit out. But 12 among percentages can be 12% or 1200%."""
    return unit.removesuffix("s") == usual.removesuffix("s") or (not unit and usual != "%")


def _usual_form(mark: str | None, unit: str) -> str:
    """The cells that need only lose their unit and their group marks."""
    whole = rf"([1-9]\d{{0,2}}([{_GROUP_MARKS[mark]} \x{{a0}}]\d{{3}}){{1,6}}|\d{{1,20}})" if mark else r"\d{1,20}"
    number = rf"-?{whole}([{mark}]\d{{1,20}})?" if mark else rf"-?{whole}"
    if not unit or re.search(r"[\d.]", unit):
        return rf"^ *{number} *$"
    beside = rf"[ \x{{a0}}]*(?i:\Q{unit}\E)[ \x{{a0}}]*"
    return rf"^ *{number}{beside}$" + (rf"|^{beside}{number} *$" if re.fullmatch(_CURRENCY, unit) else "")
