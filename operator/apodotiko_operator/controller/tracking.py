"""Follows one training with its tracker, from its first round until MLflow has everything, which may be long after.

Trouble here is an Event and a line of status, and never a stall. The host and the Secret are checked anew for every
try, so a mended spec or a rotated Secret needs no restart.
"""

import asyncio
from collections import Counter
from contextlib import suppress
from itertools import count

from apodotiko.backoff import Backoff
from apodotiko.driver.loop import Activity
from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko.json_type import Json
from apodotiko.resources.training import FederatedTraining
from apodotiko.store.interface import Store
from apodotiko.tracking import upload
from apodotiko.tracking.server import PASSWORD, TOKEN, USERNAME, Server, TrackerError, authorization_from
from apodotiko.tracking.tracker import Tracker
from apodotiko_operator.access import require_allowed, required_secret
from apodotiko_operator.cluster import workloads
from apodotiko_operator.context import Context
from apodotiko_operator.controller import status
from apodotiko_operator.controller.keeper import RunKeeper
from apodotiko_operator.controller.reporter import Reporter
from apodotiko_operator.controller.resource import TrainingResource
from apodotiko_operator.dispatch.fold_jobs import FoldJob
from apodotiko_operator.fleet.admission import is_refused
from apodotiko_operator.kube import JOBS, KubeError
from apodotiko_operator.runs.storage import open_storage
from apodotiko_operator.runtimes.interface import Call
from apodotiko_operator.scheduling.demand import Urgency
from apodotiko_operator.waiting import await_news

_PAUSE_SECONDS = 5
_AFTER_FAILED_CALL = Backoff(first_seconds=10, longest_seconds=60)
_AFTER_FAILED_UPLOAD = Backoff(first_seconds=10, longest_seconds=3600)
_FAREWELL_SECONDS = 10


class _UploadError(TrackerError):
    """Each try costs a Job and a download, so tries grow rare."""


class Tracking:
    def __init__(self, resource: TrainingResource, keeper: RunKeeper, reporter: Reporter, context: Context) -> None:
        self._resource, self._keeper, self._reporter, self._context = resource, keeper, reporter, context
        self._tracker: Tracker | None = None
        self._upload_numbers = count(1)
        self._changed = asyncio.Event()

    def wake(self) -> None:
        """The spec, the phase or the run has changed."""
        self._changed.set()

    @property
    def has_work_left(self) -> bool:
        training = self._resource.outline()
        is_current = self._shown.get("observedGeneration") == training.metadata.generation
        is_complete = self._shown.get("phase") == "Complete" and self._reporter.written.get("phase") in status.ENDED
        return bool(training.spec.mlflow) and not (is_current and is_complete)

    async def follow(self) -> None:
        """Until it is cancelled."""
        failures = Counter[Backoff]()
        while True:
            self._changed.clear()
            try:
                pause: float | None = None if await self._try() else _PAUSE_SECONDS
                failures.clear()
            except Exception as error:
                backoff = _AFTER_FAILED_UPLOAD if isinstance(error, _UploadError) else _AFTER_FAILED_CALL
                failures[backoff] += 1
                pause, self._tracker = backoff.pause_seconds(failures[backoff]), None
                self._reporter.event("Warning", "TrackerBehind", explain(error))
                with suppress(KubeError):
                    await self._reporter.write_mlflow(self._shown | {"phase": "Behind", "message": explain(error)})
            await await_news(self._changed, pause)

    async def say_deleted(self) -> None:
        """One try, so that the run does not look alive for ever."""
        with suppress(ApodotikoError, TimeoutError):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                if self._keeper.own_folder and self.has_work_left:
                    tracker = self._tracker or await self._open(self._resource.outline())
                    await tracker.catch_up(is_stopped=True)

    async def _try(self) -> bool:
        """True if there is nothing more to do for this spec."""
        try:
            training = self._resource.outline()
        except InputError:
            return True  # The controller reports that.
        spec, phase = training.spec.mlflow, self._reporter.written.get("phase")
        has_ended = phase in status.ENDED
        if spec is None:
            await self._reporter.write_mlflow(None)
            return True
        if not (self._keeper.own_folder and self.has_work_left):
            return True
        if self._tracker is None or self._shown.get("observedGeneration") != training.metadata.generation:
            self._tracker = await self._open(training)
        tracker, obstacle = self._tracker, None
        await tracker.catch_up()
        if has_ended and spec.upload_model:
            obstacle = await tracker.send_model(lambda key, artifact: self._upload(training, tracker, key, artifact))
        if obstacle:
            self._reporter.event("Warning", "ModelNotTracked", obstacle)
        shown: Json = {"phase": "Complete" if has_ended else "Following", "runUrl": tracker.run_url}
        shown |= {"message": obstacle, "observedGeneration": training.metadata.generation}
        await self._reporter.write_mlflow({name: value for name, value in shown.items() if value})
        return has_ended or phase == "Suspended" or is_refused(self._reporter.written)

    @property
    def _shown(self) -> Json:
        shown: Json = self._reporter.written.get("mlflow", {})
        return shown

    async def _open(self, training: FederatedTraining) -> Tracker:
        spec, context, values = training.spec.mlflow, self._context, {}
        assert spec
        require_allowed(spec.url, "spec.mlflow.url", context.settings.allowed_hosts)
        if spec.secret_name:
            field = "spec.mlflow.secretName"
            values = await required_secret(context.kube, training.metadata.namespace or "", spec.secret_name, field)
            if not values.keys() & {TOKEN, USERNAME, PASSWORD, "ca.crt"}:
                keys = f"{TOKEN}, {USERNAME}, {PASSWORD} and ca.crt"
                raise InputError(f"{field}: the Secret {spec.secret_name} has none of the keys {keys}")
        server = Server(spec.url, authorization_from(values), values.get("ca.crt"))
        return Tracker(server, spec.experiment or training.metadata.name, await self._store(training))

    async def _store(self, training: FederatedTraining) -> Store:
        assert self._keeper.own_folder
        return (await open_storage(self._context, training, self._keeper.own_folder)).store

    async def _upload(self, training: FederatedTraining, tracker: Tracker, key: str, artifact: str) -> None:
        context, store = self._context, await self._store(training)
        workload = workloads.upload_workload(await self._resource.read(), context.settings, next(self._upload_numbers))

        def sign() -> dict[str, str]:
            model_url = store.read_url(key)
            return {"upload": upload.instructions(model_url, store.ca, tracker.server, artifact)}

        def is_outdated() -> bool:
            """Asked while the Job waits. One that waits for more than its turn is given up, to say why."""
            problem = call.problem
            return self._resource.outline().metadata.generation != training.metadata.generation or (
                problem is not None and not problem.is_passing
            )

        call: Call = Call(workload.name, sign, Urgency.FIT, Activity(0, lambda event: None), lambda problem: None)
        error = await FoldJob(context, workload, sign, {upload.VARIABLE: "upload"}).run(call, is_outdated)
        with suppress(KubeError):  # Then its time to live, or its training's deletion, removes it.
            await context.kube.delete(JOBS, *workload.key)
        if error:
            raise _UploadError(f"the model's upload failed: {call.problem.message if call.problem else error}")
