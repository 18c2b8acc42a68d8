"""kopf's side: watches that feed the view and the supervisor.

Only event handlers are used, so kopf keeps no finalizer or annotation on anyone's objects.
"""

from typing import Any

import kopf

from apodotiko_operator.cluster.manifests import MANAGED_SELECTOR
from apodotiko_operator.cluster.view import See
from apodotiko_operator.kube import CLIENTS, TRAININGS, Kind, is_in_cluster
from apodotiko_operator.supervision.supervisor import Supervisor


async def keep_watch(supervisor: Supervisor, namespaces: list[str]) -> None:
    """kopf takes over the signals, and returns on one."""
    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    # Without these a watch can hang silently for good.
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330
    settings.watching.connect_timeout = settings.networking.connect_timeout = 10
    settings.watching.chunk_size = 250
    settings.queueing.idle_timeout = 1
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    def login(**arguments: Any) -> kopf.ConnectionInfo | None:
        return (kopf.login_with_service_account if is_in_cluster() else kopf.login_via_client)(**arguments)

    @kopf.on.cleanup(registry=registry)
    async def stop_all_at_once(**_: Any) -> None:
        # Next, kopf cancels only the tasks that began after it. The older ones would take busy pods to be idle.
        await supervisor.stop()

    def watch(kind: Kind, see: See) -> None:
        group, _, version = kind.api_version.rpartition("/")
        if kind not in (TRAININGS, CLIENTS):  # Users make those two.
            settings.watching.label_selectors[group, version, kind.plural] = MANAGED_SELECTOR

        @kopf.on.event(group, version, kind.plural, id=kind.plural, registry=registry)
        async def seen(event: Any, **_: Any) -> None:
            see(event["object"], event["type"] == "DELETED")

    for kind, see in supervisor.watches.items():
        watch(kind, see)
    await kopf.operator(
        registry=registry, settings=settings, standalone=True, clusterwide=not namespaces, namespaces=namespaces
    )
