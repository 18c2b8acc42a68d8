"""The questions that the surveys raise together: the person, labels that look like slips, and other units.

They are made from the surveys alone, and so tell nothing that a site has not released.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from difflib import SequenceMatcher

from apodotiko.json_type import Json
from apodotiko.tasks.table.cell_doubts import code_answers, slip_answers
from apodotiko.tasks.table.questions import Question
from apodotiko.tasks.table.spelling import are_alike, are_the_same, bare
from apodotiko.tasks.table.units import (
    LEAST_ROWS,
    conversion,
    gap_between,
    is_telling,
    likely_conversion,
    unit_answers,
    usual_name,
)
from apodotiko.tasks.table.values import Values

_MOST_SHOWN, _MOST_COMPARED, _FEW_LABELS = 12, 50, 10
Places = dict[str, str]
"""Each client's own dictionary."""


def person_question(names: list[str]) -> Question:
    others = f", and so may {' and '.join(names[1:])}" * (len(names) > 1)
    answers: dict[str, Json] = {
        "it names the person": {"role": "person"},
        "it is an ordinary column": {"role": "feature"},
        "it names no person, and is to be left out": {"role": "identifier"},
    }
    text = f"its values repeat, and it may name the person, whose rows must stay on one side of the split{others}"
    return Question(column=names[0], text=text, answers=answers)


def label_questions(name: str, values: Values, real: set[str], min_count: int, places: Places) -> Iterator[Question]:
    total = values.total
    shown = f"the labels are {_listed(total, values)}"
    are_regions = len(total) > 1 and all(re.fullmatch("[A-Z]{2,4}", values.spelt(it)) for it in total)
    for mark in values.marks.keys() & (
        {"-", "na"} if are_regions and total.keys().isdisjoint({"no", "neg"}) else {"-"}
    ):
        text = f"{shown}, and {values.marks[mark]} rows have {mark.upper()}, which may be one too"
        yield Question(column=name, text=text, answers=code_answers([mark.upper()]))
    twins = {odd: usual for odd, usual in _twins(values.by_client).items() if odd not in real}
    yield from _twin_questions(name, twins, values)
    rare = [it for it, count in total.items() if count < min_count and 10 * count < total.total()]
    odd = [it for it in rare if it not in real and it not in twins and not _continues(it, total)]
    if odd and len(total) <= _FEW_LABELS and max(2, len(rare)) <= len(total) - len(rare):
        spelt = list(map(values.spelt, odd))
        text = f"{shown}; {', '.join(spelt)} is so rare that it may be a slip, to be mended or given under spellings"
        yield Question(column=name, text=text, answers=code_answers(spelt))
    if not twins:
        yield from _other_codings(name, values, real, places)


def _other_codings(name: str, values: Values, real: set[str], places: Places) -> Iterator[Question]:
    """A client with as many labels as the others, but not theirs, may have other words or numbers for them."""
    sets = Counter(frozenset(it) for it in values.by_client.values() if it)
    usual = max(sets, key=sets.__getitem__, default=frozenset())
    for client, own in values.by_client.items():
        are_shifted = {frozenset(own), usual} == {frozenset("01"), frozenset("12")} and len(sets) == 2
        are_other_words = (
            usual.isdisjoint(own) and len(own) == len(usual) > 1 and not all(map(str.isdecimal, values.total))
        )
        if (are_shifted or (are_other_words and len(sets) <= 3)) and not real >= own.keys() - usual:
            ranked = sorted(usual) if are_shifted else [it for it, _ in values.total.most_common() if it in usual]
            ours = sorted(own) if are_shifted else [it for it, _ in own.most_common()]
            pairs = {values.spelt(old): values.spelt(new) for old, new in zip(ours, ranked, strict=True)}
            text = f"its labels are {', '.join(pairs)}, and those of others are {', '.join(pairs.values())}"
            answers = _pair_answers(pairs, {}, {"realValues": list(pairs)})
            yield Question(column=name, text=text, answers=answers, place=places[client], clients=[client])


def _pair_answers(pairs: dict[str, str], same: Json, different: Json) -> dict[str, Json]:
    """The pairs are a guess, so each answer spells its own out."""

    def answer(pairs: dict[str, str]) -> dict[str, Json]:
        return {" and ".join(f"its {old} is their {new}" for old, new in pairs.items()): same | {"spellings": pairs}}

    swapped = dict(zip(pairs, reversed(pairs.values()), strict=True))
    return answer(pairs) | {"they differ": different} | (answer(swapped) if len(pairs) == 2 else {})


def _shifted_codes(name: str, measured: dict[str, Json], places: Places) -> Iterator[Question]:
    """SPSS often codes no and yes as 1 and 2, and others as 0 and 1. Mean and variance show a column of two such."""
    clients = [
        [
            client
            for client, it in measured.items()
            if it["variance"] and math.isclose(it["variance"], (it["mean"] - low) * (low + 1 - it["mean"]))
        ]
        for low in (0, 1)
    ]
    if clients[0] and sum(map(len, clients)) == sum(bool(it["variance"]) for it in measured.values()):
        for client in (it for it in clients[1] if not measured[it].get("same_unit")):
            text = f"its values are 1 and 2, and those at {clients[0][0]} are 0 and 1"
            answers = _pair_answers({"1": "0", "2": "1"}, {"type": "number"}, {"sameUnit": True})
            yield Question(column=name, text=text, answers=answers, place=places[client], clients=[client])


def category_questions(name: str, values: Values, real: set[str], missing: int) -> Iterator[Question]:
    """Clients often have categories of their own, such as towns, so only those that look much alike are asked about."""
    holders = list(values.by_client.values())

    def is_doubtful(odd: str, usual: str) -> bool:
        if bare(odd) == bare(usual):
            return True
        if any(odd in it and usual in it for it in holders):
            return are_the_same(odd, usual) and len(values.total) <= 4 and odd.isalpha() and usual.isalpha()
        is_close = SequenceMatcher(None, odd, usual).ratio() >= 0.9
        return are_the_same(odd, usual) or is_close or len(values.total) <= 6

    twins = {
        odd: usual for odd, usual in _twins(values.by_client).items() if odd not in real and is_doubtful(odd, usual)
    }
    yield from _twin_questions(name, twins, values)
    # While it is the only kind of missing value, the model tells it from the others anyway.
    are_countries = len(values.total) > 2 and all(re.fullmatch("[A-Z]{2}", values.spelt(it)) for it in values.total)
    if are_countries and 0 < values.marks["na"] < missing:
        yield Question(
            column=name, text="NA can be a code like the others, or a missing value", answers=code_answers(["NA"])
        )


def unit_questions(
    name: str, by_client: dict[str, Json], surveys: dict[str, Json], places: Places
) -> Iterator[Question]:
    units = {usual_name(it["unit"]): client for client, it in by_client.items() if "unit" in it}
    is_partly_declared = any(it.get("is_unit_own") for it in by_client.values()) and any(
        "count" in it and "unit" not in it for it in by_client.values()
    )
    if len(units) > 1 or is_partly_declared:
        text = f"is in {' and in '.join(f'{it} at {client}' for it, client in units.items())}"
        known = all(conversion(it, next(iter(units))) for it in units)
        answers: dict[str, Json] = {
            f"the training is to use {it}" + ", and the others are to be converted" * known: {"unit": it}
            for it in units
        }
        yield Question(
            column=name,
            text=text + ", and the training names no unit for the others" * (len(units) == 1),
            answers=answers,
        )
        return
    measured, middle = _with_means(by_client)
    if shifted := list(_shifted_codes(name, measured, places)):
        yield from shifted
        return
    for client, it in measured.items():
        usual = measured[middle]
        if it.get("same_unit") or usual.get("same_unit") or not (entry := likely_conversion(name, it, usual)):
            continue
        if is_telling(name, entry) or not _are_other_people(surveys[client]["columns"], surveys[middle]["columns"]):
            text = f"its mean is {it['mean']:.4g}, but {usual['mean']:.4g} at {middle}, as if in another unit"
            yield Question(column=name, text=text, answers=unit_answers(entry), place=places[client], clients=[client])


def _are_other_people(one: dict[str, Json], other: dict[str, Json]) -> bool:
    """Whether several columns differ in ways that no unit explains."""
    pairs = [(name, it, other[name]) for name, it in one.items() if "mean" in it and "mean" in other.get(name, ())]
    return (
        sum(
            gap_between(ours, theirs) > 0.4 and not likely_conversion(name, ours, theirs)
            for name, ours, theirs in pairs
        )
        > 1
    )


def apart_warnings(name: str, by_client: dict[str, Json]) -> list[str]:
    """Values that hardly overlap, in a way that no unit explains."""
    known, middle = _with_means(by_client)
    apart = {client: it for client, it in known.items() if gap_between(it, known[middle]) > 1.5}
    odd = ", ".join([f"{it['mean']:.4g} at {client}" for client, it in apart.items() if not it.get("same_unit")][:5])
    return [f"column {name}: its mean is {odd}, but {known[middle]['mean']:.4g} at {middle}"] if odd else []


def _with_means(by_client: dict[str, Json]) -> tuple[dict[str, Json], str]:
    """The clients with enough rows, and the one in their middle."""
    known = {client: it for client, it in by_client.items() if it.get("count", 0) >= LEAST_ROWS}
    return known, sorted(known, key=lambda it: known[it]["mean"])[(len(known) - 1) // 2] if known else ""


def _continues(label: str, total: Counter[str]) -> bool:
    """The last grade of a scale is often rare."""
    return label.isdecimal() and len(total) > 3 and any(str(int(label) + step) in total for step in (-1, 1))


def _listed(counts: Counter[str], values: Values) -> str:
    shown = ", ".join(f"{values.spelt(it)[:40]} ({count})" for it, count in counts.most_common(_MOST_SHOWN))
    return shown + (f" and {len(counts) - _MOST_SHOWN} more" if len(counts) > _MOST_SHOWN else "")


def _twin_questions(name: str, twins: dict[str, str], values: Values) -> Iterator[Question]:
    if spelt := {values.spelt(odd): values.spelt(usual) for odd, usual in twins.items()}:
        pairs = [f"{odd} looks like another spelling of {usual}" for odd, usual in spelt.items()]
        yield Question(column=name, text=", ".join(pairs[:_MOST_SHOWN]), answers=slip_answers(spelt))


def _twins(by_client: dict[str, Counter[str]]) -> dict[str, str]:
    """Each value that looks like another spelling of a more common one."""
    total = sum(by_client.values(), Counter[str]())
    ranked = sorted(total, key=lambda it: (-total[it], -len(it), it))
    holders = {value: {client for client, values in by_client.items() if value in values} for value in ranked}
    twins: dict[str, str] = {}
    for place, odd in enumerate(ranked):
        for usual in ranked[: min(place, _MOST_COMPARED)]:
            is_suspect = holders[odd].isdisjoint(holders[usual]) or 10 * total[odd] <= total[usual]
            if usual not in twins and (are_the_same(odd, usual) or (is_suspect and are_alike(odd, usual))):
                twins[odd] = usual
                break
    return twins
