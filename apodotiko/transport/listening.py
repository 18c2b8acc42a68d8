"""How a function or a helper listens for calls."""

import ipaddress
import os
import ssl
from pathlib import Path

from aiohttp import web

from apodotiko.errors import InputError
from apodotiko.transport.server import Function, FunctionServer


def server_context() -> ssl.SSLContext:
    """It takes TLS 1.2 and later."""
    return ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)


def tls_of(certificate: Path | None, key: Path | None = None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise InputError("--tls-key: needs --tls-cert")
        return None
    context = server_context()
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"--tls-cert, --tls-key: cannot be loaded: {error}") from None
    return context


def require_tls_off_loopback(host: str, certificate: Path | None, otherwise: str = "") -> None:
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host == "localhost"
    if certificate is None and not is_loopback:
        cure = f"give it and --tls-key, or listen only on this machine with --host 127.0.0.1{otherwise}"
        raise InputError(f"--tls-cert: is required to listen on {host or 'every address'}; {cure}")


def listen(function: Function, host: str, port: int, tls: ssl.SSLContext | None = None, drains: bool = False) -> None:
    """Serves callers that show APODOTIKO_TOKEN."""
    run_server(FunctionServer(function, os.environ.get("APODOTIKO_TOKEN", "")).application(), host, port, tls, drains)


def run_server(app: web.Application, host: str, port: int, tls: ssl.SSLContext | None, drains: bool) -> None:
    """If it `drains`, SIGTERM closes the connections in good order and this returns. Else signals are the caller's."""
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
