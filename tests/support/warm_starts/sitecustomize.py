"""Makes a starting command or worker stand in for a fork of server.py. It hands over its files, and ends alike."""

import os
import sys

SERVERS = {"command": "WARM_COMMAND_SERVER", "worker": "WARM_WORKER_SERVER"}
WORKER = "apodotiko_client.agent.worker"
_READ_ONCE = ("APODOTIKO_", "CUDA_", "LANG", "LC_", "MKL_", "OMP_", "OPENBLAS_", "PYTHON", "SSL_", "TORCH_")


def import_settings():
    """A process that differs in these from the server starts cold."""
    return sys.prefix, {name: value for name, value in os.environ.items() if name.startswith(_READ_ONCE)}


def _hand_over(address):
    import signal
    import socket
    from multiprocessing.connection import Client

    # The listing's own descriptor is closed by the time it is checked.
    files = [int(it) for it in os.listdir("/dev/fd") if os.path.exists(f"/dev/fd/{it}")]  # noqa: PTH110, PTH208
    with Client(address) as server:
        if server.recv() != import_settings():
            return
        server.send((files, sys.argv, dict(os.environ), os.getcwd()))  # noqa: PTH109
        with socket.socket(fileno=os.dup(server.fileno())) as channel:
            socket.send_fds(channel, [b"."], files)
        code = server.recv()
    if code < 0:
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        signal.raise_signal(-code)
    os._exit(code)


if sys.orig_argv[-2:] == ["-m", WORKER] and SERVERS["worker"] in os.environ:
    _hand_over(os.environ[SERVERS["worker"]])
elif sys.argv[0].endswith("bin/apodotiko") and SERVERS["command"] in os.environ:
    _hand_over(os.environ[SERVERS["command"]])
