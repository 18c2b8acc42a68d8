"""How a function's process listens for calls."""

import os
import ssl
import tempfile

from aiohttp import web

from apodotiko.errors import InputError
from apodotiko.wire.server import Function, FunctionServer

TLS_VARIABLE = "APODOTIKO_TLS_PEM"


def listen(function: Function, host: str, port: int, tls: ssl.SSLContext | None = None, drains: bool = False) -> None:
    """Serves callers that show APODOTIKO_TOKEN: with `tls`, or else with APODOTIKO_TLS_PEM, or else in plain HTTP.

    If it `drains`, SIGTERM closes the connections in good order and this returns. Otherwise signals are the caller's.
    """
    app = FunctionServer(function, os.environ.get("APODOTIKO_TOKEN", "")).application()
    pem = os.environ.pop(TLS_VARIABLE, None)  # So that no child process inherits the key.
    if tls is None and pem is not None:
        tls = _context_of(pem)
    try:
        web.run_app(
            app,
            host=host,
            port=port,
            ssl_context=tls,
            access_log=None,
            print=None,
            handle_signals=drains,
            shutdown_timeout=1,
        )
    except OSError as error:
        raise InputError(f"--host, --port: cannot listen on {host}:{port}: {error.strerror}") from None


def _context_of(pem: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # OpenSSL takes a key from Python only as a file. This one is readable by its owner alone.
    with tempfile.NamedTemporaryFile() as file:
        file.write(os.fsencode(pem))
        file.flush()
        try:
            context.load_cert_chain(file.name, password="")
        except ssl.SSLError:
            raise InputError(f"{TLS_VARIABLE}: is not a certificate and its key in PEM format") from None
    return context
