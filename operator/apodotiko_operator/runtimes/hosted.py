"""What the runtimes share that run a function in a pod of this cluster.

A call has two parts. `open` lasts until a pod answers, and `ask` until that pod has done the work or is lost. Both
follow the pod all the time, so one that has vanished with its node is noticed long before the connection to it is.
"""

import asyncio
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import ClassVar

from apodotiko.driver.calls import Caller, CallError, Endpoint
from apodotiko.json_type import Json
from apodotiko.resources.client import ClientTemplate
from apodotiko_operator.cluster import manifests
from apodotiko_operator.cluster.pod_events import PodProblems
from apodotiko_operator.cluster.pod_status import PodStage, SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.kube import Key, Kube, KubeError
from apodotiko_operator.problems import BlockedError, Check, Problem, problem_of_error
from apodotiko_operator.runtimes.connection import FunctionConnection
from apodotiko_operator.runtimes.credentials import TOKEN_KEY, Credentials, Keys
from apodotiko_operator.runtimes.interface import Call, Runtime
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.scheduling.demand import Demand
from apodotiko_operator.settings import Settings

_STARTING_PAUSE_SECONDS = 0.1
_REFUSED_PAUSE_SECONDS, _REFUSED_PAUSE_WITH_ROOM_SECONDS = 5, 0.5
_QUIET_EVICTIONS = 2


@dataclass
class Attempt:
    """One way to a pod that answers."""

    workload: Workload
    demand: Demand
    digest: str
    connection: FunctionConnection[bool]
    problem: Problem | None = None
    """Why there is no endpoint. It stays while the next try is under way."""
    unproven: str | None = None
    """The uid of the pod that it made."""
    saw_start: bool = False
    checked_at: float = 0.0

    def must_replace(self, digest: str | None, pod: SeenPod | None) -> bool:
        """An outdated pod that may be at work is left to finish, so that an upgrade loses no fit."""
        may_be_at_work = self.demand.is_adopted or self.demand.calls > 1
        return digest != self.digest and not (may_be_at_work and pod and pod.stage >= PodStage.STARTING)


def function_template(runtime: str, workload: Workload, settings: Settings) -> Json:
    template = manifests.pod_template(workload, settings, {"APODOTIKO_TOKEN": TOKEN_KEY})
    template["metadata"]["labels"][manifests.RUNTIME_LABEL] = runtime
    return template


class HostedRuntime(Runtime):
    runs_clients_as: ClassVar[str]
    checks: ClassVar[Mapping[str, Check]] = {}
    """What `apodotiko doctor` says and checks, where this is the usual runtime."""

    def __init__(self, settings: Settings, kube: Kube, view: View, capacity: Capacity, caller: Caller) -> None:
        super().__init__(settings, kube, view, capacity, caller)
        self._time = asyncio.get_running_loop().time
        self._began_at = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._credentials = Credentials(kube)
        self._digests: dict[Key, tuple[Workload, str]] = {}
        self._answered: dict[str, int] = {}
        """The pods that have answered, by uid, with their restarts until then."""
        self._start_seconds: dict[str, float] = {}
        """By uid, until the pod's first work."""

    @abstractmethod
    async def release(self, namespace: str, training_uid: str) -> None:
        """Removes what runs only for this training."""

    @abstractmethod
    async def stop(self, pod: SeenPod) -> None:
        """Frees the pod's room."""

    @abstractmethod
    async def _prepare(self, attempt: Attempt) -> None:
        """One step towards a function that can be called. No request, if there is one already."""

    @abstractmethod
    async def _refresh(self, key: Key) -> None:
        """Asks the API server, since a watch can miss news."""

    @abstractmethod
    def _url(self, key: Key) -> str | None: ...

    @abstractmethod
    def _endpoint(self, url: str, keys: Keys) -> Endpoint: ...

    @abstractmethod
    def _manifest(self, workload: Workload) -> Json:
        """With a digest among its annotations, by which an outdated function is known."""

    @staticmethod
    async def is_installed(kube: Kube) -> bool:
        return True

    async def takes(self, template: ClientTemplate) -> bool:
        return True

    def owns(self, pod: SeenPod) -> bool:
        of_first_release = "knative" if pod.keep_warm_seconds is None else "pods"  # Its pods lack the label.
        return not pod.is_of_job and (pod.runtime or of_first_release) == self.name

    def is_paced(self, key: Key) -> bool:
        return True

    async def call(self, workload: Workload, call: Call) -> bytes:
        with self._capacity.use(workload, call.urgency, self.is_paced(workload.key)) as demand:
            while True:
                await self.open(demand, call.waits)
                if (answer := await self.ask(demand, call)) is not None:
                    return answer

    def is_open(self, workload: Workload) -> bool:
        """Whether it has a pod that is up to date and can be given work at once."""
        pod = self._answering(workload.key)
        return pod is not None and self._found_digest(pod) == self._digest(workload)

    async def open(
        self, demand: Demand, waits: Callable[[Problem | None], None], is_wanted: Callable[[], bool] = lambda: True
    ) -> bool:
        """True once its pod answers, and False once that is no longer wanted."""
        workload, key, problems = demand.workload, demand.workload.key, PodProblems(self._kube)
        with self._view.follow(key) as news, closing(FunctionConnection[bool](news)) as connection:
            attempt = Attempt(workload, demand, self._digest(workload), connection)
            while is_wanted():
                self._note_answer(attempt)
                pod = self._answering(key) if demand.is_admitted else None
                demand.has_answered = bool(pod and not attempt.must_replace(self._found_digest(pod), pod))
                if demand.has_answered:
                    self._capacity.judge(demand, None)
                    return True
                if demand.is_admitted:
                    await self._reach(attempt)
                problem = await problems.of(self._pod(key)) or attempt.problem or connection.problem(workload)
                waits(self._capacity.judge(demand, self._without_log(key, problem)))
                await connection.pause()
            return False

    async def ask(self, demand: Demand, call: Call) -> bytes | None:
        """The answer of the pod that `open` found. None if that pod is lost, and the work has to start again."""
        workload, key = demand.workload, demand.workload.key
        if (first := self._answering(key)) is None:
            return None
        call.pod, call.start_seconds = first.name, self._start_seconds.pop(first.uid, call.start_seconds)
        with self._view.follow(key) as news, closing(FunctionConnection[bytes | None](news)) as connection:
            while (result := connection.answer()) is None:
                pod = self._view.pods.get(key, {}).get(first.uid)
                if not pod or pod.is_leaving or pod.stage < PodStage.STARTING or pod.restarts != first.restarts:
                    self._note_loss(call, pod)
                    return None
                if connection.is_lost and self._url(key) is None:
                    return None
                if connection.is_due:
                    await self._send(workload, call, connection)
                if problem := self._without_log(key, pod.problem) or connection.problem(workload):
                    call.waits(problem)
                else:
                    call.runs()
                await connection.pause()
            return result

    async def cancel(self, workload: Workload, name: str) -> None:
        """A pool's pod whose work does not stop is of no use to its other clients, and is replaced."""
        url, keys, pod = self._url(workload.key), self._credentials.known(workload), self._pod(workload.key)
        if not (url and keys and pod and pod.uid in self._answered):
            return
        if not await self._caller.cancel(self._endpoint(url, keys), name) and workload.pool:
            await self.discard(workload.key)

    async def discard(self, key: Key) -> None:
        for pod in self._own_pods(key):
            with suppress(KubeError):  # Then it is found busy, and discarded again.
                await self.stop(pod)

    def forget_unused(self) -> None:
        pods = list(self._view.all_pods())
        self._credentials.keep_only({pod.secret for pod in pods})
        self._digests = {key: it for key, it in self._digests.items() if key in self._view.pods}
        self._answered = {pod.uid: self._answered[pod.uid] for pod in pods if pod.uid in self._answered}
        self._start_seconds = {uid: it for uid, it in self._start_seconds.items() if uid in self._answered}

    def _own_pods(self, key: Key) -> list[SeenPod]:
        return [pod for pod in self._view.pods_of(key) if self.owns(pod)]

    def _found_digest(self, pod: SeenPod) -> str | None:
        return pod.digest

    def _pod(self, key: Key) -> SeenPod | None:
        return max(self._own_pods(key), key=lambda pod: pod.stage, default=None)

    def _answering(self, key: Key) -> SeenPod | None:
        pod = self._pod(key)
        is_well = pod and not pod.problem and self._answered.get(pod.uid) == pod.restarts and self._url(key)
        return pod if is_well and pod and pod.stage >= PodStage.STARTING else None

    def _digest(self, workload: Workload) -> str:
        if self._digests.get(workload.key, (None,))[0] is not workload:
            annotations = self._manifest(workload)["metadata"]["annotations"]
            self._digests[workload.key] = workload, annotations[manifests.DIGEST_ANNOTATION]
        return self._digests[workload.key][1]

    async def _keys(self, workload: Workload, fresh: bool = False) -> Keys:
        async def remove_pods() -> None:
            for pod in earlier:
                await self.stop(pod)

        if not fresh and (known := self._credentials.known(workload)):
            return known
        secret = workload.namespace, workload.secret_name
        earlier = [pod for key in self._view.pods for pod in self._own_pods(key) if pod.secret == secret]
        return await self._credentials.read(workload, remove_pods)

    def _note_answer(self, attempt: Attempt) -> None:
        connection, pod = attempt.connection, self._pod(attempt.workload.key)
        if connection.answer():
            connection.not_before = self._time() + _STARTING_PAUSE_SECONDS  # In case the watch has yet to show its pod.
            if pod and pod.stage >= PodStage.STARTING:
                if pod.uid not in self._answered and attempt.saw_start:
                    self._start_seconds[pod.uid] = self._capacity.occupancy.held_seconds(pod)
                self._answered[pod.uid] = pod.restarts
        elif connection.losses and pod and pod.stage < PodStage.READY:  # It does not listen yet.
            connection.losses, attempt.saw_start = 0, True
            pause = min(2, self._capacity.occupancy.held_seconds(pod) / 50)
            connection.not_before = self._time() + max(_STARTING_PAUSE_SECONDS, pause)

    async def _reach(self, attempt: Attempt) -> None:
        workload, key, connection = attempt.workload, attempt.workload.key, attempt.connection
        if attempt.problem and self._capacity.occupancy.is_room_fresh(attempt.demand):
            connection.not_before = min(connection.not_before, self._time() + _REFUSED_PAUSE_WITH_ROOM_SECONDS)
        if not connection.is_due:
            return
        try:
            if connection.losses:
                await self._refresh(key)
            pod = self._pod(key)
            if connection.losses or (pod and pod.problem and pod.problem.reason == "SecretMissing"):
                await self._keys(workload, fresh=True)
            await self._prepare(attempt)
            keys = await self._keys(workload) if self._pod(key) or self._url(key) else None
        except (BlockedError, KubeError) as error:
            attempt.problem = problem_of_error(workload.namespace, error)
            connection.not_before = self._time() + (1 if attempt.problem.is_passing else _REFUSED_PAUSE_SECONDS)
            return
        if keys and (url := self._url(key)):
            connection.send(self._probe(self._endpoint(url, keys)))
            if attempt.problem and attempt.problem.reason != "ContainerFailing":
                attempt.problem = None
        else:
            attempt.saw_start = True
            connection.losses = 0  # They were of a function that is no more.

    async def _probe(self, endpoint: Endpoint) -> bool:
        await self._caller.probe(endpoint, "probe")
        return True

    async def _send(self, workload: Workload, call: Call, connection: FunctionConnection[bytes | None]) -> None:
        with suppress(KubeError):  # Work goes on while the API server is away.
            if connection.losses:
                await self._refresh(workload.key)
            await self._keys(workload, fresh=connection.losses > 0)
        url, keys = self._url(workload.key), self._credentials.known(workload)
        if url and keys:
            most_seconds = 0 if connection.losses else math.inf
            connection.send(self._caller.ask(self._endpoint(url, keys), call.name, call.body(), most_seconds))
        else:
            connection.lose("its address or its token is not known")

    def _without_log(self, key: Key, problem: Problem | None) -> Problem | None:
        """The last words of a process that has had work may quote data."""
        pod = self._pod(key)
        may_have_worked = pod and (pod.uid in self._answered or (pod.created_at or self._began_at) < self._began_at)
        if problem and problem.reason == "ContainerFailing" and pod and may_have_worked:
            return replace(problem, message=f"the pod {pod.name} keeps ending: {pod.plain_ending}; read its log")
        return problem

    def _note_loss(self, call: Call, pod: SeenPod | None) -> None:
        """Work starts again on a new pod. If it kills that one too, it has failed."""
        if pod and pod.ending is not None and not pod.is_leaving and not pod.is_disrupted:
            call.crashes += 1
            call.last_words = (pod.name, pod.ending) if pod.ending != pod.plain_ending else call.last_words
            cause = pod.plain_ending or "its process ended"
            if call.crashes > 1:
                raise CallError(f"its pod died twice: {cause}")
            call.warn(Problem("PodDied", f"the pod {pod.name} died, and its work starts again: {cause}"))
            return
        call.evictions += 1
        if call.evictions > _QUIET_EVICTIONS:
            what = f"{call.evictions} pods in a row were evicted, preempted or deleted before their work was done"
            cure = "give them a higher priorityClassName or nodes that last, or make the fits shorter"
            call.setback = Problem("RepeatedlyEvicted", f"{what}, the last being {call.pod}; {cure}")
