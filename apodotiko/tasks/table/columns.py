"""What the clients agree on, from their surveys: the features, their scaling and the labels."""

import math
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.folders import CENTRAL_TEST_FOLDER, own_folder, plain, source_of, source_warnings
from apodotiko.tasks.table.categories import mapping_of
from apodotiko.tasks.table.dates import SERIAL_OF_1970, SERIALS
from apodotiko.tasks.table.doubts import category_doubts, label_doubts, unit_doubts
from apodotiko.tasks.table.files import read_folder
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.persons import Rank, persons_among
from apodotiko.tasks.table.sheet import NO_VALUE
from apodotiko.tasks.table.survey import MOST_CATEGORIES, MOST_NUMERIC_LABELS, survey_columns

if TYPE_CHECKING:
    from apodotiko.task import Client

_LEFT_OUT = {
    "identifier": "as they look like identifiers (to use one, list it in spec.task.config.numeric or categorical)",
    "unclear date": "as their dates can have the day or the month first (to use them, set spec.task.config.dateOrder)",
    "unusable": "being empty or without repeating values",
}
_HELD = {"number": "numbers", "date": "dates", "text": "text"}


def survey_table(client: "Client", options: TableOptions) -> Json:
    return survey_columns(read_folder(own_folder(client), options), options) | source_of(client)


def agree_on_columns(surveys: dict[str, Json], options: TableOptions, data_dir: Path) -> Json:
    target, features, missing, left_out = plain(options.target), [], {}, dict[str, list[str]]()
    agreed: Json = {"central": (data_dir / CENTRAL_TEST_FOLDER).is_dir()}
    names = sorted({name for survey in surveys.values() for name in survey["columns"]})
    first, later = source_warnings(data_dir, surveys) + _check_named_columns(surveys, names, options), []
    for name in names:
        summaries = _of_all_clients(surveys, name)
        kinds = {it["kind"] for it in summaries.values()}
        if reason := next((it for it in _LEFT_OUT if it in kinds), None):
            left_out.setdefault(reason, []).append(name)
            continue
        summaries = _alike(summaries, name, name == target)
        kinds = {it["kind"] for it in summaries.values()}
        by_client = values_by_client(surveys, name, options)
        values = sum(by_client.values(), Counter[str]())
        unmapped = sum((Counter(it.get("values", {})) for it in summaries.values()), Counter[str]())
        mapping = mapping_of(name, options)
        emptied = sum(unmapped[old] for old, new in mapping.items() if not new)
        missing[name] = sum(it["missing"] for it in summaries.values()) + emptied
        first += _mapping_doubts(name, mapping, unmapped)
        if name == target:
            agreed["target"] = {"name": name} | _target(list(summaries.values()), values, "text" in kinds, name)
            are_labels = "labels" in agreed["target"]
            first += label_doubts(name, by_client, options.min_count) if are_labels else unit_doubts(name, summaries)
        elif "text" in kinds and values:
            common = sorted(values, key=lambda it: (-values[it], it))[:MOST_CATEGORIES]
            features.append({"name": name, "categories": sorted(common)})
            later += category_doubts(name, by_client)
        elif scaling := _scaling(list(summaries.values())):
            units = {it["unit"] for it in summaries.values() if "unit" in it}
            marks: Json = {"date": True} if "date" in kinds else {"unit": units.pop()} if len(units) == 1 else {}
            features.append({"name": name} | scaling | marks)
            later += [] if "date" in kinds else unit_doubts(name, summaries)
        else:
            left_out.setdefault("unusable", []).append(name)
    unused = [f"these columns are left out, {_LEFT_OUT[why]}: {', '.join(it)}" for why, it in left_out.items()]
    if not features:
        raise InputError("; ".join([f"the tables have no usable column besides {target}", *unused]))
    if any(missing.values()):
        counts = ", ".join(f"{name} {count}" for name, count in missing.items() if count)
        first.append(f"missing values: {counts}; they are marked as missing, and rows without {target} are left out")
    warnings = first + unused + later + [warning for survey in surveys.values() for warning in survey["warnings"]]
    with suppress(InputError):  # The first evaluation names the fault.
        for sheet in read_folder(data_dir / CENTRAL_TEST_FOLDER, options) if agreed["central"] else ():
            warnings += sheet.warnings
    agreed |= _person(surveys, left_out.get("identifier", []))
    return agreed | {"features": features, "missing": missing, "warnings": warnings}


def _person(surveys: dict[str, Json], left_out: list[str]) -> Json:
    """`identifiers` are those that do not repeat yet, and would name the person if they did."""
    names, is_sure = persons_among(surveys)
    if not is_sure:
        raise InputError(f"{' or '.join(names)} may name the person; give its role in spec.task.config.dictionary")
    found = [pair for survey in surveys.values() for pair in survey.get("identifiers", {}).items()]
    others = {name for name, it in found if it["repeats"] or it["rank"] == Rank.NO_PERSON}
    return {"person": names[0] if names else None, "identifiers": [it for it in left_out if it not in others]}


def values_by_client(surveys: dict[str, Json], name: str, options: TableOptions) -> dict[str, Counter[str]]:
    """The counts of a column's categories or labels, after the user's mapping."""
    mapping, found = mapping_of(name, options), {client: Counter[str]() for client in surveys}
    for client, survey in surveys.items():
        for value, count in survey["columns"].get(name, {}).get("values", {}).items():
            if mapped := mapping.get(value, value):
                found[client][mapped] += count
    return found


def _mapping_doubts(name: str, mapping: dict[str, str], values: Counter[str]) -> list[str]:
    """A value may be too rare to be named, so one that nobody names is a slip only if it is close to another."""
    untouched = values.keys() - mapping.keys() - set(mapping.values())
    hints = {old: suggestion(old, untouched) for old in sorted(mapping.keys() - values.keys())}
    slips = {old: hint for old, hint in hints.items() if hint.startswith("did")}
    return [f"spec.task.config.map: no client names {old} in the column {name}; {hint}" for old, hint in slips.items()]


def _check_named_columns(surveys: dict[str, Json], names: list[str], options: TableOptions) -> list[str]:
    """A site does not say which of the ignored columns it has, so then a likely slip can only be a warning."""
    known = {*names, *(name for survey in surveys.values() for name in survey.get("ignored", []))}
    is_sure, errors, warnings = all("ignored" in survey for survey in surveys.values()), [], []
    ignored = set(options.named_columns["ignore"])
    for option, given in options.named_columns.items():
        for name in sorted(set(given) - known - (set() if option == "ignore" else ignored)):
            hint = suggestion(name, known)
            if is_sure or option != "ignore":
                errors.append(f"spec.task.config.{option}: no client has a column {name}; {hint}")
            elif hint.startswith("did"):
                warnings.append(f"spec.task.config.ignore: {name} may be misspelt; {hint}")
    if errors:
        raise InputError("\n".join(errors))
    return warnings


def _of_all_clients(surveys: dict[str, Json], name: str) -> dict[str, Json]:
    having = {client: survey["columns"][name] for client, survey in surveys.items() if name in survey["columns"]}
    if lacking := sorted(surveys.keys() - having.keys()):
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
    held = {it["kind"]: f"{client} ({it['file']})" for client, it in summaries.items()}
    if len(kinds := [f"{_HELD[kind]} at {held[kind]}" for kind in _HELD if kind in held]) > 1:
        cure = (
            "map its labels in spec.task.config.map"
            if is_target
            else "list it in spec.task.config.categorical or ignore"
        )
        raise InputError(f"column {name}: holds {' and '.join(kinds)}; make them alike, or {cure}")
    return summaries


def _as_empty(summary: Json) -> Json:
    """Beside numbers or dates, a client that has only such words as unknown has no values."""
    if summary["kind"] != "text" or not summary["values"] or summary["values"].keys() - NO_VALUE:
        return summary
    return {"file": summary["file"], "kind": "empty", "missing": summary["missing"] + sum(summary["values"].values())}


def _are_serials(summary: Json) -> bool:
    return bool(summary["kind"] == "number" and int(summary.get("mean", 0)) in SERIALS)


def _target(summaries: list[Json], values: Counter[str], is_text: bool, name: str) -> Json:
    if all(it["kind"] == "empty" for it in summaries):
        raise InputError(f"column {name}: no client has a row with a value in it")
    are_codes = 0 < len(values) <= MOST_NUMERIC_LABELS and not any(it.get("is_measured") for it in summaries)
    if (is_text or are_codes) and len(values) > 1:
        return {"labels": sorted(values) if is_text else sorted(values, key=float)}
    if is_text or are_codes or not (scaling := _scaling(summaries)):
        few = f"column {name}: has fewer than two values over all clients, so there is nothing to predict"
        cause = "; cells such as - and NA count as missing, so write such a label as a word"
        raise InputError(few + cause * any(it["missing"] for it in summaries))
    return scaling


def _scaling(summaries: list[Json]) -> Json:
    """Exactly the mean and deviation of all clients' values together."""
    parts = [summary for summary in summaries if "count" in summary]
    if not parts:
        return {}
    count = sum(it["count"] for it in parts)
    mean = math.fsum(it["count"] * it["mean"] for it in parts) / count
    deviation = math.sqrt(math.fsum(it["count"] * (it["variance"] + (it["mean"] - mean) ** 2) for it in parts) / count)
    return {"mean": mean, "deviation": deviation if deviation > 1e-12 * abs(mean) else 1.0}
