"""A site's agent: decides whether the trainer runs at all. What may then leave is for `release` to decide.

The task's code runs in a child process, which gets its inputs as files and never sees a URL. So the agent stays small
while it idles, and a task that crashes or hangs does not take the policy and the logs down with it.
"""

import ctypes
import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from apodotiko.actions.action import Product, Reply, Request
from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko.transport.function import Execution, Function
from apodotiko.version import __version__
from apodotiko_client.agent.frozen_files import FrozenFiles
from apodotiko_client.agent.intake import LANES, function_of, lane_of
from apodotiko_client.causes import telling_loss
from apodotiko_client.job import Job
from apodotiko_client.site.audit import AuditLog, ErrorLog
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.ledger import Ledger
from apodotiko_client.site.policy import Policy, load_policy
from apodotiko_client.site.policy_file import PolicyFile
from apodotiko_client.site.release import Site, release
from apodotiko_client.site.states import States
from apodotiko_client.site.stores import AllowedTransfers, GatewayStore
from apodotiko_client.site.trainer_process import TrainerProcess

_log = logging.getLogger(__name__)
_M_MMAP_THRESHOLD = -3


class Agent:
    def __init__(self, site: Site, files: SiteFolder, gateway: GatewayStore | None) -> None:
        self.policy, self.audit = site.policy, site.audit
        self._site, self._work, self._gateway, self._states = site, files.work, gateway, States(files.states)
        self._frozen = FrozenFiles(files.frozen)
        self._trainers = {lane: TrainerProcess(self.policy.threads, self.policy.idle_seconds) for lane in LANES}

    @property
    def device(self) -> str:
        """Empty until a trainer has run."""
        return next((it.device for it in self._trainers.values() if it.device), "")

    def is_open(self) -> bool:
        return self.policy.is_open(datetime.now(UTC))

    def function(self) -> Function:
        return function_of(self.run, record=self.audit.record_interaction)

    def run(self, call: Execution) -> Reply:
        trainer, stores = self._trainers[lane_of(call.request)], AllowedTransfers(self.policy, self._gateway, call)
        trainer.was_cold = False
        try:
            place = tempfile.TemporaryDirectory(dir=self._work, ignore_cleanup_errors=True)
        except OSError as error:
            _log.error("%s: %s", self._work, error)
            return Reply(refusal="declined", message="the site cannot write to its folder")
        with place as name:
            work = partial(self._train, call, trainer, stores, Path(name))
            return release(self._site, call, stores, trainer, work, Path(name))

    def close(self) -> None:
        for trainer in self._trainers.values():
            trainer.close()

    def _train(self, call: Execution, trainer: TrainerProcess, stores: AllowedTransfers, scratch: Path) -> Product[Any]:
        request: Request = call.request
        policy = self.policy
        self._check_hours_and_budgets(request)
        request = request.model_copy(update={"action": request.action.bounded(request, policy.rules_for(request.task))})
        job = Job.of(request, policy.data_of(request.task), name_picks_folder=policy.is_implied)
        earlier = self._states.earlier(job)
        inputs = [name for name in job.inputs if name != "state"] + (["state"] if earlier else [])

        def fetch(name: str, most_bytes: int) -> AbstractContextManager[Path]:
            if name == "state" and earlier:
                return nullcontext(earlier)
            transfer, url = stores.source(name)
            if FrozenFiles.keeps(request, name):
                return self._frozen.fetched(request, partial(transfer.save, url))
            return telling_loss(name, transfer.fetched(url, most_bytes))

        product = trainer.run(job.model_copy(update={"inputs": inputs}), fetch, call.cancelled, scratch)
        if product.state:
            self._states.keep(job, product.state)
        return product

    def _check_hours_and_budgets(self, request: Request) -> None:
        policy = self.policy
        if not self.is_open():
            raise DeclinedError("hours", f"this site works only at these times: {', '.join(policy.hours or [])}")
        if self._site.errors.telling_failures() >= policy.most_errors_per_day:
            raise DeclinedError("mostErrorsPerDay", f"{policy.most_errors_per_day} invocations have failed in a day")
        if request.action.contribution and (noise := request.client_noise):
            self._site.ledger.spending.require_room(policy.privacy, noise.noise_multiplier)


def _return_large_blocks_when_freed() -> None:
    """Left to adapt its threshold, glibc would keep an update's worth of memory for as long as the agent idles."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**19)


@contextmanager
def open_agent(folder: Path, gateway: GatewayStore | None = None, policy: Policy | None = None) -> Iterator[Agent]:
    """By default the policy is the folder's own."""
    files = SiteFolder(folder.absolute())
    policy_file, policy = PolicyFile(files.policy), policy or load_policy(files.policy)
    if not policy.is_implied and (absent := [it for it in policy.tasks if not policy.data_of(it.name).is_dir()]):
        raise InputError(f"the policy's dataDir: {policy.data_of(absent[0].name)} is not a folder")
    files.create()
    _return_large_blocks_when_freed()
    with files.locked(), ExitStack() as stack:
        ledger = stack.enter_context(closing(Ledger(files, policy.privacy)))
        audit = stack.enter_context(closing(AuditLog(files.audit)))
        shutil.rmtree(files.work, ignore_errors=True)  # A crash may have left an exact update there.
        files.make_private()
        audit.append({"event": "started", "who": "", "release": __version__, "policy": policy.manifest()})
        _log.info("the audit log's newest hash is %s", audit.newest_hash)
        site = Site(policy, policy_file, ledger, audit, ErrorLog(files.errors), files.path)
        yield stack.enter_context(closing(Agent(site, files, gateway)))
