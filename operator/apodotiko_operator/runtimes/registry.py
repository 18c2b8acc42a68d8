"""The runtimes, and which of them serves a function."""

import asyncio

from apodotiko.driver.calls import Caller
from apodotiko.errors import InputError
from apodotiko.resources.client import ClientSpec, ClientTemplate
from apodotiko_operator.cluster.pod_status import SeenPod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.kube import Kube
from apodotiko_operator.runtimes.hosted import HostedRuntime
from apodotiko_operator.runtimes.interface import Runtime
from apodotiko_operator.runtimes.knative import KnativeRuntime
from apodotiko_operator.runtimes.pods import PodsRuntime
from apodotiko_operator.runtimes.site import SiteRuntime
from apodotiko_operator.runtimes.url import UrlRuntime
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.settings import Settings

RUNTIMES: list[type[Runtime]] = [UrlRuntime, SiteRuntime, KnativeRuntime, PodsRuntime]
"""A function goes to the first that takes it, unless the setting `runtime` names one."""


async def usual_runtime(kube: Kube, settings: Settings) -> type[HostedRuntime]:
    """That of a client which asks for nothing special."""
    for runtime in (it for it in RUNTIMES if issubclass(it, HostedRuntime)):
        if settings.runtime == runtime.name or (settings.runtime == "auto" and await runtime.is_installed(kube)):
            return runtime
    raise InputError(f"the operator's runtime {settings.runtime} is from another release than this command")


class Runtimes:
    def __init__(self, settings: Settings, kube: Kube, view: View, capacity: Capacity, caller: Caller) -> None:
        self._all = {it.name: it(settings, kube, view, capacity, caller) for it in RUNTIMES}
        self._hosted = [it for it in self._all.values() if isinstance(it, HostedRuntime)]
        self._named = self._all.get(settings.runtime)
        if not self._named and settings.runtime != "auto":
            raise InputError(f"runtime: must be auto or the name of a runtime, not {settings.runtime}")
        self.watches = {kind: see for it in self._all.values() for kind, see in it.watches.items()}

    async def of(self, template: ClientTemplate) -> Runtime:
        if self._named and not (isinstance(template, ClientSpec) and template.runs_elsewhere):
            return self._named
        for runtime in self._all.values():
            if await runtime.takes(template):
                return runtime
        raise AssertionError("the last runtime takes everything")

    async def serve(self, namespace: str, pod: str) -> None:
        """Until it is cancelled, or one of them fails."""
        await asyncio.gather(*(it.serve(namespace, pod) for it in self._all.values()), asyncio.Future())

    async def release(self, namespace: str, training_uid: str) -> None:
        """In all of them, since the choice may have changed under the training."""
        for runtime in self._hosted:
            await runtime.release(namespace, training_uid)

    async def stop(self, pod: SeenPod) -> None:
        for runtime in self._hosted:
            if runtime.owns(pod):
                await runtime.stop(pod)

    def forget_unused(self) -> None:
        for runtime in self._hosted:
            runtime.forget_unused()
