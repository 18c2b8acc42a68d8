"""What the surveys say of the target before any training: how many rows there are, and how rare each label is."""

import re
from collections import Counter

from apodotiko.engine.stopping import LOPSIDED_SHARE
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.table.options import TableOptions
from apodotiko.tasks.table.values import values_by_client
from apodotiko.transport.versions import FORMAT_VERSION

_NO_FINDING = re.compile(
    r"-|no|n|nein|nee|non|false|falsch|neg(ati[vf]e?)?|normal|healthy|well|control|benign|alive|survived|gesund|ok"
    r"|living|censored|(not?|non)[ _-].+"
)


_EVENT = re.compile(r"1|2|yes|y|ja|true|dea(d|th)|died|deceased|event|fail.*|relaps.*|recur.*|progress.*")
_OF_NO_EVENT = re.compile(r"\b(cens|alive|living|survived|surviving|survivor)|_(cens|alive|survived)|^(no|not)[ _]")


def with_priors(agreement: Json, surveys: dict[str, Json], options: TableOptions) -> Json:
    """Adds the key `model`. A model whose agreement lacks that is a plain perceptron."""
    summaries = [survey["columns"][agreement["target"]["name"]] for survey in surveys.values()]
    rows = sum(max(it.get("count", 0), sum(it.get("values", {}).values())) for it in summaries)
    has_labels = "labels" in agreement["target"]
    by_client = values_by_client(surveys, agreement["target"]["name"], options) if has_labels else {}
    counts = sum(by_client.values(), Counter[str]())
    return with_model(agreement, max(rows, counts.total()), counts, options)


def with_model(agreement: Json, rows: int, counts: Counter[str], options: TableOptions) -> Json:
    """`counts` are the labels'."""
    model: Json = {"version": FORMAT_VERSION, "rows": rows}
    labels = agreement["target"].get("labels")
    if not labels:
        if options.balance_labels or options.positive is not None:
            name = "balanceLabels" if options.balance_labels else "positive"
            raise InputError(f"spec.task.config.{name}: the target is predicted as a number, and has no labels")
        return agreement | {"model": model}
    known = [max(1, counts[label]) for label in labels]
    shares = [count / sum(known) for count in known]
    is_lopsided = max(shares) >= LOPSIDED_SHARE
    is_of_the_rare = is_lopsided and options.model in ("network", "trees")
    model |= {
        "shares": shares,
        "balanced": is_lopsided if options.balance_labels is None else options.balance_labels,
        "positive": _positive(labels, shares.index(min(shares)) if is_of_the_rare else _finding(labels), options),
    }
    if options.time and options.positive is None and len(labels) == 2:
        model["positive"] = _event(agreement["target"]["name"], labels)
    warnings = agreement["warnings"]
    if is_lopsided and options.balance_labels is None:
        warnings = [
            f"{max(shares):.1%} of the rows have the label {labels[shares.index(max(shares))]}, so the model names a "
            "rarer label wherever that is likelier than usual; judge it by auc and recall rather than by accuracy, or "
            "set spec.task.config.balanceLabels to false",
            *warnings,
        ]
    return agreement | {"model": model, "warnings": warnings}


def _finding(labels: list[str]) -> int:
    """The last label, unless it says that there is nothing, as in ill and well."""
    return 0 if [bool(_NO_FINDING.fullmatch(it)) for it in labels] == [False, True] else len(labels) - 1


def _event(name: str, labels: list[str]) -> int:
    """Censoring taken for the event would give figures that mean nothing, so only a plain case needs no option."""
    events = [at for at, it in enumerate(labels) if _EVENT.fullmatch(it) or _NO_FINDING.fullmatch(labels[1 - at])]
    if labels == ["1", "2"]:  # As R codes them.
        events = [1]
    if len(events) != 1 or _OF_NO_EVENT.search(name):
        what = f"which of {labels[0]} and {labels[1]} in {name} is the event, and not a censored time"
        raise InputError(f"spec.task.config.positive: is required, to say {what}")
    return events[0]


def _positive(labels: list[str], otherwise: int, options: TableOptions) -> int:
    if options.positive is None:
        return otherwise
    if len(labels) != 2:
        has = f"this has {len(labels)}; merge them in spec.task.config.map"
        raise InputError(f"spec.task.config.positive: needs a target with two labels, and {has}")
    label = plain(str(options.positive))
    if isinstance(options.positive, bool) and label not in labels:  # YAML reads a bare yes or no so.
        label = "yes" if options.positive else "no"
    label = next((it for it in labels if it == options.positive), label)
    if label not in labels:
        raise InputError(f"spec.task.config.positive: {label} is neither of the labels {labels[0]} and {labels[1]}")
    return labels.index(label)
