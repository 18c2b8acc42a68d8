"""What a table's published model says of the data: only what reads a file, and what keeps the split.

Whatever changes the model's inputs or answers is settled before the training, so that the model that is published is
the one that was measured. Publishing then only leaves things out.
"""

import math
from collections import Counter

from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.rarity import MANY_PERSONS, is_generic, only, rare_label_warnings, rare_labels, without_rare
from apodotiko.tasks.table.categories import category, declared_values
from apodotiko.tasks.table.dates import date_readings
from apodotiko.tasks.table.dictionary import Category, Column
from apodotiko.tasks.table.numbers import is_amount
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.sheet import NO_VALUE
from apodotiko.tasks.table.values import Values, values_of

_AS_THEY_ARE = ("central", "split", "persons", "identifiers", "common_words")
_OF_A_COLUMN = ("name", "mean", "centre", "deviation", "date", "unit", "categories", "real", "digits", "cased")
_OF_THE_MODEL = ("version", "shares", "balanced", "positive", "private")


def fit_to_publish(agreement: Json, surveys: dict[str, Json], options: TableOptions, hides_clients: bool) -> Json:
    """Without figures and categories that rest on a few persons, or with `hides_clients` on one client."""
    least = max(options.min_count, MANY_PERSONS * hides_clients)

    def settled(column: Json) -> Json:
        summaries = {client: it["columns"][column["name"]] for client, it in surveys.items()}
        if "mean" in column:
            is_thin = sum(it.get("differing", it.get("count", 0)) for it in summaries.values()) < least
            return column | (_coarse(column, is_thin) if is_thin or hides_clients else {})
        persons = _by_persons(summaries, column["name"], options)
        if "labels" in column:
            declared = [*persons.declared, plain(str(options.positive))]
            rare = rare_labels(column["labels"], persons.total, least, declared)
            return column | ({"rare": rare} if rare else {})
        return column | (_shared_categories(column, persons, least) if hides_clients else {})

    target, model = settled(agreement["target"]), dict(agreement["model"])
    if "shares" in model and (hides_clients or "rare" in target):
        model["shares"] = [_rounded(max(it, min(least / model["rows"], 1 / 3)), 2) for it in model["shares"]]
    warnings = rare_label_warnings(target.get("labels", []), target.get("rare", []), least, "dictionary")
    words = {word for it in surveys.values() for column in it["columns"].values() for word in column.get("words", ())}
    features = list(map(settled, agreement["features"]))
    words -= {word for column in (*features, target) for word in _of_unnamed_values(column, options)}
    changes = {"target": target, "features": features, "model": model, "common_words": sorted(words)}
    return agreement | changes | {"warnings": agreement["warnings"] + warnings}


def published_agreement(agreement: Json) -> Json:
    """To a training that starts from this model, no client has been surveyed."""
    features = [
        only(_OF_A_COLUMN, it) | ({"others": math.ceil(20 * it["others"]) / 20} if "others" in it else {})
        for it in agreement["features"]
    ]
    agreed = agreement["target"]
    target = only((*_OF_A_COLUMN, "rare"), agreed)
    target |= {key: without_rare(labels, agreed) for key, labels in only(("labels", "written"), agreed).items()}
    found = only(_AS_THEY_ARE, agreement) | {"features": features, "target": target}
    found |= {"time": only(_OF_A_COLUMN, agreement["time"])} if "time" in agreement else {}
    if model := agreement.get("model"):
        found["model"] = only(_OF_THE_MODEL, model) | {"rows": round(_rounded(model["rows"], 1))}
    return found | ({"surveyed": []} if "surveyed" in agreement else {})


def published_config(config: Json, agreement: Json, options: TableOptions) -> Json:
    """The answer to a question quotes the cell that raised it, so `map` and the dictionary can hold rare values.

    `agreement` is the published one. Without `common_words`, no exact survey has told which are common.
    """
    used_columns = *agreement["features"], agreement["target"], *filter(None, [agreement.get("time")])
    columns = {it["name"]: it for it in used_columns}
    known = {name: _known_words(agreement, it, options) for name, it in columns.items()}
    found = dict(config)
    if "map" in config:
        used = {name: pairs for name, pairs in options.map.items() if plain(name) in known}
        found["map"] = {name: kept for name, it in used.items() if (kept := _common_pairs(it, known[plain(name)]))}
    if "dictionary" in config:
        given = options.dictionary
        fields = [
            _common_entry(it, known[name]) if name in known else Column(name=it.name, role=it.role)
            for name, it in given.by_name.items()
        ]
        changes = {"fields": fields} | _common_codes(given.missing_values, set().union(*known.values()))
        found["dictionary"] = given.model_copy(update=changes).model_dump(
            mode="json", exclude_unset=True, exclude_none=True
        )
    return found


def _of_unnamed_values(column: Json, options: TableOptions) -> list[str]:
    """The spellings of what the published model will not name."""
    if "mean" in column:
        return []
    named = set(map(plain, without_rare(column.get("labels") or column["categories"], column)))
    spellings = options.declared.of(column["name"]).spellings.items()
    return [old for old, new in spellings if category(new) and named.isdisjoint({plain(new), category(new)})]


def _by_persons(summaries: dict[str, Json], name: str, options: TableOptions) -> Values:
    def counted(summary: Json) -> Json:
        rows = summary.get("values") or summary.get("codes", {})
        return summary | {"values": {value: summary.get("persons", {}).get(value, it) for value, it in rows.items()}}

    return values_of({client: counted(it) for client, it in summaries.items()}, name, options)


def _shared_categories(feature: Json, persons: Values, least: int) -> Json:
    """One that a single client has, such as its town, would tell that this client took part."""
    holders, total = Counter(value for it in persons.by_client.values() for value in it), persons.total
    is_kept = {
        it: it in persons.declared or (total[it] >= least and (holders[it] > 1 or is_generic(it)))
        for it in feature["categories"]
    }
    if all(is_kept.values()):
        return {}
    kept_share = sum(total[it] for it in is_kept if is_kept[it]) / max(1, sum(total[it] for it in is_kept))
    others = 1 - (1 - feature.get("others", 0)) * kept_share
    return {"categories": [it for it in is_kept if is_kept[it]], "others": others}


def _coarse(scaling: Json, is_thin: bool) -> Json:
    """Where a few persons make all of a column's spread, its exact mean and deviation would give their cells."""
    deviation = 10.0 ** round(math.log10(scaling["deviation"])) if is_thin else _rounded(scaling["deviation"], 1)
    step = deviation if is_thin else deviation / 2
    return {"mean": float(f"{round(scaling['mean'] / step) * step:.15g}"), "deviation": deviation}


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _known_words(agreement: Json, column: Json, options: TableOptions) -> set[str]:
    entry = options.declared.of(column["name"])
    listed = [*declared_values(entry.model_copy(update={"real_values": []})), *entry.true_values, *entry.false_values]
    listed += [word for it in entry.all_categories for word in (it.value, it.label) if word]
    listed += [*column.get("categories", ()), *column.get("labels", ())]
    listed += agreement["common_words"] if "common_words" in agreement else _needed_words(column, options)
    return set(map(plain, listed))


def _needed_words(column: Json, options: TableOptions) -> list[str]:
    """Each spelling of an input's category, and single words otherwise. A phrase was likely pasted from a rare cell."""
    entry, is_target = options.declared.of(column["name"]), "labels" in column
    named = set(map(plain, column.get("labels") or column.get("categories", ())))
    leading = {old: new for old, new in entry.spellings.items() if not named.isdisjoint({plain(new), category(new)})}
    codes = [it.value for it in (*(entry.missing_values or ()), *(options.dictionary.missing_values or ()))]
    codes += [*entry.real_values, *(old for old, new in entry.spellings.items() if not category(new))]
    spellings = [old for old in leading if not is_target or old.isalpha()]
    return [*spellings, *leading.values(), *filter(str.isalpha, codes)]


def _is_common(word: str, known: set[str]) -> bool:
    return plain(word) in known or category(word) in known or plain(word) in NO_VALUE or is_generic(word)


def _is_a_code(word: str) -> bool:
    """Such as 99999 or 1900-01-01. A model that did not know it would take it for a value, and ask nothing."""
    return len(word) <= 10 and (is_amount(plain(word)) or bool(date_readings(plain(word))))


def _common_pairs(pairs: dict[str, str], known: set[str]) -> dict[str, str]:
    return {old: new for old, new in pairs.items() if _is_common(old, known) and _is_common(new, known)}


def _common_codes(codes: list[Category] | None, known: set[str]) -> Json:
    kept = [it for it in codes or () if _is_common(it.value, known) or _is_a_code(it.value)]
    return {} if codes is None else {"missing_values": kept}


def _common_entry(entry: Column, known: set[str]) -> Column:
    real = [it for it in entry.real_values if _is_common(it, known) or _is_a_code(it)]
    changes = {"spellings": _common_pairs(entry.spellings, known), "real_values": real}
    return entry.model_copy(update=only(entry.model_fields_set, changes) | _common_codes(entry.missing_values, known))
