"""From the options and the agreement to what an exact model's procedure knows."""

import math
import re
from typing import cast

from apodotiko import limits
from apodotiko.actions.initialize import Steps
from apodotiko.algorithms.exact.algorithm import ExactAlgorithm
from apodotiko.algorithms.exact.regression.terms import terms_of
from apodotiko.algorithms.exact.trees.forest import outputs_of
from apodotiko.algorithms.plan import DEFAULT_ALGORITHM
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.store.layout import COEFFICIENTS, FINDINGS
from apodotiko.tasks.folders import plain
from apodotiko.tasks.rarity import only, without_rare
from apodotiko.tasks.table.categories import Form, mapping_of, matched
from apodotiko.tasks.table.options import SITE, TableOptions

_CONFIG = "spec.task.config"
_MOST_GROUPS = 20
_START = re.compile(r"[<>≤≥]?=? ?(?P<number>-?\d+(\.\d+)?)")
_WHY_NOT_PRIVATE = {
    "cox": "a person is in the risk sets of many others",
    "trees": "its hundreds of steps would leave nothing but noise",
    "describe": "its figures are exact",
}
_APPROVAL = "leave spec.privacy out, and have each site approve the study"


def algorithm_of(options: TableOptions, is_private: bool) -> str:
    if is_private and (why := _WHY_NOT_PRIVATE.get(options.model)):
        raise InputError(f"spec.privacy.epsilon: cannot cover the model {options.model}, as {why}; {_APPROVAL}")
    if is_private and options.leave_one_site_out:
        raise InputError(
            f"spec.privacy.epsilon: cannot pay for {_CONFIG}.leaveOneSiteOut; leave that out, or {_APPROVAL}"
        )
    if is_private and options.robust_errors:
        raise InputError(f"spec.privacy.epsilon: cannot pay for {_CONFIG}.robustErrors; leave that out, or {_APPROVAL}")
    if options.is_regression:
        return "noisy-regression" if is_private else "regression"
    return {"trees": "boosted-trees", "describe": "description"}.get(options.model, DEFAULT_ALGORITHM)


def steps_of(options: TableOptions, is_private: bool, has_test_rows: bool) -> Steps:
    procedure = cast(ExactAlgorithm, ALGORITHMS[algorithm_of(options, is_private)]).procedure
    return Steps(
        most=procedure.most_steps(dict(options)),
        leaves_sites_out=options.leave_one_site_out,
        measured_on=None if options.model == "describe" else "test" if has_test_rows else "training",
        documents=[COEFFICIENTS, FINDINGS] if options.is_regression else [FINDINGS],
    )


def with_roles(agreement: Json, options: TableOptions, sites: list[str]) -> Json:
    """The time is no input, and the predictors come in the order in which they were named."""
    features = {it["name"]: it for it in agreement["features"]}
    target = agreement["target"]["name"]
    for option in ("time", "by", "predictors"):
        for name in (it for it in options.named_columns[option] if it not in (*features, target)):
            why = "it is empty, names the person, or too few persons share its values"
            raise InputError(f"{_CONFIG}.{option}: the column {name} cannot be used, as {why}")
    more = {"time": features.pop(plain(options.time))} if options.time else {}
    more |= {"sites": sites} if options.site_effects else {}
    order = dict.fromkeys([*options.named_columns["predictors"], *features])
    if not (ordered := [features[name] for name in order if name in features]) and options.model != "describe":
        raise InputError(f"the tables have no usable column besides {target} and {options.time}")
    ordered = list(map(_centred, ordered)) if options.model == "trees" else ordered
    return agreement | more | {"features": ordered if options.model == "network" else list(map(_in_order, ordered))}


def settings_of(agreement: Json, options: TableOptions) -> Json:
    """It also says what the agreement lacks for this model."""
    columns = [_column(it) for it in agreement["features"]]
    settings: Json = {"model": options.model, "target": _target(agreement, options)}
    settings |= {"time": _column(agreement["time"])} if options.time else {}
    if options.model == "describe":
        return settings | _of_description(agreement, options)
    if options.model == "trees":
        return _of_trees(settings | {"columns": columns}, options)
    features = [*agreement["features"], *[{"name": SITE, "categories": agreement.get("sites")}] * options.site_effects]
    columns += [features[-1] | {"is_site": True}] * options.site_effects
    for name, value in options.reference.items():
        at = next((at for at, it in enumerate(columns) if it["name"] == plain(name)), None)
        if at is None or "categories" not in columns[at]:
            raise InputError(f"{_CONFIG}.reference: {name} is not among the model's columns of categories")
        columns[at] = columns[at] | {"reference": _place_of(value, features[at], options)}
    settings |= {"columns": columns, "ridge": options.ridge, "persons": agreement["model"]["rows"]}
    settings["is_robust"] = options.robust_errors
    most = limits.NOISY_REGRESSION_TERMS if agreement["model"].get("private") else limits.REGRESSION_TERMS
    if (count := len(terms_of(settings))) > most:
        cure = f"name fewer columns in {_CONFIG}.predictors"
        raise InputError(f"the model would have up to {count:,} terms, and the most is {most:,}; {cure}")
    return settings


def _column(agreed: Json) -> Json:
    found = only(("name", "mean", "centre", "deviation", "date", "unit"), agreed)
    return found | ({"categories": agreed.get("written") or agreed["categories"]} if "categories" in agreed else {})


def _centred(feature: Json) -> Json:
    """A mean that a few huge values have moved would leave the usual ones no digits in float32."""
    is_far_from_0 = abs(feature.get("mean", math.inf)) > 4 * feature.get("deviation", 0)
    return feature if is_far_from_0 else feature | {"centre": 0.0}


def _in_order(feature: Json) -> Json:
    """The first category is the reference. 2 comes before 10, and <50 before 50-64."""
    if not (starts := [*map(_START.match, feature.get("categories", ()))]) or None in starts:
        return feature
    keys = [(float(it["number"]), {"<": -1, "≤": -1, ">": 1}.get(it[0][0], 0)) for it in starts if it]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return feature | {key: [it[at] for at in order] for key, it in only(("categories", "written"), feature).items()}


def _target(agreement: Json, options: TableOptions) -> Json:
    target, labels = _column(agreement["target"]), agreement["target"].get("labels")
    if options.model not in ("logistic", "cox") and not options.time:
        return target | ({"labels": len(labels)} if labels else {})
    if len(labels or ()) != 2:
        cure = f"merge them in {_CONFIG}.map" + ", or use the model trees" * (not options.time)
        has = f"{len(labels)} labels" if labels else "many different numbers"
        what = "an event needs two labels" if options.time else "a logistic model needs two"
        raise InputError(f"{_CONFIG}.target: {target['name']} has {has}, and {what}; {cure}")
    event = agreement["model"]["positive"]
    return target | {"event": event, "share": agreement["model"]["shares"][event]}


def _place_of(value: str | bool, feature: Json, options: TableOptions) -> int:
    form, known = Form.of(feature), feature["categories"]
    if isinstance(value, bool):  # YAML reads a bare yes or no so.
        value = plain(str(value)) if plain(str(value)) in known else "yes" if value else "no"
    (found,) = matched([form(value) or ""], mapping_of(feature["name"], options, form), known, form)
    if found not in known:
        raise InputError(f"{_CONFIG}.reference: {feature['name']} has no category {value}; {suggestion(value, known)}")
    return int(known.index(found))


def _of_trees(settings: Json, options: TableOptions) -> Json:
    if (nodes := options.trees * outputs_of(settings) * 2**options.depth) > limits.TREE_NODES:
        cure = f"lower {_CONFIG}.trees or depth"
        raise InputError(f"the trees would have {nodes:,} leaves, and the most is {limits.TREE_NODES:,}; {cure}")
    if wide := [it["name"] for it in settings["columns"] if len(it.get("categories", ())) > 254]:
        raise InputError(f"{wide[0]} has over 254 categories, which trees cannot split; merge some in {_CONFIG}.map")
    # No leaf rests on fewer than minCount rows: a row's Hessian is at most this.
    heaviest = {0: 1, 2: 1 / 4}.get(settings["target"].get("labels", 0), 1 / 2)
    chosen = {name: getattr(options, name) for name in ("trees", "depth", "learning_rate", "patience", "bins")}
    return settings | chosen | {"least_weight": max(1, options.min_count * heaviest)}


def described_columns(agreement: Json) -> list[Json]:
    """The target and the time are described like any other column."""
    target = agreement["target"]
    as_feature = target | {"categories": target["labels"]} if "labels" in target else target
    if "rare" in target:
        as_feature |= {"written": without_rare(target.get("written") or target["labels"], target)}
    return [*agreement["features"], as_feature, *filter(None, [agreement.get("time")])]


def _of_description(agreement: Json, options: TableOptions) -> Json:
    columns = list(map(_column, agreed := described_columns(agreement)))
    by = next((at for at, it in enumerate(columns) if options.by and it["name"] == plain(options.by)), None)
    if by is not None and not (
        0 < len(agreed[by].get("categories", ())) <= _MOST_GROUPS and agreed[by].get("others", 0) < 0.5
    ):
        raise InputError(f"{_CONFIG}.by: {options.by} has too many values; choose a column with up to {_MOST_GROUPS}")
    return {"columns": columns, "by": by}
