"""What the value labels of SPSS, Stata and SAS mean: the categories of a column, or remarks on some measurements."""

import re
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.sheet import MISSING, Cells, distinct, text_of

Labels = dict[float | str, str]
_NO_ANSWER = re.compile(
    r"\b(missing|unknown|refus\w+|declined|inapplicable|skip\w*|dk|n/a|(do ?n[o'\u2019]?t|does ?n[o'\u2019]?t) know"
    r"|no (answer|response|data|information)|prefer not"
    r"|not (applicable|answered|asked|ascertained|assessed|available|done|known|measured|recorded|reported|stated)"
    r"|fehlend|unbekannt|verweigert|keine angabe|weiss nicht|trifft nicht zu|nicht (erhoben|gemessen)"
    r"|manquante?|inconnue?|ne sait pas|desconocido|no sabe|no contesta)\b"
)
_USUAL_CODE = re.compile(r"-?9+[6-9](\.9+)?|8{3,}|7{3,}")
_BOUND = re.compile(r"[+<>\u2264\u2265]|\b(or|and|over|above|plus|oder|und|ou|et|o|y)\b")


def are_categories(cells: Cells, labels: Labels) -> bool:
    """Not where only missing codes have labels, or a few measurements such as the ends of a scale."""
    codes = _numeric(labels).keys()
    # Among 0, 1 and 2, a label such as "missing teeth" is one more category.
    meant = codes if _are_in_a_row(codes) and min(codes) in (0, 1) else codes - _missing_codes(labels)
    if len(meant) < 2:
        return False
    unlabelled = set(cells.drop_null().unique().to_pylist()) - codes
    return not unlabelled or (_are_in_a_row(meant) and len(unlabelled) < len(meant))


def _are_in_a_row(codes: Collection[float]) -> bool:
    return bool(codes) and max(codes) - min(codes) == len(codes) - 1


def as_labels(cells: Cells, labels: Labels) -> Cells:
    """A code that has no label stands for itself."""
    if not labels:
        return cells
    codes, places = distinct(cells)
    texts = pa.array([labels.get(it) or text_of(it) for it in codes.to_pylist()], pa.string())
    return texts.take(pa.array(places, mask=places < 0))


def without_missing_codes(numbers: Cells, labels: Labels) -> Cells:
    """Many files label 999 as not measured, and never declare it missing."""
    if not (codes := _missing_codes(labels)):
        return numbers
    return pc.if_else(pc.is_in(numbers, pa.array(list(codes), pa.float64())), None, numbers)


def _missing_codes(labels: Labels) -> set[float]:
    texts = _numeric(labels)
    said = {code for code, text in texts.items() if text in MISSING or _NO_ANSWER.search(text)}
    # The ends of a scale come in pairs, and a bound such as "99 or older" is a measurement.
    rest = {code: text for code, text in texts.items() if code not in said and not _BOUND.search(text)}
    are_all_codes = all(code < 0 or _USUAL_CODE.fullmatch(text_of(code)) for code in rest)
    return said | (rest.keys() if are_all_codes else set())


def _numeric(labels: Labels) -> dict[float, str]:
    """Stata and SAS also label their own missing values, such as .a, which are null already."""
    return {float(code): plain(text) for code, text in labels.items() if not isinstance(code, str) and code == code}
