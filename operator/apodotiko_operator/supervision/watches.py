"""kopf's side: watches that feed the view and the supervisor.

Only event handlers are used, so kopf keeps no finalizer or annotation on anyone's objects.
"""

from typing import Any

import kopf

from apodotiko_operator.cluster.manifests import MANAGED_SELECTOR
from apodotiko_operator.cluster.view import See
from apodotiko_operator.kube import CLIENTS, TRAININGS, Kind, is_in_cluster
from apodotiko_operator.supervision.supervisor import Supervisor


def _selector(kind: Kind) -> tuple[str, str, str]:
    group, _, version = kind.api_version.rpartition("/")
    return group, version, kind.plural


def kopf_settings(supervisor: Supervisor) -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    # Without these a watch can hang silently for good.
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = settings.networking.connect_timeout = 10
    settings.watching.chunk_size = 250
    settings.queueing.idle_timeout = 1
    for kind in supervisor.watches.keys() - {TRAININGS, CLIENTS}:  # Users make those two.
        settings.watching.label_selectors[_selector(kind)] = MANAGED_SELECTOR
    return settings


def kopf_registry(supervisor: Supervisor) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    def login(**arguments: Any) -> kopf.ConnectionInfo | None:
        return (kopf.login_with_service_account if is_in_cluster() else kopf.login_via_client)(**arguments)

    @kopf.on.cleanup(registry=registry)
    async def stop_all_at_once(**_: Any) -> None:
        # Next, kopf cancels only the tasks that began after it. The older ones would take busy pods to be idle.
        await supervisor.stop()

    def watch(kind: Kind, see: See) -> None:
        @kopf.on.event(*_selector(kind), id=kind.plural, registry=registry)
        async def seen(event: Any, **_: Any) -> None:
            see(event["object"], event["type"] == "DELETED")

    for kind, see in supervisor.watches.items():
        watch(kind, see)
    return registry
