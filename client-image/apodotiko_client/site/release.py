"""The only way out of a site.

`release` makes every byte that derives from the data and leaves: the objects that are uploaded, and the reply. It works
by building them afresh from the parts that are allowed, and never by striking parts from what the trainer gave. So a
field that is added to a result stays at the site until it is added here.

It trusts the site's policy and the code that the site has installed. It trusts nothing in the request, the model or an
error's text.
"""

import hashlib
import logging
import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apodotiko.actions.messages import Links, Reply, Request
from apodotiko.engine.events import Compared, Estimate
from apodotiko.engine.state import Work
from apodotiko.errors import ApodotikoError, presentable
from apodotiko.reductions.tallies import MEANS_PREFIX
from apodotiko.secure.signing import kept_key
from apodotiko.tasks.table.histograms import coarsened
from apodotiko.transport.function import Execution
from apodotiko.transport.tensors import Arrays, Header
from apodotiko_client.agent.causes import PHRASES, FailureError, cause_of, refusal_for
from apodotiko_client.agent.encoding import client_noise, objects_of
from apodotiko_client.agent.job import Result
from apodotiko_client.agent.masking import masked
from apodotiko_client.site.audit import AuditLog, ErrorLog
from apodotiko_client.site.ledger import Ledger, Outgoing
from apodotiko_client.site.policy import DeclinedError, Policy, ReleasePolicy
from apodotiko_client.site.stores import Stores
from apodotiko_client.site.trainer_process import TrainerProcess

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Site:
    policy: Policy
    ledger: Ledger
    audit: AuditLog
    errors: ErrorLog
    signing_key: Path


def release(
    site: Site, call: Execution, stores: Stores, trainer: TrainerProcess, work: Callable[[], Result], scratch: Path
) -> Reply:
    """Checks the request, has `work` run it, uploads what may leave, and gives the reply. All is logged beforehand."""
    request: Request = call.request
    try:
        asked = request.model_dump(mode="json", exclude={"links"})
        site.audit.record("asked", call.caller, durable=False, id=call.id, **asked)
        site.policy.check(request)
        stores.check()
        if request.action == "fit" and (kept := site.ledger.kept(call.id)):
            outgoing, request = kept  # It is charged by the noise that it has, and not by what is claimed now.
            site.policy.check(request)
        else:
            outgoing = _packed(site, call, _allowed(site, call, work()), scratch)
        if call.cancelled.is_set():
            raise FailureError("cancelled")
        charge = site.ledger.charge(call.id, request) if request.action == "fit" and outgoing.files else None
        for link, path in outgoing.files.items():
            what = {"to": stores.destination(link), "ledgerHash": charge} | _fingerprint(path)
            site.audit.record("sent", call.caller, durable=True, id=call.id, **what)
            stores.upload(link, path)
        reply = outgoing.reply
    except DeclinedError as error:
        _log.warning("invocation %s is declined: %s", call.id, presentable(str(error)))
        reply = Reply(refusal="declined", message=presentable(str(error)))
    except Exception as error:
        cause = cause_of(error, otherwise="agent")
        detail = str(error) if isinstance(error, ApodotikoError) else traceback.format_exc()
        id = site.errors.keep(call.id, detail, cause)
        reply = Reply(refusal=refusal_for(cause), message=f"{PHRASES[cause]}; the site's log has this as error {id}")
    reply = reply.model_copy(update={"cold": trainer.was_cold, "device": trainer.device})
    try:
        site.audit.record("replied", call.caller, id=call.id, reply=reply.model_dump(exclude_defaults=True))
    except OSError:
        return Reply(refusal="declined", message="the site cannot write its audit log")
    return reply


def _allowed(site: Site, call: Execution, exact: Result) -> Result:
    """The parts of a trainer's result that the policy lets leave."""
    request: Request = call.request
    rules, told = site.policy.release, exact.reply
    samples = told.samples if rules.counts else rules.stated_samples
    too_few = f"it has fewer than {rules.least_count} samples for this"
    for warning in (*told.warnings, *(exact.survey or {}).get("warnings", [])):
        site.errors.keep(call.id, f"warning: {warning}")
    match request.action:
        case "fit" if told.refusal:
            return Result(Reply(refusal="empty", message="it has no training samples"))
        case "fit":
            is_enough = min(told.samples, told.trained_samples) >= rules.least_count
            # Noise without a budget hides nothing, since the caller can make it faint or average it away.
            if not is_enough and not site.policy.privacy.least_noise:
                raise DeclinedError("release.leastCount", too_few)
            stated = Work(request.max_samples).samples_of(request.local.epochs * samples)
            rounded_seconds = 2.0 ** math.ceil(math.log2(max(1.0, told.duration_seconds)))
            reply = Reply(
                samples=samples,
                trained_samples=told.trained_samples if rules.counts else stated,
                duration_seconds=told.duration_seconds if rules.durations else rounded_seconds,
                metrics=told.metrics if rules.metrics and is_enough else {},
            )
            return Result(reply, exact.arrays)
        # A refusal would make a training wait for its evaluation, so these two answer that there is no test set.
        case "evaluate" if not rules.metrics:
            return Result(Reply(message="policy.release.metrics: this site does not evaluate"))
        case "evaluate" if told.samples < rules.least_count:
            return Result(Reply(message=f"policy.release.leastCount: {too_few}"))
        case "evaluate":
            return _evaluation(site.policy, exact, samples)
        case "compare":  # `Policy.check` lets it pass only where metrics and exact updates may leave.
            if min(told.samples, told.trained_samples) < rules.least_count:
                raise DeclinedError("release.leastCount", too_few)
            return Result(_comparison(site.policy, told))
        case "describe":
            return Result(Reply(samples=samples))
        case "survey":
            assert exact.survey is not None
            return Result(survey=_survey(site.policy, request.task, exact.survey_kind, exact.survey))
        case "initialize" | "publish":  # `Policy.check` lets them pass only where there is no policy and no noise.
            facts = {"has_frozen", "has_central_test", "needs_survey", "keeps_client_state", "parameters"}
            facts |= {"compares_alone", "sizes", "needs_parts", "random_layers"}
            return Result(Reply(**told.model_dump(include=facts)), exact.arrays)


def _evaluation(policy: Policy, exact: Result, samples: int) -> Result:
    rules, told = policy.release, exact.reply
    counted = {name: round(told.samples * told.counts_per_sample.get(name, 1), 6) for name in told.metrics}
    # Without a policy every metric may leave, even one whose counts are weights below 1.
    least = 0 if policy.is_implied else rules.least_count
    metrics = {name: value for name, value in told.metrics.items() if counted[name] >= least}
    counts = {name: count for name, count in told.counts_per_sample.items() if name in metrics}
    reply = Reply(samples=samples, metrics=metrics, counts_per_sample=counts)
    if not told.has_tallies:
        return Result(reply)
    if rules.tallies:
        tallies, withheld = exact.arrays["out"], {MEANS_PREFIX + name for name in told.metrics.keys() - metrics.keys()}
        header = Header([slot for slot in tallies.header.slots if slot.name not in withheld], {})
        reply = reply.model_copy(update={"has_tallies": True, "tallied": told.tallied})
        return Result(reply, {"out": Arrays(header, tallies.values)})
    warning = f"policy.release.tallies: a site keeps its counts, so its own {', '.join(told.tallied)} enter a mean"
    return Result(reply.model_copy(update={"warnings": [warning]}))


def _comparison(policy: Policy, told: Reply) -> Reply:
    rules = policy.release
    least = 0 if policy.is_implied else rules.least_count
    counted = {name: round(told.samples * told.counts_per_sample.get(name, 1), 6) for name in told.compared}
    compared = {name: it for name, it in told.compared.items() if counted[name] >= least}
    counts = {"samples": told.samples, "trained_samples": told.trained_samples}
    if not rules.counts:  # An interval's width would give the count away.
        counts = dict.fromkeys(counts, rules.stated_samples)
        compared = {
            name: Compared(*(Estimate(each.value) for each in (it.federated, it.alone, it.difference)))
            for name, it in compared.items()
        }
    return Reply(compared=compared, alone_rounds=told.alone_rounds, hides_counts=not rules.counts).model_copy(
        update=counts
    )


def _packed(site: Site, call: Execution, allowed: Result, scratch: Path) -> Outgoing:
    """As files, so that what is hashed is what is sent. `masked` or `objects_of` clips an update and adds noise."""
    request: Request = call.request
    if request.masking and request.action == "fit" and allowed.arrays:
        allowed = masked(allowed, request, call.id, kept_key(site.signing_key))
    objects = objects_of(allowed, request)
    if request.action == "fit" and objects and client_noise(request):
        return site.ledger.keep(call.id, request.model_copy(update={"links": Links()}), allowed.reply, objects["out"])
    files = {link: scratch / f"{link}.leaving" for link in objects}
    for link, path in files.items():
        with path.open("wb") as file:
            objects[link](file)
    return Outgoing(allowed.reply, files)


def _survey(policy: Policy, task: str, kind: str, survey: dict[str, Any]) -> dict[str, Any]:
    least = policy.release.least_count
    if kind == "images":
        return {"labels": [label for label in survey["labels"] if survey["counts"][label] >= least]}
    if kind != "table":  # Only its author knows what it holds.
        return survey | ({"warnings": []} if "warnings" in survey else {})
    # The header is found by the target's name, so a caller that chooses the target could make any row the header.
    if survey["header_doubts"] and not policy.task(task).fixes("target"):
        cure = "if it is the header, list the target under the task's options in the policy"
        raise FailureError("input", f"{survey['header_doubts'][0]}; {cure}")
    return {"columns": {name: _column(it, policy.release) for name, it in survey["columns"].items()}, "warnings": []}


def _column(summary: dict[str, Any], rules: ReleasePolicy) -> dict[str, Any]:
    least = rules.least_count
    column = {"file": "its table", "kind": summary["kind"], "missing": summary["missing"]}
    if "values" in summary:
        column["values"] = {value: count for value, count in sorted(summary["values"].items()) if count >= least}
    if summary.get("count", 0) >= least:
        column |= {name: summary[name] for name in ("count", "mean", "variance", "is_measured") if name in summary}
        # Beside a target's values, a bin would tell how many rows have those that are too rare to be named.
        if rules.histograms and "histogram" in summary and not summary.get("values"):
            bins = coarsened(summary["histogram"], least)
            column["histogram"] = {"edges": bins["edges"], "counts": bins["counts"]}
    return column


def _fingerprint(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
