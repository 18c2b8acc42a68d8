"""The only way out of a site. Whatever derives from the data leaves on one of two grounds.

**The budget** holds against any coordinator. The job is first rehearsed without data, and a failure there is told. Then
the ledger is charged. From then on the answer has one shape whatever happens: a job that fails leaves as noise alone.

**An approval** lets one study's exact results leave. The action's rule builds them afresh from the parts that it names,
so a field that is added to a result stays at the site. Masked work is rehearsed too, and fails under its mask.

This trusts the site's policy and the code that the site has installed. It trusts nothing in the request, the model or
an error's text.
"""

import logging
import traceback
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from apodotiko import limits
from apodotiko.actions.action import Product, Reply, Request
from apodotiko.actions.site_rules import DeclinedError, SiteRules
from apodotiko.errors import ApodotikoError, presentable
from apodotiko.gateway.membership import site_key
from apodotiko.secure.masks import Member
from apodotiko.transport.function import Execution
from apodotiko_client.agent.encoding import noised_product, objects_of
from apodotiko_client.agent.masking import failed_product, is_masked, masked_product, member_of
from apodotiko_client.causes import PHRASES, FailureError, cause_of, refusal_for
from apodotiko_client.site.approvals import Approvals, AwaitsApprovalError
from apodotiko_client.site.audit import AuditLog, ErrorLog
from apodotiko_client.site.ledger import Ledger, Outgoing
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.policy_file import PolicyFile
from apodotiko_client.site.proposal import Proposal
from apodotiko_client.site.readiness import fault_in_data
from apodotiko_client.site.stores import AllowedTransfers
from apodotiko_client.site.surveys import SurveyMemory
from apodotiko_client.site.work import Work

_log = logging.getLogger(__name__)
_COUNTED_CAUSES = ("task", "input", "crashed")


@dataclass(frozen=True)
class Site:
    policy: Policy
    policy_file: PolicyFile
    ledger: Ledger
    approvals: Approvals
    audit: AuditLog
    errors: ErrorLog
    surveys: SurveyMemory
    folder: Path


class Release:
    """Of one invocation. All that leaves is logged beforehand."""

    def __init__(self, site: Site, call: Execution, stores: AllowedTransfers, work: Work) -> None:
        self._site, self._call, self._stores, self._work = site, call, stores, work
        self._request: Request = call.request
        self._proposal: Proposal | None = None
        """None if it needs no approval."""
        self._study: str | None = None
        self._is_recorded = False

    def answer(self) -> Reply:
        site, call = self._site, self._call
        try:
            reply = self._sent(self._outgoing())
        except AwaitsApprovalError as error:
            reply = Reply(refusal="declined", message=str(error))
            if not site.audit.begins_to_wait(call.id, self._study) and not self._is_recorded:
                return reply
            _log.warning("the study %s awaits approval; see `apodotiko site requests`", self._study)
        except DeclinedError as error:
            _log.warning("invocation %s is declined: %s", call.id, presentable(str(error)))
            reply = self._declined(str(error))
        except Exception as error:
            cause = cause_of(error, otherwise="agent")
            id = site.errors.keep(call.id, _detail_of(error), "has failed")
            if self._proposal and not self._request.charge and cause in _COUNTED_CAUSES:
                site.errors.count_failure()
            message = f"{PHRASES[cause]}; the site's log has this as error {id}"
            is_paid_for = cause == "store" and site.ledger.has_charged(call.id)  # As in `_declined`.
            reply = Reply(refusal="error" if is_paid_for else refusal_for(cause), message=message)
        reply = reply.model_copy(update={"cold": self._work.was_cold, "device": self._work.device})
        try:
            self._record_request()
            site.audit.record_reply(call, reply, site.ledger.newest_hash if reply.result else None)
        except OSError:
            return self._declined("the site cannot write its audit log")
        return reply

    def _outgoing(self) -> Outgoing:
        site, request = self._site, self._request
        site.policy_file.require_unchanged()
        site.policy.check(request)
        self._stores.check()
        if request.noise and site.policy.privacy.needs_approval:
            self._proposal = Proposal.of(request, site.policy)
            self._require_allowed()
        if kept := site.ledger.kept(self._call.id):
            return self._again(*kept)
        return self._on_the_budget() if request.charge else self._by_approval()

    def _again(self, outgoing: Outgoing, made_for: Request) -> Outgoing:
        self._start()
        self._site.policy.check(made_for)
        if made_for.action.name != self._request.action.name:
            raise DeclinedError("privacy", f"this invocation was answered before, as a {made_for.action.name}")
        return outgoing

    def _on_the_budget(self) -> Outgoing:
        site, id, request = self._site, self._call.id, self._request
        self._start()
        self._require_open()
        site.ledger.require_room(id, request)
        self._require_columns()
        blank = self._work.rehearse()
        self._require_allowed()
        site.ledger.charge(id, request, self._work.digest())
        noisy = self._noisy(blank)
        leaving = masked_product(noisy, request, self._member()) if is_masked(request) else noisy
        return site.ledger.keep(id, request, Reply.of(leaving), objects_of(leaving, request))

    def _noisy(self, blank: Product[Any]) -> Product[Any]:
        """Only the caller's own cancelling, or the agent's end, gets out of here."""
        exact = None
        try:
            exact = self._work.rehearsed()
            for warning in exact.warnings[: limits.WARNINGS] if exact.result else ["it has no samples"]:
                self._warn(warning)
            noisy = noised_product(exact, blank, self._request)
        except Exception as error:
            if cause_of(error) == "cancelled":
                raise
            self._site.errors.keep(self._call.id, _detail_of(error), "has failed, and leaves as noise alone")
            noisy = noised_product(None, blank, self._request)
        self._work.hand_on_state(exact)
        return noisy

    def _by_approval(self) -> Outgoing:
        site, request = self._site, self._request
        try:
            self._proposal = Proposal.of(request, site.policy)
            self._require_allowed()
        except (AwaitsApprovalError, DeclinedError):
            if (answer := request.action.without_approval(request)) is None:
                raise
            self._proposal = self._study = None
            self._start()
            return Outgoing(Reply.of(answer))
        self._start()
        self._require_open()
        if site.errors.failures_today() >= (most := site.policy.most_errors_per_day):
            raise DeclinedError("mostErrorsPerDay", f"{most} invocations have failed in a day")
        rules = site.policy.rules_for(request.task, request.config.keys(), self._warn)
        allowed = self._masked(rules) if is_masked(request) else self._allowed(self._work.exact(), rules)
        files = {}
        for name, write in objects_of(allowed, request).items():  # As files, so that what is hashed is what is sent.
            files[name] = self._work.scratch / f"{name}.leaving"
            with files[name].open("wb") as file:
                write(file)
        self._require_allowed()
        site.ledger.note_exact(request)
        return Outgoing(Reply.of(allowed), files)

    def _allowed(self, exact: Product[Any], rules: SiteRules) -> Product[Any]:
        for warning in exact.warnings[: limits.WARNINGS]:
            self._warn(warning)
        rules = replace(rules, samples_of_enough=exact.least_samples)
        return self._request.action.release(self._site.surveys.steadied(exact), self._request, rules)

    def _masked(self, rules: SiteRules) -> Product[Any]:
        """Having too few samples is a failure too, or a decline would tell that the work had not failed."""
        blank, exact = self._work.rehearse(), None
        request, member = self._request, self._member()
        try:
            exact = self._work.rehearsed()
            leaving = masked_product(self._allowed(exact, rules), request, member, like=blank)
        except Exception as error:
            if cause_of(error) == "cancelled":
                raise
            self._site.errors.keep(self._call.id, _detail_of(error), "has failed, and spoils its group's sum")
            leaving = failed_product(blank, request, member)
        self._work.hand_on_state(exact)
        return leaving

    def _sent(self, outgoing: Outgoing) -> Reply:
        site, call = self._site, self._call
        for name, path in outgoing.files.items():
            self._require_allowed()
            is_update = name == self._request.action.contribution
            site.audit.record_object(call, self._stores.destination(name), path, is_update, site.ledger.newest_hash)
            self._stores.upload(name, path, before_each_try=self._require_allowed)
        self._require_allowed()
        return outgoing.reply

    def _require_allowed(self) -> None:
        """Again and again, since the work, or the wait for a store, may take hours."""
        site, proposal = self._site, self._proposal
        if self._call.cancelled.is_set():
            raise FailureError("cancelled")
        site.policy_file.require_unchanged()
        if proposal:
            approval = site.approvals.covering(proposal)
            self._study = approval or proposal.id
            if not approval:
                site.approvals.file(proposal, self._call.caller)
                raise AwaitsApprovalError(proposal.id)

    def _require_open(self) -> None:
        if not (policy := self._site.policy).is_open(datetime.now(UTC)):
            raise DeclinedError("hours", f"this site works only at these times: {', '.join(policy.hours or [])}")

    def _require_columns(self) -> None:
        task = self._request.task
        if (fault := fault_in_data(self._site.policy, task)) and fault.is_of_a_header:
            _log.error("%s", fault.text)
            reason = "a table lacks a listed column; `apodotiko site check` names it to the administrator"
            raise DeclinedError(f"tasks[{task}].columns", reason)

    def _declined(self, why: str) -> Reply:
        """A coordinator takes a decline to cost nothing, and would plan on budget that is spent."""
        is_charged = self._site.ledger.has_charged(self._call.id)
        return Reply(refusal="error" if is_charged else "declined", message=presentable(why))

    def _start(self) -> None:
        self._site.audit.ends_waiting(self._call.id)
        self._record_request()

    def _record_request(self) -> None:
        if not self._is_recorded:
            self._site.audit.record_request(self._call, self._study)
            self._is_recorded = True

    def _member(self) -> Member:
        return member_of(self._request, self._call.id, self._work.start.hashes, site_key(self._site.folder))

    def _warn(self, warning: str) -> None:
        self._site.errors.keep(self._call.id, f"warning: {warning}", "has a warning")


def _detail_of(error: Exception) -> str:
    return str(error) if isinstance(error, ApodotikoError) else "".join(traceback.format_exception(error))
