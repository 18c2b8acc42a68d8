"""Runs one fold, or the upload of a model to its tracker, as a Job.

The Job has no credentials. Its presigned URLs come in a Secret that it owns, which is signed again until the pod
starts. A restarted operator adopts the Job that it finds, and does not start a second.
"""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import suppress

from apodotiko.errors import StoreError, explain, presentable
from apodotiko.json_type import Json
from apodotiko_operator.cluster import manifests
from apodotiko_operator.cluster.manifests import DIGEST_ANNOTATION
from apodotiko_operator.cluster.pod_events import PodProblems, events_of
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.workloads import FOLD_LABEL, TRAINING_UID_LABEL, Workload
from apodotiko_operator.context import Context
from apodotiko_operator.kube import JOBS, PODS, SECRETS, Kube, KubeError, version_of
from apodotiko_operator.problems import Problem, Shortage, problem_of_error, refusal_problem
from apodotiko_operator.runtimes.interface import Call
from apodotiko_operator.waiting import await_news

_TICK_SECONDS = 0.5
_ENDING_SECONDS = 3
_RECHECK_SECONDS = 5
_USUAL_POD_SECONDS = 1.5


async def delete_jobs(kube: Kube, namespace: str, training_uid: str, but_fold: int | None = None) -> None:
    jobs = kube.items(JOBS, namespace, labelSelector=f"{TRAINING_UID_LABEL}={training_uid}")
    for metadata in [job["metadata"] async for job in jobs]:
        if but_fold is None or metadata["labels"].get(FOLD_LABEL) != str(but_fold):
            await kube.delete(JOBS, namespace, metadata["name"])


class FoldJob:
    def __init__(
        self,
        context: Context,
        workload: Workload,
        sign_plan: Callable[[], dict[str, str]],
        secret_variables: dict[str, str] = manifests.FOLD_VARIABLES,
    ) -> None:
        """`sign_plan` blocks, and gives the values of the Job's Secret."""
        self._kube, self._view, self._capacity = context.kube, context.view, context.capacity
        self._workload, self._sign_plan, self._renew_seconds = workload, sign_plan, context.settings.poll_seconds
        self._manifest = manifests.job(workload, context.settings, secret_variables)
        self._job: Json | None = None
        self._starting: asyncio.Task[None] | None = None
        self._refusal: Problem | None = None
        self._check_at = self._renew_at = 0.0
        self._time = asyncio.get_running_loop().time

    async def run(self, call: Call, is_outdated: Callable[[], bool]) -> str:
        """Why it failed, or nothing."""
        view, key, problems = self._view, self._workload.key, PodProblems(self._kube)
        with self._capacity.use(self._workload, call.urgency) as demand, view.follow(key) as news:
            view.endings[key] = None
            try:
                while (ending := view.endings[key]) is None:
                    news.clear()
                    if self._refusal and self._capacity.occupancy.is_room_fresh(demand):
                        self._check_at = min(self._check_at, self._time() + _TICK_SECONDS)
                    if demand.is_admitted and self._time() >= self._check_at:
                        pause = _USUAL_POD_SECONDS if self._job is None else min(_RECHECK_SECONDS, self._renew_seconds)
                        await self._check()
                        self._check_at = self._time() + pause
                    pod = self._pod()
                    problem = self._capacity.judge(demand, await problems.of(pod) if pod else self._refusal)
                    if problem or pod is None or pod.stage in (PodStage.UNSCHEDULED, PodStage.SCHEDULED):
                        if is_outdated():  # A Job cannot change, so the engine's next try brings the cure.
                            return "spec.aggregator changed while its Job waited"
                        if problem and not problem.is_passing and self._is_of_other_settings():
                            return "the operator's settings changed while its Job waited"
                        call.waits(problem)
                    else:
                        call.runs()
                    await await_news(news, _TICK_SECONDS)
                return ending
            finally:
                del view.endings[key]

    async def let_end(self) -> None:
        """Gives its pod a moment. Deleted half way through its start, it would make the kubelet post a Warning."""
        key = self._workload.key
        with suppress(TimeoutError), self._view.follow(key) as news:
            async with asyncio.timeout(_ENDING_SECONDS):
                if self._starting:
                    await asyncio.wait([self._starting])
                while self._job and not any(it.ending is not None or it.problem for it in self._view.pods_of(key)):
                    await news.wait()
                    news.clear()

    def _is_of_other_settings(self) -> bool:
        """Whether an earlier operator made the Job differently, as before an upgrade that mends the image."""
        found = (self._job or self._manifest)["metadata"].get("annotations", {}).get(DIGEST_ANNOTATION)
        return bool(found != self._manifest["metadata"]["annotations"][DIGEST_ANNOTATION])

    def _pod(self) -> SeenPod | None:
        return next(iter(self._view.pods_of(self._workload.key)), None)

    async def _check(self) -> None:
        try:
            if self._job is None:
                self._starting = asyncio.create_task(self._start(await self._signed_plan()))
                self._starting.add_done_callback(lambda task: task.cancelled() or task.exception())
                await asyncio.shield(self._starting)
                return
            key = self._workload.key
            job = await self._kube.get(JOBS, *key)
            self._view.see_job(job or {"metadata": {"namespace": key[0], "name": key[1]}}, deleted=job is None)
            self._refusal = await self._why_no_pod(job) if job and self._pod() is None else None
            pod = self._pod()
            if job and (pod is None or pod.stage < PodStage.STARTING) and self._time() > self._renew_at:
                await self._store_secret(manifests.job_secret(job, self._workload, await self._signed_plan()))
        except KubeError as error:
            self._refusal = problem_of_error(self._workload.namespace, error)
        except StoreError as error:
            self._refusal = Problem(error.reason, explain(error))

    async def _start(self, values: dict[str, str]) -> None:
        """The Secret comes first, so that no pod misses it, and then passes to the Job, with which it goes."""
        await self._store_secret(manifests.secret(self._workload, values))
        job = await self._kube.create(JOBS, self._manifest) or await self._kube.get(JOBS, *self._workload.key)
        if job:
            await self._patch_secret(manifests.job_secret(job, self._workload, values))
        self._job, self._refusal = job, None

    async def _signed_plan(self) -> dict[str, str]:
        """Signed again while the pod waits, which can take longer than a URL lasts."""
        self._renew_at = self._time() + self._renew_seconds
        return await asyncio.to_thread(self._sign_plan)

    async def _store_secret(self, secret: Json) -> None:
        if await self._kube.create(SECRETS, secret) is None:
            await self._patch_secret(secret)

    async def _patch_secret(self, secret: Json) -> None:
        owners = {"ownerReferences": secret["metadata"]["ownerReferences"]}
        change = {"metadata": owners, "stringData": secret["stringData"]}
        await self._kube.request("PATCH", SECRETS.path(*self._workload.key), change, "merge-patch+json")

    async def _why_no_pod(self, job: Json) -> Problem | None:
        """A Job whose pod is refused has no condition for it, and its Events soon go stale. A dry run does not."""
        namespace, name = self._workload.key
        if job["spec"].get("suspend"):
            return Problem("Queued", f"the Job {name} waits in a queue", True, Shortage(namespace, is_queue=True))
        pod = self._manifest["spec"]["template"]
        await self._kube.request(
            "POST", PODS.path(namespace), pod | {"metadata": pod["metadata"] | {"name": name}}, dryRun="All"
        )
        if self._refusal:  # The Job controller would sit out a back-off of up to a minute, but any change wakes it.
            change = {"metadata": {"annotations": {manifests.RETRY_ANNOTATION: secrets.token_hex(4)}}}
            await self._kube.request("PATCH", JOBS.path(namespace, name), change, "merge-patch+json")
        events = await events_of(self._kube, namespace, job["metadata"]["uid"])
        failures = [it for it in events if it.get("reason") == "FailedCreate"]
        if not failures:
            return None
        message = presentable(f"the Job {name} has no pod: {max(failures, key=version_of).get('message', '')}")
        return refusal_problem(namespace, message) or Problem("ApiRefused", message)
