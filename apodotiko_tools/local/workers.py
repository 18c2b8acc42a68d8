"""A bounded pool of worker processes that stand in for any number of clients.

A task should feel as it does in a script. What it prints is shown and kept, with its client's name, and an exception
ends the run at once, where a cluster would try again. A worker that dies is reported and replaced.
"""

import asyncio
import base64
import heapq
import itertools
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import aiohttp

from apodotiko.actions.action import Reply, Request
from apodotiko.actions.compare import Compare
from apodotiko.driver.calls import Caller, CallError, Endpoint
from apodotiko.errors import TaskError
from apodotiko_tools.local.options import RunOptions, Say
from apodotiko_tools.local.output import WorkerOutput


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self, options: RunOptions, use_gpu: bool) -> None:
        self._options, self._use_gpu = options, use_gpu
        self._start()

    def _start(self) -> None:
        options, token = self._options, secrets.token_urlsafe(24)
        # One thread each, so that a result does not depend on how many workers share the machine.
        environment = os.environ | {"APODOTIKO_CPU": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment |= {} if self._use_gpu else {"CUDA_VISIBLE_DEVICES": ""}
        # A set of strings has the same order in all, so that they number a vocabulary alike.
        environment = {"PYTHONHASHSEED": "0"} | environment | {"PYTHONUNBUFFERED": "1"}
        self.output = WorkerOutput(options.out / "workers.log", options.say)
        with socket.create_server(("127.0.0.1", 0)) as listener, self.output.inlet() as inlet:
            # Its own process group keeps Ctrl-C from it; it ends when we kill it or when its input closes.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "apodotiko_client.agent.worker"],
                stdin=subprocess.PIPE,
                stdout=inlet,
                stderr=inlet,
                env=environment,
                pass_fds=[listener.fileno()],
                process_group=0,
            )
            self.endpoint = Endpoint(f"http://127.0.0.1:{listener.getsockname()[1]}", token)
            message = {"socket": listener.fileno(), "token": token, "dataDir": str(options.data_dir.resolve())}
            message |= {"task": base64.b64encode(options.pickled_task or b"").decode(), "path": sys.path}
            message |= {"openedFiles": str(options.opened_files.resolve())}
        assert self._process.stdin
        self._process.stdin.write(json.dumps(message).encode() + b"\n")
        self._process.stdin.flush()

    async def living_endpoint(self, last_try_failed: bool) -> Endpoint:
        if (code := self._process.poll()) is not None:
            raise CallError(f"its worker process {_ending(code)}; see {self.output.log}")
        return self.endpoint

    def revive(self) -> None:
        if self._process.poll() is not None:
            self.stop()
            self._start()

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self.output.close()
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()


def _ending(code: int) -> str:
    if code >= 0 or -code not in set(signal.Signals):
        return f"ended with code {code}"
    hint = "perhaps for lack of memory" if -code == signal.SIGKILL else signal.strsignal(-code)
    return f"was killed by {signal.Signals(-code).name} ({hint})"


class WorkerPool:
    def __init__(self, workers: list[_Worker], session: aiohttp.ClientSession, on_traceback: Say | None) -> None:
        self._idle, self._session, self._caller = list(workers), session, Caller(session)
        self._waiting: list[tuple[bool, int, asyncio.Future[_Worker]]] = []
        self._workers, self._homes = workers, dict[str, _Worker]()
        self._waiting_for: dict[_Worker, deque[asyncio.Future[_Worker]]] = {it: deque() for it in workers}
        self._tickets, self._owner = itertools.count(), asyncio.current_task()
        self._on_traceback = on_traceback
        self.failure: TaskError | None = None

    async def invoke(
        self,
        name: str,
        is_fit: bool,
        request: Callable[[], Request],
        began: Callable[[], None] = lambda: None,
        resident: str | None = None,
    ) -> Reply:
        """Fits wait their turn; anything else goes first. A `resident` client always has the same worker."""
        turn: asyncio.Future[_Worker] = asyncio.get_running_loop().create_future()
        if resident:
            home = self._homes.setdefault(resident, self._workers[len(self._homes) % len(self._workers)])
            self._waiting_for[home].append(turn)
        else:
            heapq.heappush(self._waiting, (is_fit, next(self._tickets), turn))
        self._hand_out()
        try:
            worker = await turn
            worker.revive()
            worker.output.speaker = client.name if (client := request().client) else "evaluator"
            began()
            try:
                reply = await self._caller.invoke(
                    worker.living_endpoint, name, lambda: request().model_dump(mode="json")
                )
                worker.output.drain()
                if reply.traceback and self._on_traceback:
                    self._on_traceback(reply.traceback)
                    reply = reply.model_copy(update={"refusal": "fatal"})
                elif reply.traceback and isinstance(
                    request().action, Compare
                ):  # The model is ready, and must not wait for a mend.
                    worker.output.keep(reply.traceback)
                elif reply.traceback:
                    await self._end_the_run(worker, reply.traceback)
                if reply.refusal and not await self._is_healthy(worker):
                    worker.stop()  # It is about to end, and must not take the next invocation with it.
                return reply
            except asyncio.CancelledError:
                if self.failure or not await self._caller.cancel(worker.endpoint, name):
                    worker.stop()
                raise
        finally:
            if turn.done() and not turn.cancelled():
                self._idle.append(turn.result())
                self._hand_out()

    async def _end_the_run(self, worker: _Worker, traceback: str) -> None:
        """As Ctrl-C would, so that nobody is blamed and the same command resumes. It never returns."""
        if self.failure is None and self._owner:
            worker.output.keep(traceback)
            self.failure = TaskError(f"the task raised an exception on {worker.output.speaker}\n{traceback}")
            self._owner.cancel()
        await asyncio.Future()

    async def _is_healthy(self, worker: _Worker) -> bool:
        try:
            async with self._session.get(f"{worker.endpoint.url}/healthz") as response:
                return response.ok
        except (aiohttp.ClientError, TimeoutError):
            return False

    def _hand_out(self) -> None:
        for worker, turns in self._waiting_for.items():
            while turns and worker in self._idle:
                if not (turn := turns.popleft()).done():
                    self._idle.remove(worker)
                    turn.set_result(worker)
        while self._idle and self._waiting:
            turn = heapq.heappop(self._waiting)[2]
            if not turn.done():
                turn.set_result(self._idle.pop())


@asynccontextmanager
async def worker_pool(options: RunOptions, count: int, use_gpu: bool = False) -> AsyncIterator[WorkerPool]:
    workers: list[_Worker] = []
    try:
        workers.extend(_Worker(options, use_gpu) for _ in range(count))
        async with aiohttp.ClientSession() as session:
            pool = WorkerPool(workers, session, options.on_traceback)
            try:
                yield pool
            except asyncio.CancelledError:
                if pool.failure is None or not (owner := asyncio.current_task()) or owner.uncancel():
                    raise
                raise pool.failure from None
    finally:
        for worker in workers:
            worker.stop()
