"""What the clients agree on, from their surveys: the features, their scaling and the labels."""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, own_folder, plain, source_of
from apodotiko.tasks.rarity import MANY_PERSONS, is_generic
from apodotiko.tasks.table import doubts
from apodotiko.tasks.table.allowed import Allowed
from apodotiko.tasks.table.categories import mapping_of
from apodotiko.tasks.table.dates import SERIAL_OF_1970, SERIALS
from apodotiko.tasks.table.declared import UnsettledError
from apodotiko.tasks.table.files import check_table_sources, read_folder
from apodotiko.tasks.table.numbers import readings
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import Rank, may_hold_codes, persons_among
from apodotiko.tasks.table.questions import Question, merged, stop_for
from apodotiko.tasks.table.sheet import NO_VALUE
from apodotiko.tasks.table.survey import BY_LABELS, MOST_CATEGORIES, MOST_NUMERIC_LABELS, survey_columns
from apodotiko.tasks.table.units import usual_name
from apodotiko.tasks.table.values import Values, values_of

if TYPE_CHECKING:
    from apodotiko.task import Client

_LEFT_OUT = {
    "identifier": "as they look like identifiers (to use one, give it the role feature in spec.task.config.dictionary)",
    "unusable": "being empty, without repeating values, or the same for all but a few persons at each site",
}
_HELD = {"number": "numbers", "date": "dates", "text": "text"}


def survey_table(client: "Client", options: TableOptions) -> Json:
    sheets = read_folder(own_folder(client), options, allowed=Allowed.of(client, options))
    return survey_columns(sheets, options, client.least_count) | source_of(client)


def agree_on_columns(surveys: dict[str, Json], options: TableOptions, data_dir: Path) -> Json:
    warnings, draft = check_table_sources(data_dir, surveys, options), Draft(surveys, options)
    last = [warning for survey in surveys.values() for warning in survey["warnings"]]
    if is_central := (data_dir / CENTRAL_TEST_FOLDER).is_dir():
        central = survey_columns(read_folder(data_dir / CENTRAL_TEST_FOLDER, options), options)
        used = {it["name"] for it in (*draft.features, draft.target) if it}
        draft.questions += [it for it in _asked_by(CENTRAL_TEST_FOLDER, central) if it.column in used]
        last += central["warnings"][: -1 if central["questions"] else None]
    stop_for(merged(draft.questions))
    persons = [it for it in draft.persons if it in draft.repeating]
    unused = [f"{it} names the person, whose rows stay on one side of the split; it is no input" for it in persons]
    for why, names in draft.left_out.items():
        if others := [it for it in names if it not in persons]:
            unused.append(f"these columns are left out, {_LEFT_OUT[why]}: {', '.join(others)}")
    if not draft.features and options.model != "describe":
        raise InputError("; ".join([f"the tables have no usable column besides {draft.target['name']}", *unused]))
    warnings += draft.slips
    counts = ", ".join(f"{name} {count}" for name, count in draft.missing.items() if count)
    if counts and options.model in ("network", "trees"):  # The others count their gaps exactly.
        left_out = f"rows without {draft.target['name']} are left out"
        warnings.append(f"missing values: {counts}; they are marked as missing, and {left_out}")
    return {
        "central": is_central,
        "target": draft.target,
        "features": draft.features,
        "persons": draft.persons,
        "identifiers": draft.identifiers,
        "persons_repeat": bool(persons),
        "missing": draft.missing,
        "warnings": warnings + unused + draft.remarks + last,
    }


@dataclass
class Draft:
    """The agreement as far as the surveys settle it, and the questions that they leave."""

    surveys: dict[str, Json]
    options: TableOptions
    target: Json = field(default_factory=dict)
    features: list[Json] = field(default_factory=list)
    missing: dict[str, int] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    values: dict[str, Values] = field(default_factory=dict)
    """Of the columns that hold labels or categories."""
    questions: list[Question] = field(default_factory=list)
    slips: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        surveys = self.surveys
        names = sorted({name for survey in surveys.values() for name in survey["columns"]})
        self._places = {
            client: it.get("own_dictionary") or f"dictionary.yaml beside the data of {client}"
            for client, it in surveys.items()
        }
        self._rows = sum(map(_rows_of, surveys.values()))
        self.questions += [it for client, survey in surveys.items() for it in _asked_by(client, survey)]
        errors, self.slips = _check_named_columns(surveys, names, self.options)
        self.questions += [Question(text=it) for it in errors]
        self.persons, unclear = persons_among(surveys)
        for name in names:
            try:
                self._settle(name, _of_all_clients(surveys, name))
            except UnsettledError as error:
                self.questions.append(error.question)
            except InputError as error:
                self.questions.append(Question(text=str(error)))
        self._find_the_person(unclear)

    def _find_the_person(self, unclear: list[list[str]]) -> None:
        """`identifiers` are those that do not repeat yet, and would name the person if they did."""
        self.questions += map(doubts.person_question, unclear)
        for name in (name for name, it in self.options.dictionary.by_name.items() if it.role == "person"):
            if name in self.options.named_columns["ignore"] and name not in self.persons:
                cure = "remove it from spec.task.config.ignore, as the person never reaches the model anyway"
                self.questions.append(Question(text=f"no client takes the ignored column {name} for a person; {cure}"))
        found = [pair for survey in self.surveys.values() for pair in survey.get("identifiers", {}).items()]
        self.repeating = {name for name, it in found if it["repeats"]}
        others = {*self.persons, *self.repeating, *(name for name, it in found if it["rank"] == Rank.NO_PERSON)}
        self.identifiers = [it for it in self.left_out.get("identifier", []) if it not in others]

    def _settle(self, name: str, summaries: dict[str, Json]) -> None:
        is_target, kinds = name == plain(self.options.target), {it["kind"] for it in summaries.values()}
        if "identifier" in kinds:
            self.left_out.setdefault("identifier", []).append(name)
        if kinds & {"identifier", "unclear"}:
            return
        summaries = _alike(summaries, name, is_target)
        values, kinds = values_of(summaries, name, self.options), {it["kind"] for it in summaries.values()}
        are_words = not kinds & {"number", "date"}
        self.missing[name] = sum(it["missing"] for it in summaries.values()) + values.newly_missing * are_words
        self.slips += _mapping_doubts(name, mapping_of(name, self.options, values.form), values.unmapped)
        entry = self.options.declared.of(name)
        own = (it for summary in summaries.values() for it in summary.get("real", ()))
        real = {values.form(it) or it for it in (*entry.real_values, *own, *values.declared)}
        if is_target:
            self.target = {"name": name} | _target(
                list(summaries.values()), values, "text" in kinds, name, self._ask_of_labels(name, values, real)
            )
            if "labels" in self.target:
                self.values[name] = values
                self.missing[name] += values.newly_missing * (not are_words)
                return
            self.target |= _unit_of(summaries)
        elif are_words and (common := values.declared or self._common_among(name, values.total)):
            self._add_categories(name, common, values, real)
            return
        elif scaling := _scaling(list(summaries.values())):
            self.features.append(
                {"name": name} | scaling | ({"date": True} if "date" in kinds else _unit_of(summaries))
            )
        else:
            self.left_out.setdefault("unusable", []).append(name)
        if "date" not in kinds and not entry.same_unit:
            self.questions += doubts.unit_questions(name, summaries, self.surveys, self._places)
            self.remarks += doubts.apart_warnings(name, summaries)

    def _ask_of_labels(self, name: str, values: Values, real: set[str]) -> bool:
        """Whether there are questions."""
        if any(survey["columns"][name].get("is_measured") for survey in self.surveys.values()):
            return False
        asked = list(doubts.label_questions(name, values, real, self.options.min_count, self._places))
        self.questions += asked
        return bool(asked)

    def _common_among(self, name: str, total: Counter[str]) -> list[str]:
        """With no person known, many values that each have a few rows may be people's names, under any title."""
        few = [it for it, count in total.items() if count < MANY_PERSONS and not is_generic(it)]
        is_vouched_for = (
            self.persons
            or may_hold_codes(name)
            or name in self.options.named_columns["categorical"]
            or self.options.declared.of(name).role
            or "min_count" in self.options.model_fields_set
        )
        may_be_names = len(few) > MANY_PERSONS and not is_vouched_for
        common = {it for it, count in total.items() if count >= self.options.min_count} - set(few * may_be_names)
        return sorted(common, key=lambda it: (-total[it], it))[:MOST_CATEGORIES]

    def _add_categories(self, name: str, common: list[str], values: Values, real: set[str]) -> None:
        """`others` is the share of the values that are none of the categories."""
        total, self.values[name] = values.total, values
        others = 1 - sum(total[it] for it in common) / max(1, self._rows - self.missing[name])
        # A site counts a few rare values with its commonest.
        others = max(others, 0.01 * any(_is_rounded(it["columns"][name]) for it in self.surveys.values()))
        share = {"others": others} if others > 0 and not values.declared else {}
        feature = {"name": name, "categories": sorted(common)} | values.form.for_agreement() | share
        if self.options.model != "network":  # A table of results names them as they were written.
            feature["written"] = list(map(values.spelt, sorted(common)))
        self.features.append(feature)
        self.questions += doubts.category_questions(name, values, real, self.missing[name])


def _asked_by(client: str, survey: Json) -> list[Question]:
    if survey.get("has_questions"):
        where = "errors.log in the site's folder has them, with the lines that settle them"
        return [Question(text=f"{client} has questions about its cells, which stay at the site; {where}")]
    return [Question.model_validate(it | {"clients": [client]}) for it in survey.get("questions", ())]


def _rows_of(survey: Json) -> int:
    counts = (
        it["missing"] + (it.get("count") or sum(it.get("values", {}).values()) + it.get("unnamed", 0))
        for it in survey["columns"].values()
    )
    return max(counts, default=0)


def _is_rounded(summary: Json) -> bool:
    return bool(summary.get("rounded_to", 1) > 1)


def _unit_of(summaries: dict[str, Json]) -> Json:
    units = sorted(it["unit"] for it in summaries.values() if "unit" in it)
    return {"unit": units[0]} if len(set(map(usual_name, units))) == 1 else {}


def _mapping_doubts(name: str, mapping: dict[str, str], values: Counter[str]) -> list[str]:
    """A value may be too rare to be named, so one that nobody names is a slip only if it is close to another."""
    untouched = values.keys() - mapping.keys() - set(mapping.values())
    hints = {old: suggestion(old, untouched) for old in sorted(mapping.keys() - values.keys())}
    slips = {old: hint for old, hint in hints.items() if hint.startswith("did")}
    return [f"spec.task.config.map: no client names {old} in the column {name}; {hint}" for old, hint in slips.items()]


def _check_named_columns(
    surveys: dict[str, Json], names: list[str], options: TableOptions
) -> tuple[list[str], list[str]]:
    """Errors and warnings. A site does not say which of the ignored columns it has, so a slip there is no error."""
    known = {*names, *(name for survey in surveys.values() for name in survey.get("ignored", []))}
    is_sure, errors, warnings = all("ignored" in survey for survey in surveys.values()), [], []
    for option, given in options.named_columns.items():
        for name in sorted(it for it in set(given) - known if option == "ignore" or not options.leaves_out(it)):
            hint = suggestion(name, known)
            if is_sure or option != "ignore":
                errors.append(f"spec.task.config.{option}: no client has a column {name}; {hint}")
            elif hint.startswith("did"):
                warnings.append(f"spec.task.config.ignore: {name} may be misspelt; {hint}")
    return errors, warnings


def _of_all_clients(surveys: dict[str, Json], name: str) -> dict[str, Json]:
    having = {client: survey["columns"][name] for client, survey in surveys.items() if name in survey["columns"]}
    is_used = any(it["kind"] != "identifier" for it in having.values())  # A site offers no identifier but its person.
    if is_used and (lacking := sorted(surveys.keys() - having.keys())):
        client, other = lacking[0], next(iter(having))
        hint = suggestion(name, surveys[client]["columns"].keys() - surveys[other]["columns"].keys())
        cure = f"{hint} Name them alike" if hint.startswith("did") else "add it, or list it in spec.task.config.ignore"
        raise InputError(f"{client} has no column {name}, which {other} has; {cure}")
    return having


def _alike(summaries: dict[str, Json], name: str, is_target: bool) -> dict[str, Json]:
    """Beside dates, numbers in the range of a spreadsheet's counts of days are dates that have lost their format."""
    if any(it["kind"] == "date" for it in summaries.values()):
        summaries = {
            client: it | {"kind": "date", "mean": it["mean"] - SERIAL_OF_1970} if _are_serials(it) else it
            for client, it in summaries.items()
        }
    if not is_target and any(it["kind"] in ("number", "date") for it in summaries.values()):
        summaries = {client: _as_empty(it) for client, it in summaries.items()}
    texts = [it for it in summaries.values() if it["kind"] == "text"]
    if texts and all(readings(value) or value in NO_VALUE for it in texts for value in it["values"]):
        summaries = {client: _as_codes(it, is_target) for client, it in summaries.items()}
    held = {it["kind"]: f"{client} ({it['file']})" for client, it in summaries.items()}
    if len(kinds := [f"{_HELD[kind]} at {held[kind]}" for kind in _HELD if kind in held]) > 1:
        cure = (
            "map its labels in spec.task.config.map"
            if is_target
            else "list it in spec.task.config.categorical or ignore"
        )
        text = f"column {name}: holds {' and '.join(kinds)}; make them alike, or {cure}"
        if all(it.get("reading") == BY_LABELS for it in texts) and "date" not in held:
            raise UnsettledError(name, text, {"the numbers are the codes behind the value labels": {"type": "number"}})
        raise UnsettledError(name, text, {"they are all categories or codes": {"type": "string"}})
    return summaries


def _as_codes(summary: Json, is_target: bool) -> Json:
    """Numbers are codes where another client's have leading zeros."""
    counts = summary.get("values") if is_target else summary.get("codes")
    if summary["kind"] != "number" or not counts:
        return summary
    return {key: summary[key] for key in ("file", "missing", "marks") if key in summary} | {
        "kind": "text",
        "values": counts,
    }


def _as_empty(summary: Json) -> Json:
    """Beside numbers or dates, a client that has only such words as unknown has no values."""
    if summary["kind"] != "text" or not summary["values"] or summary["values"].keys() - NO_VALUE:
        return summary
    return {"file": summary["file"], "kind": "empty", "missing": summary["missing"] + sum(summary["values"].values())}


def _are_serials(summary: Json) -> bool:
    return bool(summary["kind"] == "number" and int(summary.get("mean", 0)) in SERIALS)


def _target(summaries: list[Json], values: Values, is_text: bool, name: str, has_questions: bool) -> Json:
    total, is_text = values.total, is_text or not all(map(readings, values.total))
    if not total and all(it["kind"] == "empty" for it in summaries):
        raise InputError(f"column {name}: no client has a row with a value in it")
    are_codes = 0 < len(total) <= MOST_NUMERIC_LABELS and not any(it.get("is_measured") for it in summaries)
    if (is_text or are_codes) and (len(values.declared or total) > 1 or has_questions):
        labels = sorted(values.declared or total) if is_text else sorted(total, key=float)
        written = {"written": spelt} if (spelt := list(map(values.spelt, labels))) != labels else {}
        return {"labels": labels} | written | values.form.for_agreement()
    if is_text or are_codes or not (scaling := _scaling(summaries)):
        few = f"column {name}: has fewer than two values over all clients, so there is nothing to predict"
        if marks := [it.upper() for it in values.marks]:
            raise UnsettledError(name, few, {"what counts as missing is a label": {"realValues": marks}})
        raise InputError(few)
    return scaling


def _scaling(summaries: list[Json]) -> Json:
    """The mean and deviation of all clients' values together."""
    parts = [summary for summary in summaries if "count" in summary]
    if not parts:
        return {}
    count = sum(it["count"] for it in parts)
    mean = math.fsum(it["count"] * it["mean"] for it in parts) / count
    deviation = math.sqrt(math.fsum(it["count"] * (it["variance"] + (it["mean"] - mean) ** 2) for it in parts) / count)
    if deviation <= 1e-12 * abs(mean) and any(map(_is_rounded, parts)):
        return {}  # A few values that no survey shows may be of any size, and would swamp the other inputs.
    return {"mean": mean, "deviation": deviation if deviation > 1e-12 * abs(mean) else 1.0}
