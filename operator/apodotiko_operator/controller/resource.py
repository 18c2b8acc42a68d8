"""The operator's copy of a FederatedTraining. Of one that rests it keeps only an outline."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from apodotiko.json_type import Json
from apodotiko.resources.problems import validated
from apodotiko.resources.training import FederatedTraining
from apodotiko_operator.cluster.bulk import USUAL_BULK, bulk
from apodotiko_operator.kube import TRAININGS, Kube, key_of, version_of
from apodotiko_operator.runs import custody
from apodotiko_operator.waiting import RETRY_SECONDS, await_news

_OUTLINE_METADATA = ("name", "namespace", "uid", "generation", "resourceVersion", "creationTimestamp")
_OUTLINE_SPEC = (
    "suspend",
    "deletionPolicy",
    "ttlSecondsAfterFinished",
    "continueFrom",
    "initialModel",
    "store",
    "mlflow",
)


def _slim(body: Json) -> Json:
    """Without the copies of the spec that the API server and kubectl keep in the metadata."""
    metadata = {name: it for name, it in body["metadata"].items() if name != "managedFields"}
    metadata["annotations"] = {
        name: it for name, it in metadata.get("annotations", {}).items() if name in custody.ANNOTATIONS
    }
    return body | {"metadata": metadata}


def _outline(body: Json) -> Json:
    """A valid training with only the fields that say where its run is and what becomes of it. All are short."""
    metadata = {name: it for name, it in body["metadata"].items() if name in (*_OUTLINE_METADATA, "annotations")}
    spec = {name: it for name, it in body.get("spec", {}).items() if name in _OUTLINE_SPEC}
    return body | {"metadata": metadata, "spec": spec | {"task": {"name": "unread"}, "clientSelector": {}}}


class TrainingResource:
    def __init__(self, body: Json, kube: Kube, on_change: Callable[[Json, Json], None]) -> None:
        """`on_change` gets the earlier outline, and the whole of the new version."""
        body, self._kube, self._on_change = _slim(body), kube, on_change
        self.body, self.key, self.uid = _outline(body), key_of(body), str(body["metadata"]["uid"])
        self.whole: Json | None = body if bulk(body) <= USUAL_BULK else None
        """Dropped when it rests, since nothing bounds how many do. A large one is read only once it has a place."""

    def see(self, body: Json) -> None:
        if version_of(body) > version_of(old := self.body):
            body = _slim(body)
            self.body, self.whole = _outline(body), self.whole and body
            self._on_change(old, body)

    def outline(self) -> FederatedTraining:
        return validated(FederatedTraining, self.body)

    async def read(self) -> FederatedTraining:
        return validated(FederatedTraining, self.whole or await self.fetch())

    async def fetch(self) -> Json:
        """If the training is gone, this waits to be cancelled for that."""
        while True:
            body = await self._kube.get(TRAININGS, *self.key)
            if body and body["metadata"]["uid"] == self.uid:
                self.see(body)
                if body["metadata"]["generation"] == self.body["metadata"]["generation"]:
                    return _slim(body)
            else:
                await asyncio.sleep(RETRY_SECONDS)

    async def delete_when_due(self, completed_at: str, changed: asyncio.Event, is_busy: Callable[[], bool]) -> None:
        """Until it is cancelled, which the deletion brings about. `changed` is set when the spec changes."""
        time = asyncio.get_running_loop().time
        ended = time() - (datetime.now(UTC) - datetime.fromisoformat(completed_at)).total_seconds()
        while True:
            changed.clear()
            metadata, seconds = self.body["metadata"], self.body["spec"].get("ttlSecondsAfterFinished")
            if seconds is None:
                await changed.wait()
                continue
            if time() >= ended + seconds and not is_busy():
                # The version keeps a watch that lags from deleting one whose time has just been extended.
                preconditions = {name: metadata[name] for name in ("uid", "resourceVersion")}
                options = {"preconditions": preconditions, "propagationPolicy": "Background"}
                await self._kube.unless({404, 409}, "DELETE", TRAININGS.path(*self.key), options)
            await await_news(changed, max(ended + seconds - time(), RETRY_SECONDS))
