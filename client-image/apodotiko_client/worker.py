"""A local runner's worker: the same function, on a socket that its parent opened, for as long as that lives."""

import json
import logging
import os
import socket
import sys
import threading
from pathlib import Path

from aiohttp import web

from apodotiko.logs import configure_logs
from apodotiko.wire.server import FunctionServer


def _exit_with_parent() -> None:
    # Not through sys.stdin, whose lock a forked child of the task would inherit.
    while os.read(0, 4096):
        pass
    os._exit(0)


def main() -> None:
    settings = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    configure_logs(level=logging.WARNING)
    from apodotiko_client.function import ClientFunction

    function = ClientFunction(Path(settings["dataDir"]), pooled=True)
    app = FunctionServer(function.function(), settings["token"]).application()
    web.run_app(app, sock=socket.socket(fileno=settings["socket"]), access_log=None, print=None)


if __name__ == "__main__":
    main()
