"""The processes that listen in a training's pods, started as the operator starts them."""

import os
import signal
import socket
import ssl
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import psutil
import pytest
import trustme

from apodotiko.resources.learning import LocalTraining
from apodotiko.transport.tensors import Header
from tests.support.processes import free_ports, succeeds, until
from tests.support.requests import request_of

TOKEN = "0123456789abcdef"
COMMANDS = {
    "client": [sys.executable, "-m", "apodotiko_tools.cli", "client", "serve"],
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


def has_loaded_torch(process):
    return any("libtorch" in it.path for it in psutil.Process(process.pid).memory_maps())


def test_a_client_ends_on_sigterm_while_it_imports_torch_and_is_not_healthy_until_then():
    with started(COMMANDS["client"]) as (process, port):
        until(lambda: has_loaded_torch(process), "torch's import", every=0.01)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))
        process.terminate()
        process.send_signal(signal.SIGCONT)
        # The default, which a container's first process does not have, would give -15.
        assert process.wait(60) == signal.SIGTERM


def test_a_process_ends_on_sigterm_while_c_code_holds_the_interpreter():
    setup = "from apodotiko.transport.stopping import exit_at_once_on_sigterm as it; it()"
    code = f"{setup}; import itertools, os; os.write(2, b'.'); sum(itertools.repeat(0))"
    with started([sys.executable, "-c", code]) as (process, _):
        assert process.stderr.read(1) == "."
        busy = sum(psutil.Process(process.pid).cpu_times()) + 0.05
        until(lambda: sum(psutil.Process(process.pid).cpu_times()) > busy, "the endless sum", every=0.01)
        process.terminate()
        assert process.wait(60) == signal.SIGTERM


def test_a_client_ends_on_sigterm_in_the_middle_of_a_fit_and_leaves_no_frozen_files(s3_store, tmp_path):
    store = s3_store()

    def status_of(id, wait_seconds, **fields):
        body = request_of(task="digits", **fields).model_dump_json().encode()
        url = f"http://127.0.0.1:{port}/invocations/{id}?waitSeconds={wait_seconds}"
        put = urllib.request.Request(url, body, {"Authorization": f"Bearer {TOKEN}"}, method="PUT")
        with urllib.request.urlopen(put) as answer:
            return answer.status

    with started(COMMANDS["client"], TMPDIR=str(tmp_path)) as (process, port):
        until(lambda: is_healthy(f"http://127.0.0.1:{port}"), "the function")
        assert status_of("first", 60, action="initialize", writes={"model": store.create_url("model")}) == 200
        store.replace("frozen", Header([], {}).encode(), None)
        reads = {name: store.read_url(name) for name in ("model", "frozen")}
        fit = {"action": "fit", "reads": reads, "writes": {"update": store.create_url("update")}}
        fit["local"] = LocalTraining(epochs=10_000, batchSize=1)
        until(lambda: status_of("fit", 1, **fit) == 202 and list(tmp_path.glob("apodotiko-frozen-*/*")), "the fit")
        assert status_of("fit", 1, **fit) == 202
        process.terminate()
        assert process.wait(60) == signal.SIGTERM
    assert not list(tmp_path.glob("apodotiko-*"))
