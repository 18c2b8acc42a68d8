"""The agent's handle on a trainer: a child process that starts on demand and stops when idle.

The two exchange JSON over a socket pair. The agent sends a job, the trainer asks for inputs by name, and the agent
answers with local files. So the trainer holds no URL and no token, and the agent neither torch nor a CUDA context.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

import numpy as np

from apodotiko.actions.action import Product
from apodotiko.counts import Counts
from apodotiko.transport.tensors import STORAGE, Arrays, read_header
from apodotiko_client.causes import FailureError
from apodotiko_client.job import Fetch, Job

_CANCEL_CHECK_SECONDS = 0.1
_OUTPUT_LINE_BYTES = 2**14
_THREAD_VARIABLES = ("APODOTIKO_CPU", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PASSED_ON = ("APODOTIKO_CPU", "APODOTIKO_DATA_DIR")


class _Child:
    def __init__(self, threads: int | None, keep_output: Callable[[str], None]) -> None:
        self.connection, theirs = Pipe()
        environment = {k: v for k, v in os.environ.items() if k in _PASSED_ON or not k.startswith("APODOTIKO_")}
        environment = {"PYTHONHASHSEED": "0", "PYTHONUNBUFFERED": "1"} | environment
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "apodotiko_client.site.child", str(theirs.fileno())],
                stdin=subprocess.PIPE,  # It ends when this closes, even if the agent is killed.
                stdout=subprocess.PIPE,  # What a task prints may quote cells.
                stderr=subprocess.STDOUT,
                env=environment | dict.fromkeys(_THREAD_VARIABLES if threads else (), str(threads)),
                pass_fds=[theirs.fileno()],
                process_group=0,
            )
        threading.Thread(target=self._pass_on_output, args=[keep_output], daemon=True).start()

    def _pass_on_output(self, keep: Callable[[str], None]) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            while printed := output.readline(_OUTPUT_LINE_BYTES):
                keep(printed.decode(errors="replace").rstrip())

    def run(self, job: Job, fetch: Fetch, cancelled: threading.Event, out: Path) -> dict[str, Any]:
        self._send({"job": job.model_dump(mode="json"), "out": str(out)})
        while "fetch" in (message := self._receive(cancelled)):
            with fetch(message["fetch"], message["most_bytes"]) as path:
                self._send(str(path))
                self._receive(cancelled)  # It has read the file.
        return message

    def _send(self, message: object) -> None:
        with suppress(OSError):  # The next `_receive` says that it has ended.
            self.connection.send_bytes(json.dumps(message).encode())

    def _receive(self, cancelled: threading.Event) -> dict[str, Any]:
        with suppress(EOFError, OSError):
            while not cancelled.is_set():
                if self.connection.poll(_CANCEL_CHECK_SECONDS):
                    message: dict[str, Any] = json.loads(self.connection.recv_bytes())
                    return message
                if self.process.poll() is not None:  # A data loader that it forked may hold the socket open.
                    break
        self.kill()
        if cancelled.is_set():
            raise FailureError("cancelled")
        raise FailureError("crashed", f"the trainer ended with code {self.process.returncode}")

    def kill(self) -> None:
        assert self.process.stdin
        if not self.process.stdin.closed:
            self.process.stdin.close()
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class TrainerProcess:
    """One job at a time."""

    def __init__(self, threads: int | None, idle_seconds: float, keep_output: Callable[[str], None]) -> None:
        self._threads, self._idle_seconds, self._keep_output = threads, idle_seconds, keep_output
        self._child: _Child | None = None
        self._idle_timer: threading.Timer | None = None
        self._busy, self._closed = threading.Lock(), False
        self.device = ""
        """As its first job found it."""
        self.has_rested = True
        """It has yet to start, or has stopped for being idle. A restart after a crash, which may be secret, is none."""

    def run(self, job: Job, fetch: Fetch, cancelled: threading.Event, out: Path) -> Product[Any]:
        """The product's arrays are files in the folder `out`."""
        with self._busy:
            if self._idle_timer:
                self._idle_timer.cancel()
            child = self._living_child()
            try:
                message = child.run(job, fetch, cancelled, out)
            except BaseException:
                self._stop()
                if self._closed:  # The agent is stopping, and has ended the trainer itself.
                    raise FailureError("cancelled") from None
                raise
            finally:
                self._idle_timer = threading.Timer(self._idle_seconds, self._stop_if_idle)
                self._idle_timer.daemon = True
                self._idle_timer.start()
            if message["is_spoiled"]:
                self._stop()
        self.device = self.device or message["device"]
        if "cause" in message:
            raise FailureError(message["cause"], message["detail"])
        result = message["result"] and job.request.action.result_type.model_validate(message["result"])
        arrays = {name: _arrays_in(out / name) for name in message["arrays"]}
        state = _arrays_in(out / "state") if message["has_state"] else None
        counts = message["texts"].pop("counts")
        return Product(result, arrays, state=state, counts=counts and Counts(**counts), **message["texts"])

    def close(self) -> None:
        self._closed = True
        if child := self._child:
            child.kill()  # Which ends a job that is running.
        if self._idle_timer:
            self._idle_timer.cancel()

    def _living_child(self) -> _Child:
        if self._closed:
            raise FailureError("cancelled")
        if self._child and self._child.process.poll() is not None:
            self._stop()
        self.has_rested = False
        self._child = self._child or _Child(self._threads, self._keep_output)
        return self._child

    def _stop_if_idle(self) -> None:
        with self._busy:
            if threading.current_thread() is self._idle_timer:  # Else a job has come and gone since.
                self.has_rested = True
                self._stop()

    def _stop(self) -> None:
        if child := self._child:
            self._child = None
            child.kill()
            child.connection.close()


def _arrays_in(path: Path) -> Arrays:
    with path.open("rb") as file:
        header = read_header(file, path.stat().st_size)
        offsets, offset = {}, file.tell()
    for slot in header.slots:
        offsets[slot.name], offset = offset, offset + slot.bytes
    return Arrays(header, lambda slot: np.fromfile(path, STORAGE[slot.dtype], slot.size, offset=offsets[slot.name]))
