"""A site's agent: opens the site's folder, and hands each request to a `Release`, which decides what may leave.

The task's code runs in a child process, which gets its inputs as files and never sees a URL. So the agent stays small
while it idles, and a task that crashes or hangs does not take the policy and the logs down with it.
"""

import ctypes
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from apodotiko.actions.action import Reply
from apodotiko.errors import InputError
from apodotiko.transport.function import Execution, Function
from apodotiko.version import __version__
from apodotiko_client.agent.frozen_files import FrozenFiles
from apodotiko_client.agent.intake import LANES, function_of, lane_of
from apodotiko_client.site.accounting import Budget
from apodotiko_client.site.approvals import Approvals
from apodotiko_client.site.audit import AuditLog, ErrorLog, verified
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.ledger import Ledger
from apodotiko_client.site.policy import load_policy
from apodotiko_client.site.policy_file import PolicyFile
from apodotiko_client.site.readiness import fault_in_data
from apodotiko_client.site.release import Release, Site
from apodotiko_client.site.states import States
from apodotiko_client.site.stores import AllowedTransfers, GatewayStore
from apodotiko_client.site.surveys import SurveyMemory
from apodotiko_client.site.trainer_process import TrainerProcess
from apodotiko_client.site.work import Work, Workshop

_log = logging.getLogger(__name__)
_M_MMAP_THRESHOLD = -3


class Agent:
    def __init__(self, site: Site, files: SiteFolder, gateway: GatewayStore | None) -> None:
        self.policy, self.audit, self.approvals = site.policy, site.audit, site.approvals
        self._site, self._work, self._gateway = site, files.work, gateway
        trainer = partial(TrainerProcess, self.policy.threads, self.policy.idle_seconds, site.errors.keep_output)
        trainers, frozen = {lane: trainer() for lane in LANES}, FrozenFiles(files.frozen)
        self._workshop = Workshop(self.policy, States(files.states), frozen, trainers, rehearser=trainer())

    def is_open(self) -> bool:
        return self.policy.is_open(datetime.now(UTC))

    def function(self) -> Function:
        return function_of(self.run, record=self.audit.record_interaction)

    def run(self, call: Execution) -> Reply:
        stores = AllowedTransfers(self.policy, self._gateway, call)
        try:
            place = tempfile.TemporaryDirectory(dir=self._work, ignore_cleanup_errors=True)
        except OSError as error:
            _log.error("%s: %s", self._work, error)
            return Reply(refusal="declined", message="the site cannot write to its folder")
        with place as name:
            work = Work(self._workshop, call, lane_of(call.request), stores, Path(name))
            return Release(self._site, call, stores, work).answer()

    def close(self) -> None:
        for trainer in (*self._workshop.trainers.values(), self._workshop.rehearser):
            trainer.close()


def _return_large_blocks_when_freed() -> None:
    """Left to adapt its threshold, glibc would keep an update's worth of memory for as long as the agent idles."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**19)


@contextmanager
def open_agent(folder: Path, gateway: GatewayStore | None = None) -> Iterator[Agent]:
    files = SiteFolder(folder.absolute())
    policy = load_policy(files.policy)
    policy_file = PolicyFile(files.policy, policy)
    if absent := [it for it in policy.tasks if not policy.data_of(it.name).is_dir()]:
        raise InputError(f"the policy's dataDir: {policy.data_of(absent[0].name)} is not a folder")
    for fault in filter(None, (fault_in_data(policy, it.name) for it in policy.tasks)):
        raise InputError(fault.text)
    files.create()
    _return_large_blocks_when_freed()
    with files.locked(), ExitStack() as stack:
        ledger = stack.enter_context(closing(Ledger(files, Budget(policy.privacy.total_epsilon, policy.privacy.delta))))
        audit = stack.enter_context(closing(AuditLog(files.audit)))
        verified(files)  # An older copy of the ledger would refund what was spent.
        shutil.rmtree(files.work, ignore_errors=True)  # A crash may have left an exact update there.
        files.make_private()
        audit.append({"event": "started", "who": "", "release": __version__, "policy": policy.manifest()})
        _log.info("the audit log's newest hash is %s", audit.newest_hash)
        errors, surveys = ErrorLog(files.errors), SurveyMemory(files.surveys, policy.least_count)
        site = Site(policy, policy_file, ledger, Approvals(files), audit, errors, surveys, files.path)
        yield stack.enter_context(closing(Agent(site, files, gateway)))
