"""Dates in their usual spellings, as days since 1970.

General date parsers guess the order of 01/03/2024 cell by cell. Here a column has one order, and it needs evidence.
"""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa

from apodotiko.errors import InputError
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.dictionary import SERIAL_FORMATS, Column
from apodotiko.tasks.table.numbers import BARE_NUMBER, CURE, Numbers, mostly
from apodotiko.tasks.table.sheet import NO_VALUE, Cells, Sheet, distinct, is_text, sample, text_of, with_nulls

# What a spreadsheet counts on 1 January 1970, and its counts from 1927 to 2119.
SERIAL_OF_1970, SERIALS = 25_569, range(10_000, 80_000)
FIRST_YEAR = 1930
"""Of those that two digits stand for, as Excel reads them."""
_SERIALS_OF_1970 = dict(zip(SERIAL_FORMATS, (SERIAL_OF_1970, SERIAL_OF_1970 - 1462), strict=True))
_EPOCH = date(1970, 1, 1).toordinal()
_ORDERS = ("dayFirst", "monthFirst")
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"
} | {"mrz": 3}
_WEEKDAY = (
    "(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(diens|donners|frei|sams|sonn)tag|mittwoch|mo|di|mi|do|fr|sa|so"
    "|(lun|mar|mercre|jeu|vendre|same)di|dimanche|lunes|martes|miércoles|jueves|viernes|sábado|domingo"
)
_ZONES = {
    **{"bst": "+01", "cet": "+01", "mez": "+01", "cest": "+02", "mesz": "+02", "eet": "+02", "eest": "+03"},
    **{"edt": "-04", "est": "-05", "cdt": "-05", "cst": "-06", "mdt": "-06", "mst": "-07", "pdt": "-07", "pst": "-08"},
}
_DAY, _NAME, _YEAR = r"(?P<d>\d\d?)(st|nd|rd|th|er)?", r"(?P<m>[^\W\d]{3,10})\.?", r"(?P<y>\d{4}|\d\d)"
_TIME = (
    r"((t|,? (at |um |à )?|:)(?P<hour>\d\d?)([:.h](?P<minute>[0-5]\d)|(?= ?[ap]))"
    r"([:.](?P<second>[0-6]\d([.,]\d+)?))? ?((?P<half>[ap])\.? ?m\.?|uhr)?"
    rf" ?(z|utc|gmt|(?P<named>{'|'.join(_ZONES)}))?((?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_YEAR_LAST = re.compile(r"(?<=\d)( \d\d:\d\d:\d\d(?: [a-z]{3,4})?)( \d{4})$")  # As in thu mar 14 10:30:00 2024.
WITH_DOTS = re.compile(r"(\D+ )?\d\d?\. ?\d\d?\.")
_TITLE = re.compile(r"(?i:(^|[\W_])(date|dob|birthdate|fecha)($|[\W_])|datum$)|[a-z]Date$")
# Some numbers of eight digits are dates by chance, and so are some seasons, such as 2011-12.
_PERHAPS_DATE = re.compile(r"\d+|\d+[-/]\d+")
_VERSION = re.compile(r"(?!\d\d\.\d\d\.)\d\d?\.\d\d?\.\d\d")
_FORMS = [
    re.compile(rf"(({_WEEKDAY})\.?,? )?{form}{_TIME}")
    for form in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?|[a-z]{3})[-/.月] ?(?P<d>\d\d?)[日.]?",
        rf"(?P<d>\d\d?)(?P<either>[-/])(?P<m>\d\d?)(?P=either){_YEAR}",
        rf"(?P<d>\d\d?)(?P<either>\.) ?(?P<m>\d\d?)\. ?{_YEAR}",
        rf"{_DAY}\.?( de |[-/ ])?{_NAME},?( de |[-/ ])?{_YEAR}",
        rf"{_NAME}[- ]{_DAY},?[- ]{_YEAR}",
        rf"{_NAME}[- ](?P<y>\d{{4}})",
        r"(?P<y>(19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(\.0)?",
        r"(?P<y>(19|20)\d\d)[-/](?P<m>\d\d)",
        r"(?P<m>\d\d?)[-/](?P<y>(19|20)\d\d)",
        rf"{_NAME}-(?P<y>\d\d)",
    )
]


class UnclearOrderError(InputError):
    """Nothing shows whether the day or the month comes first."""

    def __init__(self, where: str, example: str) -> None:
        cure = "write the year first, or set spec.task.config.dateOrder"
        super().__init__(f"{where}: {example} can have the day or the month first; {cure}")
        self.example = example


def has_dates_title(title: str) -> bool:
    return bool(_TITLE.search(title))


def are_dates(texts: Counter[str], title: str) -> bool:
    if has_dates_title(title) and all(serial_readings(it) or date_readings(it) for it in texts.keys() - NO_VALUE):
        return bool(texts.keys() - NO_VALUE)
    dates = [text for text in texts if len(text) > 5 and not BARE_NUMBER.fullmatch(text) and date_readings(text)]
    if all(map(_VERSION.fullmatch, dates)):
        return False
    if any(map(_PERHAPS_DATE.fullmatch, dates)):
        return texts.keys() - NO_VALUE == set(dates)
    return mostly(sum(texts[text] for text in dates), texts)


def short_year(text: str) -> int | None:
    parts = _parts(text)
    return int(parts["y"]) if parts and len(parts["y"]) == 2 else None


def _parts(text: str) -> dict[str, str] | None:
    text = _YEAR_LAST.sub(r"\2\1", text)
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)


def date_readings(text: str, first_year: int = FIRST_YEAR) -> dict[str, float]:
    """The date under each order of day and month that it fits. A month is its first day."""
    parts = _parts(text)
    if not parts or (hour := int(parts["hour"] or 0)) > 24:
        return {}
    year, day = int(parts["y"]), int(parts.get("d", 1))
    month = int(parts["m"]) if parts["m"].isdecimal() else _MONTHS.get(parts["m"], 0)
    if len(parts["y"]) == 2:
        year = first_year + (year - first_year) % 100
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    zone = parts["zone"] or _ZONES.get(parts["named"], "+0")
    minutes = 60 * (hour - int(zone)) + int(parts["minute"] or 0) - int(zone[0] + (parts["zone_minutes"] or "0"))
    time = (60 * minutes + float((parts["second"] or "0").replace(",", "."))) / 86_400
    found = {}
    for order, pair in zip(_ORDERS, ((month, day), (day, month) if "either" in parts else (month, day)), strict=True):
        with suppress(ValueError):
            found[order] = date(year, *pair).toordinal() - _EPOCH + time
    return found


def days_in(sheet: Sheet, name: str, given_order: str | None, entry: Column) -> Numbers:
    """NaN stands for a missing value. 01/03/2024 follows the rest of its column, or the option, or else its file.

    01.03.2024 has the day first, unless its column has such dates as 03.14.2024.
    """
    cells = with_nulls(sheet.cells(name))
    if not (entry.pattern or "").startswith("%Y-%d") and (quick := _all_iso(cells)) is not None:
        return quick
    different, codes = distinct(cells)
    texts = [plain(text_of(it)) for it in different.to_pylist()]
    found, given_order = [declared_readings(text, entry) for text in texts], entry.order or given_order
    has_dots = [bool(WITH_DOTS.match(text)) for text in texts]
    shown = {
        kind: _orders([it for it, dots in zip(found, has_dots, strict=True) if dots == kind]) for kind in {False, True}
    }
    usual = shown[False] or ({given_order} if given_order else file_orders(sheet)), shown[True] or {"dayFirst"}
    values = np.full(len(texts) + 1, np.nan)
    for place, (text, options) in enumerate(zip(texts, found, strict=True)):
        orders = usual[has_dots[place]]
        if len(days := set(options.values())) == 1:
            values[place] = days.pop()
        elif days and len(orders) == 1:
            values[place] = options[next(iter(orders))]
        elif text not in NO_VALUE:
            where = sheet.where(int((codes == place).argmax()), name)
            if not days:
                form = f" of the format {entry.format}" * bool(entry.pattern or entry.format in SERIAL_FORMATS)
                raise InputError(f"{where}: {text[:40]!r} is not a date{form}; {CURE}")
            if shown[has_dots[place]]:
                raise InputError(f"{where}: {text} is unclear, as the column has dates in both orders; make them alike")
            raise UnclearOrderError(where, text)
    return values[codes]


def how_dates_are_read(sheet: Sheet, name: str, given_order: str | None, entry: Column) -> str:
    """In words that quote no cell."""
    texts = list(sample(sheet.cells(name)))[:200]
    found, words = [date_readings(text) for text in texts], []
    if entry.pattern:
        words.append(f"as {entry.pattern}")
    elif entry.format in SERIAL_FORMATS or not any(found):
        words.append("as a spreadsheet's days")
    elif any(len(set(it.values())) > 1 or len(it) == 1 for it in found):
        given = {"dayFirst"} if WITH_DOTS.match(texts[0]) else {entry.order or given_order or ""} - {""}
        words += [it.replace("First", " first") for it in sorted(_orders(found) or given or file_orders(sheet))]
    if any(short_year(text) is not None for text in texts):
        words.append(f"years from {entry.first_year or FIRST_YEAR} on")
    return ", ".join(words)


def declared_readings(text: str, entry: Column) -> dict[str, float]:
    first_year = entry.first_year or FIRST_YEAR
    if entry.format in SERIAL_FORMATS and re.fullmatch(r"-?\d{1,7}([.,]\d+|\d*e-\d{3})?", text):
        return dict.fromkeys(_ORDERS, float(text.replace(",", ".")) - _SERIALS_OF_1970[entry.format])
    if not entry.pattern:
        return date_readings(text, first_year) or serial_readings(text)
    with suppress(ValueError):
        moment = datetime.strptime(text.upper(), entry.pattern)
        if "%y" in entry.pattern:
            moment = moment.replace(year=first_year + (moment.year - first_year) % 100)
        return dict.fromkeys(_ORDERS, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400)
    # A workbook stores its dates, whatever it shows, and they are read with the year first.
    return date_readings(text) if re.match(r"\d{4}-\d\d-\d\d", text) else {}


def _all_iso(cells: Cells) -> Numbers | None:
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")) if is_text(cells) else ():
        with suppress(pa.ArrowInvalid):
            cells[:100].cast(kind)  # A cast that fails is slow, so most fail here.
            return np.asarray(cells.cast(kind).cast(pa.int64()).to_numpy(zero_copy_only=False) / 86_400e6)
    return None


def serial_readings(text: str) -> dict[str, float]:
    """A date that has lost its format shows as the spreadsheet's count of days."""
    if re.fullmatch(r"\d{5}([.,]\d+)?", text) and int(text[:5]) in SERIALS:
        return dict.fromkeys(_ORDERS, float(text.replace(",", ".")) - SERIAL_OF_1970)
    return {}


def _orders(found: list[dict[str, float]]) -> set[str]:
    return {order for options in found if len(options) == 1 for order in options}


def file_orders(sheet: Sheet) -> set[str]:
    """Dates with dots have the day first almost everywhere, and so say nothing of those with slashes."""
    texts = (text for cells in sheet.columns.values() if is_text(cells) for text in sample(cells))
    return _orders([date_readings(text) for text in texts if not WITH_DOTS.match(text)])
