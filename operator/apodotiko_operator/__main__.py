"""The operator's process."""

import asyncio
import logging
import os
import signal
import socket
import sys
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, disable_created_metrics, generate_latest

from apodotiko.driver.calls import Caller, watchful_socket
from apodotiko.errors import ApodotikoError
from apodotiko.logs import configure_logs
from apodotiko_operator.context import Context
from apodotiko_operator.desk.server import DESK_PORT, Desk
from apodotiko_operator.kube import KubeError, connect
from apodotiko_operator.metrics import Metrics
from apodotiko_operator.settings import VARIABLE, Settings, parse_settings
from apodotiko_operator.supervision.leadership import while_leading
from apodotiko_operator.supervision.supervisor import Supervisor
from apodotiko_operator.supervision.watches import keep_watch

_log = logging.getLogger("apodotiko_operator")
_RESYNC_SECONDS = 60


async def _resync(supervisor: Supervisor, context: Context) -> bool:
    try:
        await supervisor.resync()
    except KubeError as error:
        _log.warning("cannot list the resources: %s", error)
        context.metrics.errors.labels("api").inc()
        return False
    return True


async def _lead(context: Context, namespace: str, pod: str) -> None:
    supervisor = Supervisor(context)
    context.metrics.leader.set(1)
    while not await _resync(supervisor, context):
        await asyncio.sleep(2)
    watching = asyncio.create_task(keep_watch(supervisor, context.settings.namespaces))
    parts = [watching, asyncio.create_task(context.runtimes.serve(namespace, pod))]
    try:
        while not (ended := (await asyncio.wait(parts, timeout=_RESYNC_SECONDS, return_when="FIRST_COMPLETED"))[0]):
            await _resync(supervisor, context)
        ended.pop().result()
    finally:
        for part in parts:
            part.cancel()
        await supervisor.stop()


def _metrics_application(metrics: Metrics) -> web.Application:
    async def scrape(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    app = web.Application()
    app.add_routes([web.get("/metrics", scrape), web.get("/healthz", health)])
    return app


@asynccontextmanager
async def _serving(app: web.Application, host: str | None, port: int) -> AsyncIterator[None]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
        yield
    finally:
        await runner.cleanup()


async def _operate(settings: Settings) -> bool:
    loop, metrics = asyncio.get_running_loop(), Metrics(settings.per_client_metrics)
    # Store calls block, and one training's dead store must not take every thread.
    loop.set_default_executor(ThreadPoolExecutor(64))
    # Every running invocation holds a connection, and no function may set a cookie for another.
    connector = aiohttp.TCPConnector(limit=0, socket_factory=watchful_socket)
    session = aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar())
    host, port = os.environ.get("APODOTIKO_HOST"), int(os.environ.get("PORT", "8080"))
    scraped = _serving(_metrics_application(metrics), host, port)
    async with scraped, connect() as kube, session, _serving(Desk(kube, settings).application(), None, DESK_PORT):
        context = Context(settings, kube, Caller(session, settings.poll_seconds), metrics)
        namespace = os.environ.get("POD_NAMESPACE", "default")
        identity = os.environ.get("POD_NAME", socket.gethostname())
        task = asyncio.create_task(
            while_leading(kube, namespace, settings.lease, identity, lambda: _lead(context, namespace, identity))
        )
        loop.add_signal_handler(signal.SIGTERM, task.cancel)
        await asyncio.wait([task])
    return task.cancelled() or task.result()


def main() -> None:
    try:
        settings = parse_settings(os.environ.get(VARIABLE))
        configure_logs(settings.log_format == "json")
        disable_created_metrics()  # type: ignore[no-untyped-call]
        if not asyncio.run(_operate(settings)):
            sys.exit("the lease was lost; stopping, to start again as a follower")
    except ApodotikoError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
