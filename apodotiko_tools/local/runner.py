"""`apodotiko run`: the real driver, with worker processes for clients and a thread for the fold."""

import asyncio
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from apodotiko.actions.action import ACTIONS, Reply, Request
from apodotiko.actions.fit import Fit
from apodotiko.algorithms.plan import FoldOutcome, FoldPlan
from apodotiko.driver.loop import Activity, Driver, stored_outcome
from apodotiko.engine.records import InvocationRecord, Record
from apodotiko.engine.state import Fold, Invocation
from apodotiko.errors import InputError, counted
from apodotiko.resources.fleet import members
from apodotiko.resources.loader import Plan
from apodotiko.resources.secure import SecureAggregation
from apodotiko.secure.helper.own import NOTICE
from apodotiko.secure.helper_calls import helper_tls
from apodotiko.secure.signing import given_secret
from apodotiko_aggregator.fold import run_fold
from apodotiko_tools.local.going_on import GoingOn
from apodotiko_tools.local.options import RunOptions, Say
from apodotiko_tools.local.progress import Progress
from apodotiko_tools.local.sites import Sites, serving_sites
from apodotiko_tools.local.tracking import tracked_workspace
from apodotiko_tools.local.workers import WorkerPool, cores, worker_pool
from apodotiko_tools.local.workspace import Workspace

# A worker with torch takes up to 0.9 GiB, and the default must fit in 4 GiB.
_MOST_DEFAULT_WORKERS = 3


class LocalBackend:
    def __init__(self, pool: WorkerPool, sites: Sites | None, workspace: Workspace, max_samples: int | None) -> None:
        self._pool, self._sites, self._journal = pool, sites, workspace.journal
        self._own_helper, self._max_samples = workspace.own_helper, max_samples

    async def invoke(
        self, invocation: Invocation, name: str, request: Callable[[], Request], activity: Activity
    ) -> Reply:
        if self._sites and invocation.client in self._sites.specs:
            return await self._sites.invoke(invocation.client, name, request, activity)
        trains = ACTIONS[invocation.action].trains
        # An exact model's rows stay in memory, and reading them takes as long as a hundred steps.
        resident = invocation.client if trains and self._journal.state.steps else None
        return await self._pool.invoke(name, trains, lambda: self._shortened(request()), activity.began, resident)

    def _shortened(self, request: Request) -> Request:
        if not self._max_samples or not isinstance(request.action, Fit):
            return request
        return request.model_copy(
            update={"action": request.action.model_copy(update={"max_samples": self._max_samples})}
        )

    async def cancel(self, invocation: Invocation, name: str) -> None:
        """The pool has stopped the work when its task was cancelled. A site has to be told."""
        if self._sites and invocation.client in self._sites.specs:
            await self._sites.cancel(invocation.client, name)

    async def fold(self, fold: Fold, plan: Callable[[], FoldPlan], activity: Activity) -> FoldOutcome:
        return await asyncio.to_thread(
            lambda: stored_outcome(self._journal, fold) or run_fold(plan(), files=True, own_helper=self._own_helper)
        )

    async def release_fold(self, id: int) -> None:
        """A thread leaves nothing behind."""


class SurveyIsOver(Exception):  # Not a failure: an observer can end a driver only by raising.
    pass


class _UntilSurveyed(Progress):
    """Ends the run. The driver calls it before the invocations of the same turn have started, and then cancels them."""

    def committed(self, records: list[Record]) -> None:
        state, closed = self._state, [it for it in records if isinstance(it, InvocationRecord)]
        may_answer = state.preparing.surveys or any(it.action == "survey" for it in state.other_invocations.values())
        if not state.model:
            super().committed([it for it in closed if it.outcome == "store"])
        if state.model or (not may_answer and any(it.action == "survey" for it in closed)):
            raise SurveyIsOver


async def run_locally(
    plan: Plan, options: RunOptions, max_samples: int | None = None, only_survey: bool = False
) -> dict[str, Any]:
    """`max_samples` cuts every fit short. `only_survey` ends the run with SurveyIsOver, before the first fit."""
    options.require_parts(plan)
    say = options.say
    if remote := [name for name, spec in plan.clients.items() if spec.url]:
        raise InputError(
            f"FLClient {remote[0]}: spec.url: a client that runs elsewhere needs the operator and its Secret"
        )
    specs = {name: spec for name, spec in plan.clients.items() if spec.site}
    if specs and not options.listen:
        cure = "use apodotiko run or describe with --listen and --gateway-dir"
        raise InputError(f"FLClient {next(iter(specs))}: spec.site: a site needs a gateway to dial; {cure}")
    if options.listen and not specs:
        raise InputError("--listen: no FLClient of this training has spec.site, so nobody would dial in")
    if specs and (secure := plan.training.spec.secure_aggregation) and not secure.helper:
        why = "the run would be its own helper, and could take the masks off each site's update"
        raise InputError(f"spec.secureAggregation.helper: is required where sites take part; without it, {why}")
    async with tracked_workspace(plan, options, "run") as workspace:
        journal, going_on = workspace.journal, GoingOn(workspace, plan, options)
        progress = (_UntilSurveyed if only_survey else Progress)(journal, options, specs)
        if not workspace.is_done:
            own = len(plan.clients) - len(specs)
            if (secure := plan.training.spec.secure_aggregation) and not only_survey:
                _require_means_to_mask(secure, has_own_clients=own > 0)
            if journal.state.model:
                say(f"resuming after round {journal.state.rounds}")
            if workspace.own_helper and not only_survey:
                say(NOTICE)
            count = options.workers or min(cores(), _MOST_DEFAULT_WORKERS, own + 1)
            async with (
                going_on.running(members(plan.clients)),
                serving_sites(specs, options.listen, options, journal) if options.listen else nullcontext() as sites,
                worker_pool(options, count, _use_gpu(plan, say)) as pool,
            ):
                away = f"{counted(len(specs), 'site')}, and " if specs else ""
                verb = "surveying" if only_survey else "training"
                processes = counted(count, "worker process", "worker processes")
                say(f"{verb} {journal.checkpoint.name}: {away}{counted(own, 'client')} on {processes}")
                driver = Driver(
                    journal, workspace.messages, LocalBackend(pool, sites, workspace, max_samples), progress
                )
                await driver.run(workspace.first_event(members(plan.clients)))
        return workspace.write_results()


def _require_means_to_mask(secure: SecureAggregation, has_own_clients: bool) -> None:
    """Each of these would otherwise show only after clients have trained."""
    if secure.helper:
        helper_tls(secure.helper.ca)
    if has_own_clients:
        given_secret(required=secure.helper is not None)


def _use_gpu(plan: Plan, say: Say) -> bool:
    asking = sum(spec.resources.gpu is not None and not spec.site for spec in plan.clients.values())
    if not asking:
        return False
    # Asked in a child, to keep torch out of this process.
    probe = [sys.executable, "-c", "import torch; raise SystemExit(not torch.cuda.is_available())"]
    if shutil.which("nvidia-smi") and subprocess.run(probe, capture_output=True, check=False).returncode == 0:
        return True
    say(f"warning: {asking} clients ask for a GPU and this machine has none; they train on the CPU")
    return False
