"""From noisy surveys to the agreement. The first finds each column's kind and rough scale, and a second refines."""

import math
from collections import Counter
from dataclasses import replace

from apodotiko.counts import Counts, Inquiry
from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.folders import MOST_LISTED, plain
from apodotiko.tasks.noisy_counts import Sums, check_persons
from apodotiko.tasks.table.categories import declared_values, mapping_of
from apodotiko.tasks.table.numbers import BARE_NUMBER, readings
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.priors import with_model
from apodotiko.tasks.table.private.cells import range_of
from apodotiko.tasks.table.private.question import FIRST_KNOWN, HAS_PERSON, OTHER, PERSONS, Probe, Question
from apodotiko.tasks.table.private.scales import (
    Span,
    declared_knots,
    flag_scaling,
    is_blank,
    narrower_span,
    scaling_on_knots,
    span_of_dates,
    span_of_numbers,
)
from apodotiko.tasks.table.questions import flow
from apodotiko.tasks.table.survey import MOST_CATEGORIES, MOST_NUMERIC_LABELS
from apodotiko.tasks.table.values import declared_form

_FIRST_SHARE, _FIRST_SHARE_UNDECLARED, _MOST_SECOND_SHARE = 0.1, 0.15, 0.1
_USUAL_VALUES = (
    *map(str, range(-1, MOST_NUMERIC_LABELS + 1)),
    *("yes", "no", "true", "false", "y", "n", "positive", "negative", "male", "female", "m", "f"),
)
"""They have places of their own, whose counts add up over the clients. A name must pass a threshold at one client."""
_LEAST_OTHERS = 0.01
_CERTAIN = 6.0
"""Deviations of the noise, which it exceeds once in a billion times: chance stops no fleet, however large."""
_DICTIONARY = "spec.task.config.dictionary"


def first_inquiry(options: TableOptions) -> Inquiry:
    target, declared = plain(options.target), options.declared.by_name
    names = [name for name, it in declared.items() if not options.leaves_out(name) and it.role in (None, "feature")]
    probes = {name: _first_probe(name, options) for name in dict.fromkeys([*names, target])}
    has_ranges = any(it.knots for name, it in probes.items() if name != target)
    question = Question(probes=probes, isFirst=True, targetShare=0.2 if probes[target].gives_names else 0.08)
    share = _FIRST_SHARE if has_ranges else _FIRST_SHARE_UNDECLARED
    return Inquiry(question=question.model_dump(by_alias=True, exclude_defaults=True), share=share)


def _first_probe(name: str, options: TableOptions) -> Probe:
    entry, is_target = options.declared.of(name), name == plain(options.target)
    form, (least, most) = declared_form(entry), range_of(entry)
    kind = entry.kind or ("text" if entry.spellings else "number" if math.isfinite(most - least) else None)
    if is_target and kind == "date":
        raise InputError(f"column {name}: a date cannot be the target; predict a number of days instead")
    if is_target and options.kind != "auto":
        kind = "text" if options.kind == "classification" else "number"
    elif is_target and kind == "number" and entry.type in ("integer", "any") and most - least < MOST_NUMERIC_LABELS:
        kind = None  # Few whole numbers are labels.
    if kind == "text" and (declared := _declared(name, options)):
        return Probe(kind="text", known=declared)
    if kind == "text" or (is_target and not kind):
        known = dict.fromkeys([*_USUAL_VALUES, *filter(None, mapping_of(name, options, form).values())])
        return Probe(kind="text" if kind else "any", known=list(known), givesNames=True)
    knots = declared_knots(least, most, entry.type == "integer") if math.isfinite(most - least) else []
    return Probe.model_validate({"kind": kind or "any", "knots": knots if len(knots) > 1 else []})


def _declared(name: str, options: TableOptions) -> list[str]:
    entry = options.declared.of(name)
    return list(dict.fromkeys(filter(None, map(declared_form(entry), declared_values(entry)))))


class Findings:
    """What the answers to one survey settle, and what they leave to the next."""

    def __init__(self, asked: Json, answers: dict[str, Counts], options: TableOptions) -> None:
        self._question, self._answers, self._options = Question.model_validate(asked), answers, options
        self._target, settled = plain(options.target), self._question.settled
        self._weights = {id(it): self._question.weights(list(it.totals), self._target) for it in answers.values()}
        self._columns: dict[str, Json] = dict(settled.get("columns", {}))
        self._unshared: list[str] = list(settled.get("unshared", []))
        self._unclear: list[str] = list(settled.get("unclear", []))
        self._labels = Counter[str](settled.get("labels", {}))
        self._next: dict[str, Probe] = {}
        self._warnings = self._count_persons()
        for name in self._shared_columns():
            if probe := self._question.probe(name):
                self._settle(name, probe, self._sums(name, probe.length))

    def next_inquiry(self) -> Inquiry | None:
        if not self._next:
            return None
        settled = {"columns": self._columns, "unshared": self._unshared, "unclear": self._unclear}
        question = Question(probes=self._next, targetShare=0.1, settled=settled | {"labels": dict(self._labels)})
        share = _MOST_SECOND_SHARE * min(1, (1 + len(self._next)) / max(4, len(self._columns) / 2))
        return Inquiry(question=question.model_dump(by_alias=True, exclude_defaults=True), share=max(share, 0.01))

    def agreement(self) -> Json:
        features = [it for name, it in sorted(self._columns.items()) if name != self._target]
        warnings = self._warnings
        if self._unshared:
            warnings.append(f"these columns are left out, as not every client offers them: {_listed(self._unshared)}")
        if self._unclear:
            ranged = {
                "name": self._unclear[0],
                "type": "number",
                "constraints": {"minimum": "LEAST", "maximum": "MOST"},
            }
            cure = f"to use one, add {flow(ranged)} or {flow({'name': self._unclear[0], 'categories': ['A', 'B']})}"
            why = "too few persons share a value or a range for it to stand out from the noise"
            warnings.append(f"these columns are left out, as {why}: {_listed(self._unclear)}; {cure} to {_DICTIONARY}")
        if by_row := sorted(client for client, it in self._answers.items() if HAS_PERSON not in it.names):
            cure = f"add {flow({'name': 'COLUMN', 'role': 'person'})} to {_DICTIONARY}; a site names it in its policy"
            warnings.append(f"at {_listed(by_row)} each row counts as a person; if one can have several, {cure}")
        if not features:
            raise InputError("; ".join([f"the tables have no usable column besides {self._target}", *warnings]))
        persons = [name for name, it in self._options.declared.by_name.items() if it.role == "person"]
        agreement: Json = {"target": self._columns[self._target], "features": features, "persons": persons}
        agreement |= {"identifiers": [], "warnings": warnings}
        agreement = with_model(agreement, round(self._persons), self._labels, self._options)
        return agreement | {"model": agreement["model"] | {"private": True}}

    def _sums(self, key: str, length: int, answers: dict[str, Counts] | None = None) -> Sums:
        return Sums.of(answers or self._answers, key, length, lambda it: self._weights[id(it)][key])

    def _count_persons(self) -> list[str]:
        parts = {client: self._sums(PERSONS, 2, {client: it}) for client, it in self._answers.items()}
        doubting = sorted(client for client, it in parts.items() if it.is_sure(it.values[1]))
        whole = {
            name: replace(it, values=it.values.cumsum()[1:]) if name in doubting else it for name, it in parts.items()
        }
        self._persons = float(sum(it.values[0] for it in whole.values()))
        cure = "set spec.task.config.decimal or dateOrder, or say it in the dictionary beside the data"
        cells = f"at {_listed(doubting)}, cells such as 1,234 or 01/03/2024 have two readings"
        if any(it.values[1] > _CERTAIN * it.deviation for it in parts.values()):
            raise InputError(f"{cells}; {cure}")
        doubt = f"{cells}, so such a number is guessed and such a date is missing; {cure}"
        return check_persons(whole, "rows") + [doubt] * bool(doubting)

    def _shared_columns(self) -> list[str]:
        offered = {client: it.totals.keys() - {PERSONS} for client, it in self._answers.items()}
        every = set[str]().union(*offered.values())
        for client in (
            client for client, names in offered.items() if self._question.is_first and self._target not in names
        ):
            raise InputError(f"{client} does not offer the column {self._target}, which is the target")
        for name in sorted(self._question.probes.keys() - every):
            if (hint := suggestion(name, every - self._question.probes.keys())).startswith("did"):
                raise InputError(f"{_DICTIONARY}: no client has a column {name}; {hint}")
        shared = {name for name in every if all(name in it for it in offered.values())}
        for name in sorted((every | self._question.probes.keys()) - shared):
            self._unshared.append(name)
            self._columns.pop(name, None)
        return sorted(shared)

    def _settle(self, name: str, probe: Probe, sums: Sums) -> None:
        known = zip(probe.known, sums.values[FIRST_KNOWN:].round().astype(int).tolist(), strict=False)
        values = (
            Counter({it: count for it, count in known if not probe.gives_names or sums.is_sure(count)}) + sums.names
        )
        if probe.knots and not self._question.is_first and name not in self._columns and is_blank(sums, probe):
            self._leave_out(name)
        elif probe.knots:
            self._scale(name, probe, scaling_on_knots(sums, probe))
            if self._question.is_first and (span := narrower_span(sums, probe)):
                self._next[name] = Probe(kind=probe.kind, knots=span.knots(sums.deviation))
        elif probe.kind != "text" and self._found_a_span(name, probe, sums, values):
            return
        elif name == self._target and probe.kind != "number":
            self._settle_labels(probe, sums, values)
        elif probe.kind == "text":
            self._settle_categories(name, probe, values)
        elif sums.is_sure(sums.values[OTHER]):
            self._next[name] = Probe(kind="text", known=list(_USUAL_VALUES), givesNames=True)
        else:
            self._leave_out(name)

    def _leave_out(self, name: str) -> None:
        if name == self._target:
            self._stop_for_labels([], "neither labels nor numbers stand out from the noise")
        self._unclear.append(name)

    def _found_a_span(self, name: str, probe: Probe, sums: Sums, values: Counter[str]) -> bool:
        """The kind that most persons have wins."""
        numbers = span_of_numbers(sums, probe) if probe.kind != "date" else None
        dates = span_of_dates(sums, probe) if probe.kind != "number" and name != self._target else None
        words = sum(count for it, count in values.items() if not readings(it)) + max(sums.values[OTHER], 0)
        span = max(filter(None, (numbers, dates)), key=lambda it: it.persons, default=None)
        if not span or (probe.kind == "any" and span.persons < words):
            return False
        if probe.known:  # A target's small whole numbers have places of their own, where they may be too few to see.
            if values and not span.is_sure:
                return False
            least, most = (
                (0 if 0 < span.least < 1 else min(span.least, 1)),
                max(span.most, *(float(it) for it in values if it.isdecimal() and it in probe.known), 0),
            )
            if values or span.least <= MOST_NUMERIC_LABELS:
                span = Span(least, most, span.persons + values.total(), has_zeros=True)
        if span is numbers and span.is_flag:
            self._scale(name, probe, flag_scaling(sums, probe))
        else:
            self._next[name] = Probe(kind="date" if span is dates else "number", knots=span.knots(sums.deviation))
        return True

    def _scale(self, name: str, probe: Probe, scaling: Json) -> None:
        unit = self._options.declared.of(name).unit
        self._columns[name] = (
            {"name": name} | scaling | ({"date": True} if probe.kind == "date" else {"unit": unit} if unit else {})
        )

    def _settle_categories(self, name: str, probe: Probe, values: Counter[str]) -> None:
        common = [it for it, _ in values.most_common(MOST_CATEGORIES)] if probe.gives_names else probe.known
        if not common:
            self._leave_out(name)
            return
        others = max(_LEAST_OTHERS, round(1 - sum(values[it] for it in common) / self._persons, 2))
        form = declared_form(self._options.declared.of(name)).for_agreement()
        self._columns[name] = (
            {"name": name, "categories": sorted(common)} | form | ({"others": others} if probe.gives_names else {})
        )

    def _settle_labels(self, probe: Probe, sums: Sums, values: Counter[str]) -> None:
        """Labels that were not declared are counted once more, which shows whether they are all."""
        entry, labels = self._options.declared.of(self._target), list(values) if probe.gives_names else probe.known
        if len(labels) < 2:
            self._stop_for_labels(labels, "fewer than two labels stand out from the noise")
        if probe.gives_names:
            self._next[self._target] = Probe(kind="text", known=sorted(labels))
        elif sums.is_sure(others := sums.values[OTHER]):
            self._stop_for_labels(labels, f"about {others:.0f} persons have a label other than {_listed(labels)}")
        self._labels = self._labels + values
        form, are_numbers = declared_form(entry), not declared_values(entry) and all(map(BARE_NUMBER.fullmatch, labels))
        labels = sorted(labels, key=float) if are_numbers else sorted(labels)
        spellings = {form(it): " ".join(it.split()) for it in (*entry.replacements.values(), *declared_values(entry))}
        written = [spellings.get(it, it) for it in labels]
        self._columns[self._target] = {"name": self._target, "labels": labels} | form.for_agreement()
        self._columns[self._target] |= {"written": written} if written != labels else {}

    def _stop_for_labels(self, labels: list[str], why: str) -> None:
        listed = flow({"name": self._target, "categories": [*sorted(labels)[:MOST_NUMERIC_LABELS], "OTHER LABELS"]})
        ranged = flow({"name": self._target, "type": "number", "constraints": {"minimum": "LEAST", "maximum": "MOST"}})
        cure = (
            f"List them all in {_DICTIONARY}, as {{fields: [{listed}]}}. If it is a measurement, write {ranged} there"
        )
        raise InputError("; ".join([f"column {self._target}: {why}. {cure}", *self._warnings]))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + f" and {len(names) - MOST_LISTED} more" * (len(names) > MOST_LISTED)
