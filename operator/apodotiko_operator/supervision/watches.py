"""kopf's side: watches that feed the view and the supervisor.

Only event handlers are used, so kopf keeps no finalizer or annotation on anyone's objects.
"""

from collections.abc import Callable
from typing import Any

import kopf

from apodotiko.json_type import Json
from apodotiko_operator.cluster.manifests import MANAGED_SELECTOR
from apodotiko_operator.context import Context
from apodotiko_operator.kube import CLIENTS, JOBS, PODS, SERVICES, TRAININGS, Kind, is_in_cluster
from apodotiko_operator.supervision.supervisor import Supervisor


def _selector(kind: Kind) -> tuple[str, str, str]:
    group, _, version = kind.api_version.rpartition("/")
    return group, version, kind.plural


def kopf_settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    # Without these a watch can hang silently for good.
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = settings.networking.connect_timeout = 10
    settings.watching.chunk_size = 250
    settings.queueing.idle_timeout = 1
    for kind in (SERVICES, JOBS, PODS):
        settings.watching.label_selectors[_selector(kind)] = MANAGED_SELECTOR
    return settings


def kopf_registry(context: Context, supervisor: Supervisor) -> kopf.OperatorRegistry:
    registry, view = kopf.OperatorRegistry(), context.view

    @kopf.on.login(registry=registry)
    def login(**arguments: Any) -> kopf.ConnectionInfo | None:
        return (kopf.login_with_service_account if is_in_cluster() else kopf.login_via_client)(**arguments)

    @kopf.on.cleanup(registry=registry)
    async def stop_all_at_once(**_: Any) -> None:
        # Next, kopf cancels only the tasks that began after it. The older ones would take busy pods to be idle.
        await supervisor.stop()

    def watch(kind: Kind, see: Callable[[Json, bool], None]) -> None:
        @kopf.on.event(*_selector(kind), id=kind.plural, registry=registry)
        async def seen(event: Any, **_: Any) -> None:
            see(event["object"], event["type"] == "DELETED")

    watch(TRAININGS, supervisor.see_training)
    watch(CLIENTS, view.see_client)
    watch(SERVICES, context.runtimes.knative.see_service)
    watch(JOBS, view.see_job)
    watch(PODS, view.see_pod)
    return registry
