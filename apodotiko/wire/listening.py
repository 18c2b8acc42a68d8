"""How a function's process listens for calls."""

import os
import ssl
from pathlib import Path

from aiohttp import web

from apodotiko.errors import InputError
from apodotiko.wire.server import Function, FunctionServer


def listen(function: Function, host: str, port: int, certificate: Path | None = None, key: Path | None = None) -> None:
    """Serves callers that show APODOTIKO_TOKEN, over TLS if there is a certificate. The signals stay as they are."""
    app, tls = FunctionServer(function, os.environ.get("APODOTIKO_TOKEN", "")).application(), None
    try:
        if certificate:
            tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            tls.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"--tls-cert, --tls-key: cannot be loaded: {error}") from None
    try:
        web.run_app(
            app,
            host=host,
            port=port,
            ssl_context=tls,
            access_log=None,
            print=None,
            handle_signals=False,
            shutdown_timeout=1,
        )
    except OSError as error:
        raise InputError(f"--host, --port: cannot listen on {host}:{port}: {error.strerror}") from None
