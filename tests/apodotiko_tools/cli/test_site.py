"""`apodotiko gateway`, `apodotiko site` and `run --listen`, given what a user might get wrong."""

import asyncio
import json
import socket

import pytest
from typer.testing import CliRunner

from apodotiko.errors import InputError
from apodotiko.gateway.membership import read_enrolment, read_standing
from apodotiko_client.site.dialling import run_site
from apodotiko_client.site.policy import load_policy
from apodotiko_tools.cli import app
from apodotiko_tools.local.gateway_folder import GatewayFolder
from apodotiko_tools.local.options import Listen, listen_option
from tests.support.command import saved
from tests.support.gateways import Federation, eventually, running
from tests.support.resources import flclient, training

URL = "https://127.0.0.1:1"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "rows.csv").write_text("age,ill\n50,no\n")


def command(line):
    """In this process, to be quick. An error comes as the exception that `main` would print."""
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def refused(line, message):
    with pytest.raises(InputError, match=message):
        command(line)


def while_listening(federation, line):
    async def main():
        async with running(federation):
            return await asyncio.to_thread(command, line)

    return asyncio.run(main())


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
    refused("site join a.json", "--data-dir: is required")
    refused("site join a.json --data-dir absent", "absent is not a folder")
    refused("site join a.json --data-dir data --task tabel", "--task: no task named 'tabel'.*did you mean table")
    (tmp_path / "empty").mkdir()
    refused("site join a.json --data-dir empty", "--task: is required")
    for verb in ("status", "run"):
        refused(f"site {verb}", "has not joined a gateway")
    command("site init --data-dir data --store https://s3.example.org")
    refused("site join a.json --data-dir data --task images", "exists and says otherwise")

    printed = while_listening(federation, "site join a.json").stdout
    key = read_enrolment(tmp_path / "site").public_key
    assert key == federation.folder.find("a").public_key and key in printed
    status = command("site status -o json")
    assert status.exit_code == 1 and json.loads(status.stdout)["state"] == "stopped"


def test_a_first_policy_has_the_invitations_stores_and_the_task_of_the_data_and_a_later_one_is_not_changed(tmp_path):
    for name in ("cats/1.jpg", "dogs/1.PNG", "labels.csv"):
        (path := tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    invite = f"gateway invite a --gateway-dir gateway --url {Federation(tmp_path).url} --out a.json --store"
    refused(f"{invite} s3://models", "--store.*is not an http")
    command(f"{invite} https://s3.example.org/models")
    assert "https://s3.example.org/models" in command("site join a.json --data-dir photos").stdout
    policy = load_policy(tmp_path / "site" / "policy.yaml")
    assert ([it.name for it in policy.tasks], policy.stores) == (["images"], ["https://s3.example.org/models"])
    command(f"{invite} https://elsewhere.example.org")
    assert "warning: the coordinator uses the store https://elsewhere" in command("site join a.json").stdout
    assert load_policy(tmp_path / "site" / "policy.yaml") == policy


def test_a_site_joins_before_the_gateway_listens_and_its_agent_enrols_it(tmp_path):
    federation = Federation(tmp_path)
    command("gateway invite a --gateway-dir gateway --out a.json")
    printed = command("site join a.json --data-dir data").stdout
    assert "will join" in printed and "connection refused" in printed
    command("site join a.json --data-dir data --folder thief")

    async def main():
        agent = asyncio.create_task(run_site(tmp_path / "site"))
        await eventually(lambda: "yet to enrol" in read_standing(tmp_path / "site").message)
        async with running(federation):
            federation.tasks.append(agent)
            await eventually(lambda: federation.exchange.status("a").connected)
            with pytest.raises(InputError, match="refuses: the invitation has been used"):
                await run_site(tmp_path / "thief")

    asyncio.run(main())
    assert federation.folder.find("a").public_key in printed
    secret = json.loads((tmp_path / "a.json").read_text())["secret"]
    assert not [it for it in (tmp_path / "site").glob("*.json*") if secret in it.read_text()]


def test_an_expired_invitation_is_an_error_whether_or_not_the_gateway_listens(tmp_path):
    federation = Federation(tmp_path)
    (tmp_path / "a.json").write_text(federation.folder.invite("a", -1).as_text())
    refused("site join a.json --data-dir data", "the invitation expired at")
    with pytest.raises(InputError, match="refuses: the invitation expired at"):
        while_listening(federation, "site join a.json")
    refused("site run", "has not joined a gateway")


def test_a_site_keeps_its_one_key_until_it_asks_for_a_new_one_or_joins_another_gateway(tmp_path):
    def key_after_joining(federation, options=""):
        (tmp_path / "a.json").write_text(federation.folder.invite("a", 60).as_text())
        while_listening(federation, f"site join a.json {options}")
        enrolled = federation.folder.find("a")
        assert (enrolled.public_key, enrolled.invitation) == (command("site key").stdout.strip(), None)
        return enrolled.public_key

    federation, other = Federation(tmp_path), Federation(tmp_path / "other")
    command("site init --data-dir data --store https://s3.example.org")
    first = command("site key").stdout.strip()
    assert key_after_joining(federation) == key_after_joining(federation) == first
    assert len({first, key_after_joining(federation, "--new-key"), key_after_joining(other)}) == 3


def test_where_sites_take_part_a_run_is_not_its_own_helper(tmp_path):
    sites = [flclient(name, site={}) for name in "abc"]
    saved(tmp_path, *sites, training(clients=0, clientSelector={}, secureAggregation={}), name="masked.yaml")
    command(f"gateway invite a --gateway-dir g --url {URL}")
    refused("run masked.yaml --out out --listen 127.0.0.1:1 --gateway-dir g", "secureAggregation.helper: is required")
    assert not (tmp_path / "out").exists()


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
