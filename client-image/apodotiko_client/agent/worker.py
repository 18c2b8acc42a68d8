"""A local runner's worker: the same function, on a socket that its parent opened, for as long as that lives."""

import base64
import faulthandler
import json
import logging
import pickle
import socket
import sys
from pathlib import Path
from typing import Any

from aiohttp import web

from apodotiko.logs import configure_logs
from apodotiko.transport.server import FunctionServer
from apodotiko_client.agent.opened_files import note_opened_files
from apodotiko_client.agent.process import complete_account, exit_with_parent, lasting_imports


def main() -> None:
    settings = json.loads(sys.stdin.buffer.readline())
    faulthandler.enable(all_threads=False)
    exit_with_parent()
    complete_account()
    configure_logs(level=logging.WARNING)
    with lasting_imports():
        from apodotiko_client.agent.function import ClientFunction
        from apodotiko_client.runner import installed_task

    def given_task(_: object) -> Any:
        """An object from the parent's own script, through the parent's own pipe. Nothing else is ever unpickled."""
        return pickle.loads(base64.b64decode(settings["task"]))

    if settings["task"]:
        sys.path[:] = settings["path"]
    note_opened_files(Path(settings["openedFiles"]), [settings["dataDir"], str(Path(settings["openedFiles"]).parent)])
    function = ClientFunction(Path(settings["dataDir"]), True, given_task if settings["task"] else installed_task)
    app = FunctionServer(function.function(), settings["token"]).application()
    web.run_app(app, sock=socket.socket(fileno=settings["socket"]), access_log=None, print=None)


if __name__ == "__main__":
    main()
