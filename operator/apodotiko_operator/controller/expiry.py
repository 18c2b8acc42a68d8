"""Deletes a training once spec.ttlSecondsAfterFinished has passed."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from apodotiko_operator.controller.resource import TrainingResource
from apodotiko_operator.kube import TRAININGS, Kube
from apodotiko_operator.waiting import await_news

_RECHECK_SECONDS = 5


async def delete_when_due(
    kube: Kube, resource: TrainingResource, completed_at: str, changed: asyncio.Event, is_busy: Callable[[], bool]
) -> None:
    """Until it is cancelled, which the deletion brings about. `changed` is set when the spec changes."""
    time = asyncio.get_running_loop().time
    ended = time() - (datetime.now(UTC) - datetime.fromisoformat(completed_at)).total_seconds()
    while True:
        changed.clear()
        metadata, seconds = resource.body["metadata"], resource.body["spec"].get("ttlSecondsAfterFinished")
        if seconds is None:
            await changed.wait()
            continue
        if time() >= ended + seconds and not is_busy():
            # The version keeps a watch that lags from deleting one whose time has just been extended.
            preconditions = {name: metadata[name] for name in ("uid", "resourceVersion")}
            options = {"preconditions": preconditions, "propagationPolicy": "Background"}
            await kube.unless({404, 409}, "DELETE", TRAININGS.path(*resource.key), options)
        await await_news(changed, max(ended + seconds - time(), _RECHECK_SECONDS))
