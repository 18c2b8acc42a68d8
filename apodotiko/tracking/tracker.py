"""Brings a training's MLflow run up to date with its store.

The tracker is a reader of committed records, so the driver never waits for it and nothing queues in memory. It keeps no
state that matters: the run is found by a tag, and another tag says how far the records have been sent. That tag travels
in the same request as their points. So any process can go on after any outage, and no point is doubled.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from apodotiko.driver.formats import SEGMENTS, Checkpoint, Entry, decode, read_checkpoint
from apodotiko.store import layout
from apodotiko.store.interface import Store
from apodotiko.tracking import contents
from apodotiko.tracking.contents import MetricPoint
from apodotiko.tracking.server import Server, TrackerError, served_folder
from apodotiko.version import __version__

Upload = Callable[[str, str], Awaitable[None]]
"""Puts the published model's file with this key at this place in the server's artifact store."""

_RUN_TAG, _SENT_TAG, _UPLOADED_TAG = "apodotiko.runId", "apodotiko.recordsSent", "apodotiko.modelUploaded"
_STATUSES = {"Running": "RUNNING", "Succeeded": "FINISHED", "Failed": "FAILED"}
_BATCH_POINTS, _BATCH_PAIRS = 900, 100


@dataclass(frozen=True)
class _Run:
    id: str
    experiment_id: str
    status: str
    start_milliseconds: int
    artifact_uri: str
    parameters: dict[str, str]
    tags: dict[str, str]
    sent: tuple[int, int]
    """The segment, and how many of its entries."""


class Tracker:
    def __init__(self, server: Server, experiment: str, store: Store) -> None:
        self.server, self.experiment, self._store = server, experiment, store
        self.run_url: str | None = None
        self._sent_version: str | None = None

    async def catch_up(self, is_stopped: bool = False) -> None:
        """`is_stopped` says that nothing drives the training any more, whether or not it has ended."""
        stored = await asyncio.to_thread(read_checkpoint, self._store)
        if stored is None or (stored[1] == self._sent_version and not is_stopped):
            return
        checkpoint, state = stored[0], stored[0].state
        run = await self._run(checkpoint)
        is_killed = is_stopped and state.phase == "Running"
        if is_killed:  # First, since whoever stops a training will not wait for a backlog.
            await self._set_status(run, "KILLED")
        # Until there is a first model, a mended spec may take over, and MLflow never lets a parameter change.
        await self._annotate(run, contents.parameters(state) if state.model else {}, contents.tags(state))
        await self._send_records(run, checkpoint)
        if published := contents.published_points(state):
            await self._log(run, published)
        if not is_killed:
            await self._set_status(run, _STATUSES[state.phase])
        self._sent_version = stored[1]

    async def send_model(self, upload: Upload) -> str | None:
        """Does nothing unless a model is published that the run lacks. Gives the reason if it can never be sent."""
        stored = await asyncio.to_thread(read_checkpoint, self._store)
        if stored is None or stored[0].state.phase != "Succeeded" or (best := stored[0].state.best) is None:
            return None
        run = await self._run(stored[0])
        if run.tags.get(_UPLOADED_TAG) == str(best.model.id):
            return None
        if (folder := served_folder(run.artifact_uri)) is None:
            return (
                f"the model was not uploaded, since MLflow does not serve the artifacts of the experiment "
                f"{self.experiment} itself; start it with --serve-artifacts, and name a new experiment"
            )
        for key in stored[0].state.published_keys:
            await upload(key, f"{folder}/{key}")
        await self._annotate(run, {}, {_UPLOADED_TAG: str(best.model.id)})
        return None

    async def _run(self, checkpoint: Checkpoint) -> _Run:
        try:
            found = await self._find_or_create(checkpoint)
            run, is_deleted = _run_of(found), found["info"].get("lifecycle_stage") == "deleted"
        except (KeyError, TypeError, ValueError, AttributeError):
            raise TrackerError(f"{self.server.url} does not answer as MLflow does; check the URL") from None
        self.run_url = f"{self.server.url.rstrip('/')}/#/experiments/{run.experiment_id}/runs/{run.id}"
        if is_deleted:
            raise TrackerError(f"the run {self.run_url} is deleted; restore it, or name another experiment")
        return run

    async def _find_or_create(self, checkpoint: Checkpoint) -> Any:
        experiment_id = await self._experiment_id()
        found = await self.server.post(
            "runs/search",
            experiment_ids=[experiment_id],
            filter=f"tags.`{_RUN_TAG}` = '{checkpoint.run_id}'",
            run_view_type="ALL",
            order_by=["attributes.start_time ASC"],
            max_results=1,
        )
        if found.get("runs"):
            return found["runs"][0]
        tags = {_RUN_TAG: checkpoint.run_id, "apodotiko.version": __version__}
        tags["apodotiko.simulated"] = str(checkpoint.simulation is not None).lower()
        created = await self.server.post(
            "runs/create",
            experiment_id=experiment_id,
            run_name=checkpoint.name,
            start_time=_milliseconds(time.time() - (0 if checkpoint.simulation else checkpoint.state.now)),
            tags=_pairs(tags),
        )
        return created["run"]

    async def _experiment_id(self) -> Any:
        try:
            found = await self.server.get("experiments/get-by-name", experiment_name=self.experiment)
            return found["experiment"]["experiment_id"]
        except TrackerError as error:
            if error.code != "RESOURCE_DOES_NOT_EXIST":
                raise
        try:
            return (await self.server.post("experiments/create", name=self.experiment))["experiment_id"]
        except TrackerError as error:
            if error.code != "RESOURCE_ALREADY_EXISTS":  # Another training may have been quicker.
                raise
        found = await self.server.get("experiments/get-by-name", experiment_name=self.experiment)
        return found["experiment"]["experiment_id"]

    async def _set_status(self, run: _Run, status: str) -> None:
        if status != run.status:
            ending = {} if status == "RUNNING" else {"end_time": _milliseconds(time.time())}
            await self.server.post("runs/update", run_id=run.id, status=status, **ending)

    async def _annotate(self, run: _Run, parameters: dict[str, str], tags: dict[str, str]) -> None:
        """A parameter keeps its first value, and a tag gives the present one if that has ever differed."""
        for name in run.parameters if parameters else ():
            value = parameters.get(name, "unset")
            if value != run.parameters[name] or f"changed.{name}" in run.tags:
                tags = tags | {f"changed.{name}": value}
        news = {
            "params": {name: value for name, value in parameters.items() if name not in run.parameters},
            "tags": {name: value for name, value in tags.items() if value != run.tags.get(name, "")},
        }
        for kind, values in news.items():
            pairs = iter(_pairs(values))
            while batch := list(islice(pairs, _BATCH_PAIRS)):
                await self.server.post("runs/log-batch", run_id=run.id, **{kind: batch})

    async def _send_records(self, run: _Run, checkpoint: Checkpoint) -> None:
        for segment in range(run.sent[0], checkpoint.segment + 1):
            is_open = segment == checkpoint.segment
            entries = checkpoint.entries if is_open else await asyncio.to_thread(self._sealed_entries, segment)
            for points, count in _batches(entries, run.sent[1] if segment == run.sent[0] else 0):
                await self._log(run, points, tags=_pairs({_SENT_TAG: f"{segment}:{count}"}))

    def _sealed_entries(self, segment: int) -> list[Entry]:
        key = layout.records(segment)
        return decode(SEGMENTS, self._store.read(key)[0], self._store.location(key)).entries

    async def _log(self, run: _Run, points: list[MetricPoint], **besides: Any) -> None:
        metrics = [
            {"key": it.key, "value": it.value, "step": it.step}
            | {"timestamp": run.start_milliseconds + _milliseconds(it.seconds)}
            for it in points
        ]
        await self.server.post("runs/log-batch", run_id=run.id, metrics=metrics, **besides)


def _batches(entries: list[Entry], start: int) -> Iterator[tuple[list[MetricPoint], int]]:
    """Points, and how many entries are done with once they are sent."""
    batch: list[MetricPoint] = []
    for count, entry in enumerate(entries[start:], start + 1):
        points = contents.points(entry)
        if len(batch) + len(points) > _BATCH_POINTS:
            yield batch, count - 1
            batch = []
        batch += points
        if count == len(entries):
            yield batch, count


def _run_of(body: Any) -> _Run:
    info, data = body["info"], body.get("data", {})
    parameters, tags = ({it["key"]: it.get("value", "") for it in data.get(kind, [])} for kind in ("params", "tags"))
    segment, count = map(int, tags.get(_SENT_TAG, "0:0").split(":"))
    identity = info["run_id"], info["experiment_id"], info["status"], int(info["start_time"])
    return _Run(*identity, info.get("artifact_uri", ""), parameters, tags, (segment, count))


def _pairs(values: dict[str, str]) -> list[dict[str, str]]:
    return [{"key": key, "value": value} for key, value in values.items()]


def _milliseconds(seconds: float) -> int:
    return round(1000 * seconds)
