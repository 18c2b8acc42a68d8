"""The processes that listen in a training's pods, started as the operator starts them."""

import os
import ssl
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import pytest
import trustme

from tests.support.processes import free_ports, succeeds, until

TOKEN = "0123456789abcdef"
COMMANDS = {
    "client": [sys.executable, "-m", "apodotiko.cli", "client", "serve"],
    "aggregator": [sys.executable, "-m", "apodotiko_aggregator", "serve"],
}


@contextmanager
def started(command, **variables):
    (port,) = free_ports(1)
    variables |= {"APODOTIKO_TOKEN": TOKEN, "APODOTIKO_OWN_DATA": "true"}
    variables |= {"APODOTIKO_HOST": "127.0.0.1", "PORT": str(port)}
    with subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, port
        finally:
            process.kill()


def is_healthy(url, tls=None):
    return succeeds(lambda: urllib.request.urlopen(f"{url}/healthz", context=tls).close())


@pytest.mark.parametrize("name", COMMANDS)
def test_with_a_certificate_a_function_speaks_only_tls(name, tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    with started([*COMMANDS[name], "--tls-cert", tmp_path / "tls.pem"]) as (_, port):
        until(lambda: is_healthy(f"https://127.0.0.1:{port}", trusting), "an answer over TLS")
        assert not is_healthy(f"http://127.0.0.1:{port}")


@pytest.mark.parametrize("pem", ["", "not a certificate"])
def test_a_bad_certificate_stops_a_function_and_never_means_plain_http(pem, tmp_path):
    (tmp_path / "tls.pem").write_text(pem)
    with started([*COMMANDS["aggregator"], "--tls-cert", tmp_path / "tls.pem"]) as (process, _):
        assert process.wait(60) == 1
        assert process.stderr.read().startswith("--tls-cert, --tls-key: cannot be loaded")
