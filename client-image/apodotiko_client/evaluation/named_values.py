"""What a task reports, as numbers by name. A value for each class gives `name.0`, `name.1` and so on."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from apodotiko import limits
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.errors import InputError
from apodotiko_client.training.figures import as_number

_LONGEST_NAME = 63
_KNOWN_NO_MEANS = re.compile(
    r"(?<![a-z])((roc|pr)?auc|auroc|aupr|auprc|aucpr|f1|f(1|2|beta)?_?(score|measure)|precision|recall|sensitivity"
    r"|specificity|[pn]pv|[tf][pn]r?|(posi|nega)tives|correct|confusion|balanced|macro|mcc|kappa|m?ap|r2|r_?squared"
    r"|rmse|rmsle|pearson|spearman|corr|correlation|c[-_]?index|concordance|m?iou|jaccard|dice|ece|fid|[wc]er"
    r"|median|std|max|min|perplexity|ppl|bleu)(?![a-z]|@|_at_|_?loss)",
    re.IGNORECASE,
)
_HUMP = re.compile("(?<=[a-z])(?=[A-Z])")


def named_values(given: Mapping[str, Any]) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in given.items():
        values |= islice(_entries(name, value), limits.METRICS + 1)
        require_room(values, name)
    return values


def require_room(names: Collection[str], culprit: str = "") -> None:
    if len(names) > limits.METRICS:
        cure = f"; {culprit} passes that, so report its mean or only some of its values" if culprit else ""
        raise InputError(f"a task reports at most {limits.METRICS} metrics{cure}")
    for name in names:
        if not isinstance(name, str) or len(name) > _LONGEST_NAME:
            raise InputError(
                f"a metric's name is a text of at most {_LONGEST_NAME} characters, and {name!r:.80} is not"
            )


def finite_part(values: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in values.items() if math.isfinite(value)}


def known_no_means(names: Iterable[str]) -> list[str]:
    """For metrics that cannot be tried out: those whose names say that they are no means."""
    return [name for name in names if _KNOWN_NO_MEANS.search(f"{name} {_HUMP.sub('_', name)}")]


def own_loop_result(samples: int, given: Mapping[str, Any]) -> EvaluateResult:
    values = named_values(given)
    metrics = finite_part(values)
    not_finite = [name for name in values if name not in metrics]
    return EvaluateResult(samples=samples, metrics=metrics, not_finite=not_finite, no_means=known_no_means(values))


def _entries(name: str, value: Any) -> Iterator[tuple[str, float]]:
    is_array = getattr(value, "ndim", 0) and math.prod(value.shape) > 1
    if isinstance(value, Mapping):
        items: Iterable[tuple[Any, Any]] = value.items()
    elif is_array or (isinstance(value, list | tuple) and len(value) > 1):
        items = enumerate(value)
    else:
        yield name, as_number(name, value)
        return
    for key, item in items:
        yield from _entries(f"{name}.{key}", item)
