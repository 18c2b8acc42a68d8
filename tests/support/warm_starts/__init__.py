"""Spares a command its second of imports, and a local worker its two. Each is still a new process."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.warm_starts.sitecustomize import SERVERS

_HERE = Path(__file__).parent
_OF_A_WORKER = dict.fromkeys(("APODOTIKO_CPU", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONUNBUFFERED"), "1")


@contextmanager
def fork_servers():
    """Gives the variables under which commands and workers are forked from a server each."""
    path = {"PYTHONPATH": f"{os.environ['PYTHONPATH']}{os.pathsep}{_HERE}"}
    of_a_command = os.environ | path
    of_a_worker = {"PYTHONHASHSEED": "0"} | of_a_command | _OF_A_WORKER | {"CUDA_VISIBLE_DEVICES": ""}
    with _server("command", of_a_command) as command, _server("worker", of_a_worker) as worker:
        yield path | {SERVERS["command"]: command, SERVERS["worker"]: worker}


@contextmanager
def _server(kind, environment):
    # Not in pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory() as folder:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(f"{folder}/socket")
            listener.listen()
            server = subprocess.Popen(
                [sys.executable, "-P", _HERE / "server.py", kind, str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                pass_fds=[listener.fileno()],
                process_group=0,
            )
        try:
            yield f"{folder}/socket"
        finally:
            printed = server.communicate()[0].decode()
        assert server.returncode == 0, printed
