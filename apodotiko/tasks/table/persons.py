"""Which columns are identifiers, and which of them names the person.

An identifier's values never enter a survey. A client tells only its name, its rank, and whether it repeats.
"""

import re
from collections import Counter
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.dates import date_readings
from apodotiko.tasks.table.numbers import is_amount
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import NO_VALUE, Sheet, distinct, is_text, sample, spread, text_of, with_nulls


class Rank(IntEnum):
    """How surely a column names the person. The lowest wins."""

    DECLARED = 0
    PERSONS_NUMBER = 1
    PERSONS_NAME = 2
    RECORD = 3
    OTHER = 4
    UNCLEAR = 5
    NO_PERSON = 6


_PERSON = (
    "pat|pt|patient(en|in)?|paciente|paziente|subj(ect)?|participant|proband(en)?|teilnehmer|person(en)?|individual"
    "|respondent|customer|client|kunden?|user|member|student|employee|donor|child|animal|resident|beneficiary"
)
_NUMBER = "id|identifier|no|nr|num|number|nummer|key|code|#"
_PERSONS_NUMBER = re.compile(
    rf"(.+ )?(({_PERSON}) ?({_NUMBER})|mrn|ssn|u?subjid|eid|(nhs|medical record|social security) (no|number))"
    rf"|(id|no|nr) (de |du )?({_PERSON})"
)
_PERSONS_NAME = re.compile(
    rf"(({_PERSON})s? )?((full|first|last|given|family|sur|vor|nach|fore) ?name|e ?mail( address)?|prénom|apellidos?)"
    rf"|({_PERSON})s? ?name|(name|nom|nombre) (of |du |del |des )?({_PERSON})"
)
_PERHAPS_PERSON = re.compile(rf"{_PERSON}|name|nom|nombre|nome|naam|initials|pseudonym")
# As a prothrombin time, a child's height, or a place in the order of births or in a household.
_PERHAPS_MEASURED = re.compile(r"pt|child|(child|person|member) (no|nr|num|number)")
_RECORD = re.compile(r"id|pid|uid|uuid|guid|(record|case|study) ?id")
_IDENTIFIER = re.compile(r"(.+ )?(id|uuid|guid)|id .+|.*(record|case)id")
_PERHAPS_IDENTIFIER = re.compile(r"(.+ )?(no|num|key|code)|.*(nr|number|nummer)|.*#.*|index|row|record|case")
_ROW_NUMBER = re.compile(r"row( (no|nr|num|number))?|index")
CODE_TITLE = re.compile(r"(.+ )?(zip|plz|post(al)? ?code|fips|icd ?\d*( cm)?|cpt|drg)( ?code)?( ?\d)?")
_CATEGORY = re.compile(
    r"(.+ )?(zip|zipcode|plz|postal|postcode|fips|icd ?\d*|cpt|drg|atc|ndc|diag|diagnosis|dx|procedure|drug|medication"
    r"|ward|site|centre|center|hospital|clinic|department|unit|city|town|county|state|region|district|country|area"
    r"|product|sku|item|model|brand|store|type|category|class|group|occupation|job|species)\d*( .+)?"
)
_SERIAL_CODE = re.compile(r"([^\W\d]+[-_ ]?)\d{2,}(-\d+)*")
_UNIQUE_FORM = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{16,}|[^@ ]+@[^@ ]+\.\w+")
_FULL_NAME = re.compile(r"[^\W\d][\w'.-]*,?( [^\W\d][\w'.-]*){1,3}")
_MANY, _FEW, _COMPARED_ROWS, _COMPARED_COLUMNS = 100, 4, 20_000, 50


def words_of(title: str) -> str:
    """PatientID and patient_id are both patient id."""
    return " ".join(re.findall(r"[^\W_]+|#", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))))


def may_hold_codes(name: str) -> bool:
    return any(it.fullmatch(words_of(name)) for it in (_CATEGORY, _IDENTIFIER, _PERHAPS_IDENTIFIER))


def identifiers_in(sheets: list[Sheet], options: TableOptions) -> dict[str, Json]:
    """Each one's `rank`, and whether it `repeats`. Ignored columns are among them, since one may name the person."""
    found, different = {}, {}
    for name in sorted({name for sheet in sheets for name in sheet.columns} - {plain(options.target)}):
        having = [sheet for sheet in sheets if name in sheet.columns and name not in sheet.repeated]
        if having and (rank := _rank(having, name, options)) is not None:
            different[name], rows = _counts(having, name)
            found[name] = {"rank": int(rank), "repeats": different[name] < rows}
    # Beside a surer column, a doubtful one is an identifier only if it also tells persons apart.
    sure = [name for name, it in found.items() if it["rank"] <= (Rank.OTHER if it["repeats"] else Rank.PERSONS_NAME)]
    sure.sort(key=lambda it: found[it]["rank"])
    for name in [name for name, it in found.items() if sure and it["rank"] == Rank.UNCLEAR]:
        if not _settles(sheets[0], name, sure[0]):
            del found[name]
    # Of two numbers for one person, or a person's and a stay's, the coarser keeps both together.
    for name in sorted(found, key=lambda it: (different[it], it), reverse=True):
        peers = [it for it in found if it != name and found[it] == found[name] and found[it]["repeats"]]
        if found[name]["rank"] < Rank.NO_PERSON and any(_settles(sheets[0], name, peer) for peer in peers):
            found[name] = found[name] | {"rank": int(Rank.NO_PERSON)}
    return found


def titled_identifiers(sheets: list[Sheet], options: TableOptions) -> dict[str, Rank]:
    """By the titles and the dictionaries alone, so that no person's rows have a say."""
    names = sorted({name for sheet in sheets for name in sheet.columns} - {plain(options.target)})
    ranks = {
        name: _rank([it for it in sheets if name in it.columns], name, options, reads_cells=False) for name in names
    }
    return {name: it for name, it in ranks.items() if it is not None}


def keeps_together(sheets: list[Sheet], person: str | None, name: str) -> bool:
    """Whether the rows that agree in the named column are of one person."""
    return name == person or (person is not None and all(_settles(it, name, person) for it in sheets))


def repeats(sheets: list[Sheet], name: str) -> bool:
    different, rows = _counts([it for it in sheets if name in it.columns], name)
    return different < rows


def persons_among(surveys: dict[str, Json]) -> tuple[list[str], list[list[str]]]:
    """The columns that name the person, the surest first, and each set of columns of which one may name it.

    Clients can differ in their ignored columns, so that one has a patient_id and another an MRN.
    """
    ranks, repeating = dict[str, int](), set[str]()
    for name, it in (pair for survey in surveys.values() for pair in survey.get("identifiers", {}).items()):
        ranks[name] = min(it["rank"], ranks.get(name, Rank.NO_PERSON))
        repeating |= {name} if it["repeats"] else set()
    persons, doubts = set[str](), list[list[str]]()
    for survey in surveys.values():
        own = sorted(ranks.keys() & {*survey["columns"], *survey.get("identifiers", ()), *survey.get("ignored", ())})
        # Where patient_id never repeats, each row is a person, whatever doctor_id does.
        sure = [it for it in own if ranks[it] <= Rank.PERSONS_NAME]
        names = sure or [it for it in own if it in repeating and ranks[it] < Rank.NO_PERSON]
        best = min(map(ranks.__getitem__, names), default=None)
        names = [it for it in names if ranks[it] == best]
        names = [it for it in names if it in repeating] or names[:1]
        # A first name and a last name each keep a person's rows together.
        if best == Rank.UNCLEAR or (len(names) > 1 and best != Rank.PERSONS_NAME):
            doubts += [names] * (names not in doubts)
        else:
            persons.update(names[-1:])
    return sorted(persons, key=lambda it: (ranks[it], it)), doubts


def check_split_columns(sheets: list[Sheet], agreement: Json, options: TableOptions) -> None:
    """The agreement comes from the coordinator, which must not pick rows by what an ignored column says of them."""
    for name in filter(options.leaves_out, {*agreement["persons"], *agreement["identifiers"]}):
        having = [sheet for sheet in sheets if name in sheet.columns and sample(sheet.cells(name))]
        if having and _rank(having, name, options) is None and _counts(having, name)[0] < _counts(having, name)[1]:
            cure = "remove it from ignore, or give it the role person in the dictionary beside the data"
            raise InputError(f"spec.task.config.ignore: {name} does not look like a person's identifier here; {cure}")


def _rank(sheets: list[Sheet], name: str, options: TableOptions, reads_cells: bool = True) -> Rank | None:
    own, shared, named = sheets[0].dictionary.of(name), options.declared.of(name), options.named_columns
    role = own.role or (None if name in named["ignore"] and shared.role != "feature" else shared.role)
    if role:
        return {"person": Rank.DECLARED, "identifier": Rank.NO_PERSON, "feature": None}[role]
    if own.all_categories or shared.all_categories or "date" in (own.kind, shared.kind):
        return None
    titles = {words_of(name), words_of(sheets[0].titles[name])}
    by_title = Rank.OTHER if shared.role else _titled_rank(titles)
    rank = _apparent_rank(sheets, name, titles) if reads_cells else by_title
    if rank is not None and shared.role:
        return Rank.DECLARED if shared.role == "person" else Rank.NO_PERSON
    is_wanted = any(name in named[it] for it in ("numeric", "categorical", "map", "predictors", "time", "by"))
    return None if is_wanted and rank not in (Rank.PERSONS_NUMBER, Rank.PERSONS_NAME) else rank


def _titled_rank(titles: set[str]) -> Rank | None:
    ranks = (
        (_PERHAPS_MEASURED, None),
        (_PERSONS_NUMBER, Rank.PERSONS_NUMBER),
        (_PERSONS_NAME, Rank.PERSONS_NAME),
        (_RECORD, Rank.RECORD),
        (_CATEGORY, None),
        (_IDENTIFIER, Rank.OTHER),
        (_ROW_NUMBER, Rank.OTHER),
    )
    return next((rank for pattern, rank in ranks if any(map(pattern.fullmatch, titles))), None)


def _apparent_rank(sheets: list[Sheet], name: str, titles: set[str]) -> Rank | None:
    def is_titled(*patterns: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(title) for pattern in patterns for title in titles)

    has_a_title = is_titled(_PERSONS_NUMBER, _PERSONS_NAME, _PERHAPS_PERSON, _RECORD, _IDENTIFIER, _PERHAPS_IDENTIFIER)
    if not has_a_title and _is_plainly_measured(sheets[0], name):
        return None
    texts = sum((sample(sheet.cells(name)) for sheet in sheets), Counter[str]())
    values = [text for text in texts if text not in NO_VALUE]
    are_whole = all(re.fullmatch(r"-?\d+(\.0+)?", it) for it in values)
    if not values or set(values) <= {"0", "1", "yes", "no", "true", "false"}:
        return None
    if not are_whole and not is_titled(_PERSONS_NUMBER, _RECORD) and _mostly_values(values):
        return None
    if are_whole and is_titled(_PERHAPS_MEASURED) and len(values) <= _MANY:
        different, rows = _counts(sheets, name)
        if different < rows and not _steady_columns(sheets[0], name):
            return Rank.UNCLEAR
    if is_titled(_PERSONS_NUMBER, _PERSONS_NAME):
        return Rank.PERSONS_NUMBER if is_titled(_PERSONS_NUMBER) else Rank.PERSONS_NAME
    if not has_a_title and len(values) <= 10:
        return None
    different, rows = _counts(sheets, name)
    are_many = different == rows > 2 or different > min(_MANY, max(10, rows / 10))
    if is_titled(_PERHAPS_PERSON):
        if are_many or _are_serial_codes(values) or (different > 10 and (are_whole or _are_full_names(values))):
            return Rank.PERSONS_NUMBER if are_whole else Rank.PERSONS_NAME
        # In patient and out patient are no names.
        are_names = _are_full_names(values) and not any(title in it for it in values for title in titles)
        return Rank.UNCLEAR if different > _FEW or are_names else None
    if is_titled(_RECORD) and (are_many or different > _FEW):
        return Rank.RECORD
    if is_titled(_IDENTIFIER) and are_many:
        return Rank.NO_PERSON if is_titled(_CATEGORY) else Rank.OTHER
    if are_whole and different == rows:
        is_numbered = is_titled(_PERHAPS_IDENTIFIER) or _count_up(values, rows) or _are_long_alike(values)
        return Rank.OTHER if rows >= 20 and is_numbered else None
    if is_titled(_CATEGORY) or different <= 10 or rows > _MANY * different:
        return None
    if are_many and _are_serial_codes(values):
        return Rank.OTHER
    if are_whole and not has_a_title and not (_are_long_alike(values) or _may_be_file_numbers(values)):
        return None
    is_telling = _are_full_names(values) or _are_serial_codes(values) or has_a_title or _are_long_alike(values)
    return Rank.UNCLEAR if _steady_columns(sheets[0], name) >= (1 if is_telling and are_many else 2) else None


def _is_plainly_measured(sheet: Sheet, name: str) -> bool:
    """Most columns are, and a few cells show it: fractions, or short numbers that repeat."""
    texts = [text_of(it) for it in spread(sheet.cells(name))[:200].to_pylist() if it]
    short = [] if _may_be_file_numbers(texts) else [it for it in texts if len(it) < 8 and it.isdecimal()]
    return 2 * sum(bool(re.fullmatch(r"-?\d*\.\d*[1-9]\d*", it)) for it in texts[:20]) > len(texts[:20]) or (
        len(short) == len(texts) > len(set(short))
    )


def _mostly_values(values: list[str]) -> bool:
    return 2 * sum(is_amount(it) or bool(date_readings(it)) for it in values[:50]) > len(values[:50])


def _are_serial_codes(values: list[str]) -> bool:
    """P0012 and P0013 have one prefix. Diagnoses such as E119 and I210 have several."""
    prefixes = {found and found[1] for found in map(_SERIAL_CODE.fullmatch, values)}
    return (len(prefixes) == 1 and None not in prefixes) or all(map(_UNIQUE_FORM.fullmatch, values))


def _are_full_names(values: list[str]) -> bool:
    return sum(bool(_FULL_NAME.fullmatch(it)) for it in values) > 0.9 * len(values)


def _count_up(values: list[str], rows: int) -> bool:
    numbers = list(map(float, values))
    return min(numbers) >= 0 and max(numbers) - min(numbers) < 2 * rows


def _are_long_alike(values: list[str]) -> bool:
    return len(lengths := set(map(len, values))) == 1 and lengths.pop() >= 8 and not _mostly_dates(values)


def _may_be_file_numbers(values: list[str]) -> bool:
    """Whole, mostly of four digits or more, and no years."""
    if not all(it.isdecimal() and len(it) < 20 for it in values):
        return False
    return 2 * sum(int(it) >= 1000 and not 1800 < int(it) < 2200 for it in values) > len(values)


def _mostly_dates(values: list[str]) -> bool:
    return all(map(date_readings, values[:50]))


def _counts(sheets: list[Sheet], name: str) -> tuple[int, int]:
    """How many different values the column has, and how many rows have one."""
    parts = [with_nulls(sheet.cells(name)) for sheet in sheets]
    if len({is_text(it) for it in parts}) > 1:
        parts = [it.cast(pa.string()) for it in parts]
    cells = pa.chunked_array(parts).drop_null()
    values = cells.unique()
    if is_text(values) and len(values) <= _COMPARED_ROWS:
        return len(set(map(plain, values.to_pylist()))), len(cells)
    return len(values), len(cells)


def _codes(sheet: Sheet, name: str) -> NDArray[Any]:
    return distinct(with_nulls(sheet.cells(name)[:_COMPARED_ROWS]))[1]


def _neighbours(codes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Pairs of rows that have one value."""
    order = np.argsort(codes, kind="stable")
    is_pair = (codes[order[1:]] == codes[order[:-1]]) & (codes[order[1:]] >= 0)
    return order[1:][is_pair], order[:-1][is_pair]


def _settles(sheet: Sheet, name: str, other: str) -> bool:
    """Whether rows that agree in one column agree in the other."""
    if not {name, other} <= sheet.columns.keys():
        return False
    (first, second), codes = _neighbours(_codes(sheet, name)), _codes(sheet, other)
    return bool(((codes[first] == codes[second]) & (codes[first] >= 0)).all())


def _steady_columns(sheet: Sheet, name: str) -> int:
    """How many columns stay the same among the rows of one value, as a person's height does, and not by chance."""
    (first, second), steady = _neighbours(own := _codes(sheet, name)), 0
    if len(first) < max(10, len(own) / 5):
        return 0
    for other in [it for it in sheet.columns if it != name and it not in sheet.repeated][:_COMPARED_COLUMNS]:
        codes = _codes(sheet, other)
        by_chance = ((np.bincount(codes + 1) / len(codes)) ** 2).sum()
        # A code and its description are one column twice.
        if by_chance < 0.7 and (codes[first] == codes[second]).mean() > 0.95 and not _settles(sheet, other, name):
            steady += 1
    return steady
