"""Tidies the store after a training is deleted. There is no finalizer, so a deletion never waits for this."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace

from apodotiko.errors import ApodotikoError, StoreError, explain
from apodotiko_operator.context import Context
from apodotiko_operator.controller.keeper import RunKeeper
from apodotiko_operator.controller.training import Controller
from apodotiko_operator.kube import KubeError
from apodotiko_operator.runs.deletion_policy import is_wanted, sweep
from apodotiko_operator.runs.markers import Markers

_log = logging.getLogger(__name__)
# Pods that are still shutting down can upload after a sweep.
_SWEEP_PAUSES_SECONDS = (0, 10, 60)
_OUTAGE_PAUSE_SECONDS = 10
_OUTAGE_TRIES = 360


async def tidy_after(controller: Controller, context: Context, markers: Markers) -> None:
    """What this leaves undone, the sweeper does."""
    keeper, is_settled = controller.keeper, asyncio.Event()

    async def renew_marker() -> None:
        """The policy may have changed a moment ago, or while the training could not open its run."""
        if keeper.known().has_begun:
            await _through_outage(lambda: markers.write(keeper.marker()))
            await is_settled.wait()
            if keeper.marker().key in markers.swept:
                await _through_outage(lambda: markers.write(keeper.marker()))

    async def sweep_thrice() -> None:
        try:
            await _sweep_thrice(keeper, context, markers, is_settled)
        finally:
            is_settled.set()
            if not keeper.known().has_begun:
                markers.swept.discard(keeper.marker().key)

    await controller.tracking.say_deleted()
    for error in await asyncio.gather(renew_marker(), sweep_thrice(), return_exceptions=True):
        if error:
            level = logging.WARNING if isinstance(error, ApodotikoError) else logging.ERROR
            _log.log(level, "%s/%s: its objects are not tidied yet: %s", *controller.resource.key, explain(error))


async def _sweep_thrice(keeper: RunKeeper, context: Context, markers: Markers, is_settled: asyncio.Event) -> None:
    marker = keeper.marker()
    store = keeper.store or await marker.open_run(context)  # The store's Secret may be gone by now.

    async def sweep_once() -> None:
        try:
            if await is_wanted(context.kube, marker):
                return
        except KubeError as error:
            if error.status != 403:  # The operator's role in a namespace goes with that namespace.
                raise
        await sweep(store, replace(marker, is_swept=marker.key in markers.swept), context.settings)
        # The first commit of a training that had not yet opened its run may still be on its way.
        if marker.deletion_policy == "DeleteAll" and (keeper.store or pause):
            markers.swept.add(marker.key)
            is_settled.set()

    for pause in _SWEEP_PAUSES_SECONDS:
        await asyncio.sleep(pause)
        await _through_outage(sweep_once)


async def _through_outage(work: Callable[[], Awaitable[None]]) -> None:
    for tries_left in reversed(range(_OUTAGE_TRIES)):
        try:
            return await work()
        except (StoreError, KubeError) as error:
            is_outage = error.reason == "StoreUnavailable" if isinstance(error, StoreError) else error.status != 404
            if not (tries_left and is_outage):
                raise
        await asyncio.sleep(_OUTAGE_PAUSE_SECONDS)
    return None
