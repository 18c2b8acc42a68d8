"""Imports what a command or a worker imports, once, and forks a real one for each stand-in of sitecustomize.py."""

import fcntl
import importlib
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

from sitecustomize import WORKER, import_settings

from apodotiko_client.agent.process import lasting_imports

# Torch stays out of a command, as it does for a user.
IMPORTS = {
    "command": ["apodotiko_tools.cli", "apodotiko_tools.local.runner", "apodotiko_tools.simulator.simulation"],
    "worker": ["apodotiko_client.agent.function", "aiohttp.web"],
}
# What tables and privacy load on first use.
LIBRARIES = ["numpy.random", "pyarrow.compute", "pyarrow.csv", "pandas", "dp_accounting"]


def next_stand_in(listener):
    """Returns only in a fork. The server ends when its input closes."""
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        channel, _ = listener.accept()
        if not os.fork():
            listener.close()
            return channel
        channel.close()
        with suppress(ChildProcessError):
            os.waitpid(-1, os.WNOHANG)
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    os._exit(0)


def watch(child, stand_in):
    """Ties the two together: each ends with the other. It never returns."""

    def kill_with_stand_in():
        with suppress(OSError):
            stand_in.poll(None)
            os.kill(child, signal.SIGKILL)

    threading.Thread(target=kill_with_stand_in, daemon=True).start()
    with suppress(OSError):
        stand_in.send(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    os._exit(0)


def take_over(channel):
    """Returns only in the child, which then has the stand-in's files, arguments, variables and folder."""
    with channel, Connection(os.dup(channel.fileno())) as stand_in:
        try:
            stand_in.send(import_settings())
            numbers, arguments, variables, folder = stand_in.recv()
            files = socket.recv_fds(channel, 1, len(numbers))[1]
        except (EOFError, OSError):  # It starts cold, or was stopped.
            os._exit(0)
        if child := os.fork():
            for file in files:
                os.close(file)
            watch(child, stand_in)
    spares = [fcntl.fcntl(it, fcntl.F_DUPFD, max(numbers) + 1) for it in files]
    for file in files:
        os.close(file)
    for spare, number in zip(spares, numbers, strict=True):
        os.dup2(spare, number)
        os.close(spare)
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    importlib.invalidate_caches()
    sys.argv[:] = arguments


def main(kind, listener):
    with lasting_imports():
        for name in (*IMPORTS[kind], *LIBRARIES):
            importlib.import_module(name)
    take_over(next_stand_in(socket.socket(fileno=int(listener))))
    # Forks that shared their generators would hide a missing seed.
    sys.modules["numpy.random"].seed()
    if kind == "worker":
        sys.modules["torch"].default_generator.seed()
        runpy.run_module(WORKER, run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
