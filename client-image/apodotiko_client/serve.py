"""Serves the client function over HTTP."""

import os
import ssl
from pathlib import Path

from aiohttp import web

from apodotiko.errors import InputError
from apodotiko.wire.server import FunctionServer
from apodotiko_client.function import ClientFunction


def serve(host: str, port: int, data_dir: Path, certificate: Path | None, key: Path | None, least_noise: float) -> None:
    app = FunctionServer(
        ClientFunction(data_dir, least_noise=least_noise).function(), os.environ.get("APODOTIKO_TOKEN", "")
    ).application()
    tls = None
    try:
        if certificate:
            tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            tls.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"--tls-cert, --tls-key: cannot be loaded: {error}") from None
    try:
        web.run_app(app, host=host, port=port, ssl_context=tls, access_log=None, print=None, shutdown_timeout=1)
    except OSError as error:
        raise InputError(f"--host, --port: cannot listen on {host}:{port}: {error.strerror}") from None
