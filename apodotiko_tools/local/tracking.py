"""Follows a run on this machine with its tracker, which can warn but never fail or slow the run."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.resources.loader import Plan
from apodotiko.resources.tracking import Mlflow
from apodotiko.tracking.server import Server, authorization_from
from apodotiko.tracking.tracker import Tracker
from apodotiko_tools.local.options import RunOptions, Say
from apodotiko_tools.local.workspace import Mode, Workspace, open_workspace

_CA_VARIABLE = "MLFLOW_TRACKING_SERVER_CERT_PATH"
_PAUSE_SECONDS = 3
_INTERRUPTED_PATIENCE_SECONDS = 5


@asynccontextmanager
async def tracked_workspace(plan: Plan, options: RunOptions, mode: Mode) -> AsyncIterator[Workspace]:
    """The block writes the results, so they are there before anything waits for the tracker."""
    spec = plan.training.spec.mlflow
    with open_workspace(options.out, plan, mode) as workspace:
        async with _tracked(workspace, spec, options.say) if spec else nullcontext():
            yield workspace


@asynccontextmanager
async def _tracked(workspace: Workspace, spec: Mlflow, say: Say) -> AsyncIterator[None]:
    journal = workspace.journal
    server = Server(spec.url, authorization_from(os.environ), _ca())
    tracker = Tracker(server, spec.experiment or journal.checkpoint.name, journal.store)
    try:
        async with _following(tracker, say):
            yield
    except BaseException:
        with suppress(ApodotikoError, TimeoutError):
            await asyncio.wait_for(tracker.catch_up(is_stopped=True), _INTERRUPTED_PATIENCE_SECONDS)
        raise
    try:
        await tracker.catch_up()
        folder = workspace.folder
        if spec.upload_model and (
            obstacle := await tracker.send_model(lambda key, to: server.upload(folder / key, to))
        ):
            say(f"warning: {obstacle}")
        say(f"MLflow has the run: {tracker.run_url}")
    except ApodotikoError as error:
        say(f"warning: {error}; the same command sends the rest later")


@asynccontextmanager
async def _following(tracker: Tracker, say: Say) -> AsyncIterator[None]:
    is_over = asyncio.Event()

    async def follow() -> None:
        said = ""
        while not is_over.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(is_over.wait(), _PAUSE_SECONDS)
                return
            try:
                await tracker.catch_up()
                line = f"MLflow follows at {tracker.run_url}" if tracker.run_url else ""
            except ApodotikoError as error:
                line = f"warning: {error}; the training goes on, and MLflow will catch up"
            if line != said:
                say(said := line)

    following = asyncio.create_task(follow())
    try:
        yield
        # A request that is cut off may still land after its repetition, so one that is under way gets a moment.
        is_over.set()
        await asyncio.wait([following], timeout=_PAUSE_SECONDS)
    finally:
        following.cancel()
        await asyncio.wait([following])


def _ca() -> str | None:
    path = os.environ.get(_CA_VARIABLE)
    try:
        return Path(path).read_text(errors="replace") if path else None
    except OSError as error:
        raise InputError(f"{_CA_VARIABLE}: cannot read {path}: {error.strerror}") from None
