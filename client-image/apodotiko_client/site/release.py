"""The only way out of a site.

`release` makes every byte that derives from the data and leaves: the objects that are uploaded, and the reply. Both
come from the action's release rule, which builds them afresh from the parts that are allowed, and never by striking
parts from what the trainer gave. So a field that is added to a result stays at the site until that rule names it.

It trusts the site's policy and the code that the site has installed. It trusts nothing in the request, the model or an
error's text.
"""

import hashlib
import logging
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from apodotiko import limits
from apodotiko.actions.action import Links, Product, Reply, Request
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import ApodotikoError, presentable
from apodotiko.gateway.membership import site_key
from apodotiko.transport.function import Execution
from apodotiko_client.agent.encoding import noised_product, objects_of
from apodotiko_client.causes import PHRASES, FailureError, cause_of, refusal_for
from apodotiko_client.site.audit import AuditLog, ErrorLog
from apodotiko_client.site.ledger import Ledger, Outgoing
from apodotiko_client.site.policy import Policy
from apodotiko_client.site.policy_file import PolicyFile
from apodotiko_client.site.stores import AllowedTransfers
from apodotiko_client.site.trainer_process import TrainerProcess

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Site:
    policy: Policy
    policy_file: PolicyFile
    ledger: Ledger
    audit: AuditLog
    errors: ErrorLog
    folder: Path


def release(
    site: Site,
    call: Execution,
    stores: AllowedTransfers,
    trainer: TrainerProcess,
    work: Callable[[], Product[Any]],
    scratch: Path,
) -> Reply:
    """Checks the request, has `work` run it, uploads what may leave, and gives the reply. All is logged beforehand."""
    request: Request = call.request
    try:
        site.audit.record_request(call)
        site.policy_file.require_unchanged()
        site.policy.check(request)
        stores.check()
        if request.action.contribution and (kept := site.ledger.kept(call.id)):
            outgoing, request = kept  # It is charged by the noise that it has, and not by what is claimed now.
            site.policy.check(request)
        else:
            outgoing = _packed(site, call, _allowed(site, call, work), scratch)
        if call.cancelled.is_set():
            raise FailureError("cancelled")
        site.policy_file.require_unchanged()  # The work may have taken hours.
        charge = site.ledger.charge(call.id, request) if request.action.contribution in outgoing.files else None
        for name, path in outgoing.files.items():
            what = {"to": stores.destination(name), "ledgerHash": charge} | _fingerprint(path)
            site.audit.record("sent", call.caller, durable=True, id=call.id, **what)
            stores.upload(name, path)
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
        site.audit.record_reply(call, reply)
    except OSError:
        return Reply(refusal="declined", message="the site cannot write its audit log")
    return reply


def _allowed(site: Site, call: Execution, work: Callable[[], Product[Any]]) -> Product[Any]:
    """The parts of a trainer's product that the policy lets leave."""

    def warn(warning: str) -> None:
        site.errors.keep(call.id, f"warning: {warning}")

    request: Request = call.request
    rules = site.policy.rules_for(request.task, warn)
    if answer := request.action.withheld(rules):
        return answer
    exact = work()
    for warning in exact.warnings[: limits.WARNINGS]:
        warn(warning)
    return request.action.release(exact, request, rules)


def _packed(site: Site, call: Execution, allowed: Product[Any], scratch: Path) -> Outgoing:
    """As files, so that what is hashed is what is sent. `objects_of` clips an update and adds its noise and mask."""
    request: Request = call.request
    allowed = noised_product(allowed, allowed, request) if request.charge and allowed.result else allowed
    reply, objects = Reply.of(allowed), objects_of(allowed, request, call.id, partial(site_key, site.folder))
    if request.client_noise and (write := objects.get(request.action.contribution or "")):
        return site.ledger.keep(call.id, request.model_copy(update={"links": Links()}), reply, write)
    files = {name: scratch / f"{name}.leaving" for name in objects}
    for name, path in files.items():
        with path.open("wb") as file:
            objects[name](file)
    return Outgoing(reply, files)


def _fingerprint(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
