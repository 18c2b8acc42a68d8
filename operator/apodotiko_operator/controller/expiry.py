"""Deletes a training once spec.ttlSecondsAfterFinished has passed."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from apodotiko.json_type import Json
from apodotiko_operator.cluster.view import await_news
from apodotiko_operator.kube import TRAININGS, Kube, KubeError, key_of

_RECHECK_SECONDS = 5


async def delete_when_due(
    kube: Kube, body: Callable[[], Json], completed_at: str, changed: asyncio.Event, is_busy: Callable[[], bool]
) -> None:
    """Until it is cancelled, which the deletion brings about. `changed` is set when the spec changes."""
    time = asyncio.get_running_loop().time
    ended = time() - (datetime.now(UTC) - datetime.fromisoformat(completed_at)).total_seconds()
    while True:
        changed.clear()
        metadata, seconds = body()["metadata"], body()["spec"].get("ttlSecondsAfterFinished")
        if seconds is None:
            await changed.wait()
            continue
        if time() >= ended + seconds and not is_busy():
            # The version keeps a watch that lags from deleting one whose time has just been extended.
            preconditions = {name: metadata[name] for name in ("uid", "resourceVersion")}
            options = {"preconditions": preconditions, "propagationPolicy": "Background"}
            try:
                await kube.request("DELETE", TRAININGS.path(*key_of(body())), options)
            except KubeError as error:
                if error.status not in (404, 409):
                    raise
        await await_news(changed, max(ended + seconds - time(), _RECHECK_SECONDS))
