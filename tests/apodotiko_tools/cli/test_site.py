"""`apodotiko gateway`, `apodotiko site` and `run --listen`, given what a user might get wrong."""

import asyncio
import json
import socket

import pytest
from typer.testing import CliRunner

from apodotiko.errors import ApodotikoError, InputError
from apodotiko.gateway.membership import read_enrolment
from apodotiko_tools.cli import app
from apodotiko_tools.local.gateway_folder import GatewayFolder
from apodotiko_tools.local.options import Listen, listen_option
from tests.support.command import saved
from tests.support.gateways import Federation, running
from tests.support.resources import flclient, training

URL = "https://127.0.0.1:1"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    """In this process, to be quick. An error comes as the exception that `main` would print."""
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def refused(line, message):
    with pytest.raises(InputError, match=message):
        command(line)


def test_a_gateway_folder_has_one_address_and_knows_its_sites(tmp_path):
    refused("gateway invite a --gateway-dir g", "holds no gateway yet")
    for url in ("http://host", "https://host/path", "https://host:99999", "host:8443"):
        refused(f"gateway invite a --gateway-dir g --url {url}", "--url: ")
    command(f"gateway invite cleveland --gateway-dir g --url {URL}/ --out c.json")
    assert (
        json.loads((tmp_path / "c.json").read_text())["url"] == URL and not (tmp_path / "c.json").stat().st_mode & 0o77
    )
    refused("gateway invite cleveland --gateway-dir g --out g", "is not a plain file")
    refused("gateway invite a --gateway-dir g --url https://other", f"know it as {URL}")
    refused(f"gateway invite a --url {URL}", "goes with --gateway-dir")
    refused("gateway invite a --gateway-dir g --hours nan", "--hours: must be above 0")
    refused("gateway revoke a --gateway-dir g -n research", "is for a laptop")
    refused("gateway invite ../A --gateway-dir g", "is not a name")
    refused("gateway revoke clevelant --gateway-dir g", "did you mean cleveland")
    assert GatewayFolder(tmp_path / "g").find("cleveland").invitation
    command("gateway revoke cleveland --gateway-dir g")
    assert GatewayFolder(tmp_path / "g").find("cleveland") is None


def test_a_join_that_fails_keeps_the_invitation_usable(tmp_path):
    federation = Federation(tmp_path)
    invitation = json.loads(federation.folder.invite("a", 60).as_text())
    for change, message in (
        ({"formatVersion": 2}, "upgrade Apodotiko"),
        ({"url": "http://host"}, "url: .* is not like https"),
        ({"ca": "none"}, "ca: is not a certificate"),
    ):
        (tmp_path / "a.json").write_text(json.dumps(invitation | change))
        refused("site join a.json", f"a.json.*{message}")
    (tmp_path / "a.json").write_text(json.dumps(invitation)[:-9])
    refused("site join a.json", "cut short")
    (tmp_path / "a.json").write_text(json.dumps(invitation))
    refused("site join a.json", "--data-dir and --task: are required")
    refused("site join a.json --data-dir absent --task table", "absent is not a folder")
    refused("site join a.json --data-dir . --task tabel", "--task: no task named 'tabel'.*did you mean table")
    with pytest.raises(ApodotikoError, match="cannot be reached: connection refused"):
        command("site join a.json --data-dir . --task table")
    for verb in ("status", "run"):
        refused(f"site {verb}", "has not joined a gateway")

    async def join(line):
        async with running(federation):
            return await asyncio.to_thread(command, line)

    with pytest.raises(InputError, match="exists and says otherwise"):
        asyncio.run(join("site join a.json --data-dir . --task images"))
    printed = asyncio.run(join("site join a.json --data-dir . --task table")).stdout
    key = read_enrolment(tmp_path / "site").public_key
    assert key == federation.folder.find("a").public_key and key in printed
    status = command("site status -o json")
    assert status.exit_code == 1 and json.loads(status.stdout)["state"] == "stopped"


def test_listen_goes_with_sites(tmp_path):
    saved(tmp_path, flclient("a", site={}), training(clients=0, clientSelector={}), name="sites.yaml")
    saved(tmp_path, training(), name="pool.yaml")
    command(f"gateway invite a --gateway-dir g --url {URL}")
    refused("run sites.yaml --out out", "a site needs a gateway")
    refused("run sites.yaml --out out --listen :8443", "go together")
    refused("run pool.yaml --out out --listen :8443 --gateway-dir g", "nobody would dial in")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused(f"run sites.yaml --out out --listen 127.0.0.1:{taken.getsockname()[1]} --gateway-dir g", "in use")
    for address in ("host", ":0", ":65536", "https://host:1", "::1:80"):
        refused(f"run sites.yaml --out out --listen {address} --gateway-dir g", "is not HOST:PORT")
    for address, host in (("80", ""), (":80", ""), ("[::1]:80", "::1"), ("localhost:80", "localhost")):
        assert listen_option(address, tmp_path) == Listen(host, 80, tmp_path)
