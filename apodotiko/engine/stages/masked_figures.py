"""Under secure aggregation, a client's evaluation shows nothing. Each merge has one group of them unmasked."""

from itertools import islice

from apodotiko import limits
from apodotiko.actions.action import Result
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.merge import Absence, MergeResult
from apodotiko.engine.bookkeeper import Bookkeeper
from apodotiko.engine.state import Invocation, State
from apodotiko.engine.state.evaluating import Evaluation

_WHY_ABSENT: dict[Absence, str] = {
    "noMean": "a mask carries only means and sums, so give it in metric_objects(), with states that are sums",
    "noSum": "a mask carries only states that are finite sums, and whose shapes are set before the first update",
    "unusable": "some client's value is not finite or has too few samples behind it, or too few clients report it",
}


def add_answer(bookkeeper: Bookkeeper, evaluation: Evaluation, invocation: Invocation, result: Result) -> None:
    if isinstance(result, MergeResult):
        _add_merge(bookkeeper, evaluation, invocation, result)
    elif isinstance(result, EvaluateResult) and result.is_masked and invocation.client:
        evaluation.masked[invocation.client] = invocation.id


def settle_group(bookkeeper: Bookkeeper, evaluation: Evaluation) -> bool:
    """Whether a merge is due. Too few answers wait for the clients that are away, or else are dropped."""
    count, least = len(evaluation.masked), bookkeeper.state.spec.least_clients
    if not 0 < count < least:
        return count > 0
    if evaluation.met_outage and count + len(evaluation.absent) >= least:
        evaluation.unasked, evaluation.absent, evaluation.by_client = evaluation.absent, [], {}
        evaluation.met_outage, evaluation.failures = False, 0
        bookkeeper.postpone("Evaluation")
    else:
        evaluation.masked = {}
        evaluation.lacks_group = f"spec.secureAggregation.minClients is {least}, and only {count} measured any samples"
    return False


def next_group(state: State, evaluation: Evaluation) -> dict[str, int]:
    """As large as it may be, but the rest must be enough for another."""
    count, least = len(evaluation.masked), state.spec.least_clients
    largest = limits.largest_group(least)
    return dict(islice(evaluation.masked.items(), count if count <= largest else min(largest, count - least)))


def _add_merge(bookkeeper: Bookkeeper, evaluation: Evaluation, invocation: Invocation, result: MergeResult) -> None:
    for client, id in next_group(bookkeeper.state, evaluation).items():
        del evaluation.masked[client]
        if id in result.left_out:
            evaluation.absent.append(client)
        else:
            evaluation.clients[client] = {}
    evaluation.lacks_group = next(iter(result.left_out.values()), evaluation.lacks_group)
    evaluation.tallies = {"earlier clients": invocation.id} if evaluation.masked else {}
    evaluation.merged, evaluation.samples, evaluation.tallied = result.metrics, result.samples, list(result.absent)
    for absence, why in _WHY_ABSENT.items():
        if names := dict.fromkeys(name.partition(".")[0] for name, it in result.absent.items() if it == absence):
            bookkeeper.warn_once("Metrics", f"absent under spec.secureAggregation: {', '.join(names)[:200]}; {why}")
