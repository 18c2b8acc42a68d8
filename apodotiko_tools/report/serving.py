"""`apodotiko report --serve`: the page on loopback, made anew from the store whenever a browser asks."""

import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from apodotiko.errors import ApodotikoError, InputError, explain
from apodotiko_tools.report.comparison import grouped
from apodotiko_tools.report.page import TEMPLATES, render_page
from apodotiko_tools.report.run import StoredRun

_HOST = "127.0.0.1"
_REFRESH_SECONDS = 10


class LivePage:
    def __init__(self, load: Callable[[], list[StoredRun]]) -> None:
        self._load, self._drawing = load, threading.Lock()
        self._newest: tuple[object, str] = None, ""

    def text(self) -> str:
        """A training that has yet to begin, or a store that is away, is only waited for."""
        with self._drawing:  # Matplotlib's settings are the process's.
            try:
                runs = self._load()
            except ApodotikoError as error:
                return TEMPLATES.get_template("report/waiting.html.jinja").render(
                    why=explain(error), refresh=_REFRESH_SECONDS
                )
            state = [(run.checkpoint.run_id, run.checkpoint.commits) for run in runs]
            if state != self._newest[0]:
                is_live = any(run.checkpoint.state.phase == "Running" for run in runs)
                self._newest = state, render_page(grouped(runs), refresh=_REFRESH_SECONDS * is_live)
            return self._newest[1]


def serve(page: LivePage, port: int, say: Callable[[str], None]) -> None:
    """Until it is interrupted."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # A web page could give its own name this machine's address, and then read the report.
            if self.headers.get("Host", "").rsplit(":", 1)[0] not in (_HOST, "localhost"):
                self.send_error(421)
            elif urlsplit(self.path).path != "/":
                self.send_error(404)
            else:
                content = page.text().encode()
                self.send_response(200)
                self.send_header("Content-Type", "text/html; charset=utf-8")
                self.send_header("Content-Length", str(len(content)))
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(content)

        def log_message(self, format: str, *arguments: object) -> None:
            pass

    try:
        server = ThreadingHTTPServer((_HOST, port), Handler)
    except OSError as error:
        raise InputError(f"--port: cannot listen on {port}: {error.strerror}; choose another") from None
    with server:
        say(f"the report is at http://{_HOST}:{server.server_port}/ until you press Ctrl-C")
        server.serve_forever()
