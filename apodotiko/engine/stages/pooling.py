"""Makes one model's figures from its clients' answers.

A figure is the value on all their samples together, or there is none and the clients' own values stand in its place.
"""

import math
from collections.abc import Collection, Iterable

from apodotiko import limits
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.engine.state.evaluating import ClientFigures, Evaluation, Spread

# Of how many clients an evaluation keeps the own figures. Every commit writes them.
_FEWEST_SHOWN, _MOST_SHOWN, _MOST_SHOWN_FIGURES = 8, 64, 2048
_FAILURE_CHARACTERS = 200
_NO_MEAN = "only tallies could pool that: see a Task's metric_objects()"
_WITHHELD = "a site has too few held-out persons with one of the labels; spec.secureAggregation would pool them"
_NOT_FINITE = "some clients' values are not finite"
_NOT_MERGED = "the clients' tallies gave no value"


def add_answer(evaluation: Evaluation, client: str | None, result: EvaluateResult, watched: str) -> None:
    samples = result.samples
    counted = {name: (it, samples * result.counts_per_sample.get(name, 1)) for name, it in result.metrics.items()}
    not_finite = [*result.not_finite]
    for name, (value, count) in counted.items():
        if not _add_value(evaluation, name, value, count):
            not_finite.append(name)
    evaluation.samples += samples
    tallied = result.tallied if result.has_tallies else []
    evaluation.tallied = list(dict.fromkeys([*evaluation.tallied, *tallied]))[: limits.METRICS]
    own_only = set(tallied)
    keep_apart(evaluation, (it for it in result.no_means if it not in (*counted, *not_finite, *own_only)), _WITHHELD)
    keep_apart(evaluation, (it for it in result.no_means if it not in own_only), _NO_MEAN)
    keep_apart(evaluation, (it for it in not_finite if it not in own_only), _NOT_FINITE)
    if client:
        is_usable = watched in counted and watched not in not_finite
        evaluation.clients[client] = {watched: counted[watched]} if is_usable else {}
        _keep(evaluation, client, ClientFigures(samples, result.metrics, result.not_finite))


def add_absence(evaluation: Evaluation, client: str, why: str) -> None:
    evaluation.absent.append(client)
    _keep(evaluation, client, ClientFigures(failure=why[:_FAILURE_CHARACTERS]))


def keep_apart(evaluation: Evaluation, names: Iterable[str], why: str) -> None:
    for name in names:
        if len(evaluation.unpooled) < limits.METRICS:
            evaluation.unpooled.setdefault(name, why)


def figures(evaluation: Evaluation, no_means: Collection[str]) -> tuple[dict[str, float], dict[str, Spread]]:
    """The pooled ones, and the others. `evaluation.unpooled` then has the cause of each of these."""
    is_alone = len(evaluation.clients) <= 1 and not evaluation.failures
    unmerged = [name for name in (*evaluation.tallied, *no_means) if name not in evaluation.merged]
    keep_apart(evaluation, (name for name in unmerged if name in no_means), _NO_MEAN)
    keep_apart(evaluation, unmerged, _NOT_MERGED)
    means = {name: total / count for name, (total, count) in evaluation.sums.items()}
    apart = () if is_alone else evaluation.unpooled
    pooled = {name: it for name, it in (means | evaluation.merged).items() if name not in apart}
    spreads = {name: Spread(*evaluation.ranges.get(name, (it, it)), it) for name, it in means.items() if name in apart}
    return pooled, spreads


def mean_of(counted: list[tuple[float, float]]) -> float:
    """Of values with their counts."""
    return sum(value * count for value, count in counted) / sum(count for _, count in counted)


def _add_value(evaluation: Evaluation, name: str, value: float, count: float) -> bool:
    total, earlier = evaluation.sums.get(name, (0.0, 0))
    total += value * count
    if not math.isfinite(total + count) or (name not in evaluation.ranges and len(evaluation.ranges) >= limits.METRICS):
        return False
    evaluation.sums[name] = total, earlier + count
    lowest, highest = evaluation.ranges.get(name, (value, value))
    evaluation.ranges[name] = min(lowest, value), max(highest, value)
    return True


def _keep(evaluation: Evaluation, client: str, own: ClientFigures) -> None:
    """The first to answer show what is usual. The last quarter of the places goes to those that did worst."""
    kept = evaluation.by_client
    kept[client] = own
    most = max(_FEWEST_SHOWN, min(_MOST_SHOWN, _MOST_SHOWN_FIGURES // max(1, len(evaluation.ranges))))
    while len(kept) > most:
        del kept[min(list(kept)[most * 3 // 4 :], key=lambda name: _badness(kept[name]))]


def _badness(own: ClientFigures) -> float:
    return math.inf if "loss" in own.not_finite else own.metrics.get("loss", -math.inf)
