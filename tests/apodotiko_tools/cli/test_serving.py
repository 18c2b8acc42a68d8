"""`client serve` and `helper serve` start only in a way that gives nothing away by accident."""

import pytest
from typer.testing import CliRunner

from apodotiko.errors import InputError
from apodotiko.resources.client import FLClient
from apodotiko.transport import listening
from apodotiko_client.site.policy import load_policy
from apodotiko_operator.cluster import workloads
from apodotiko_operator.runtimes.knative import service_manifest
from apodotiko_operator.runtimes.pods import pod_manifest
from apodotiko_tools.cli import app
from tests.support.resources import flclient
from tests.support.schedules import SETTINGS


@pytest.fixture(autouse=True)
def listened(tmp_path, monkeypatch):
    """The addresses that a command would have listened on."""
    hosts = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("APODOTIKO_TOKEN", "0123456789abcdef")
    monkeypatch.setattr(listening.web, "run_app", lambda app, host, **_: hosts.append(host))
    monkeypatch.setattr("apodotiko.logs.configure_logs", lambda as_json: None)
    monkeypatch.setattr("apodotiko.transport.stopping.exit_at_once_on_sigterm", lambda: None)
    monkeypatch.setattr("apodotiko_client.agent.pod.serve_own_data", lambda data, host, *_: hosts.append(f"own {host}"))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "rows.csv").write_text("age,ill\n50,no\n")
    (tmp_path / "roster.txt").touch()
    return hosts


def command(line, **variables):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False, env=variables)


def refused(line, message, **variables):
    with pytest.raises(InputError, match=message):
        command(line, **variables)


def test_a_client_is_served_only_as_a_site_or_for_its_owner(listened):
    refused("client serve --host 127.0.0.1 --data-dir data", "--folder or --own-data: one is required")
    refused("client serve --host 127.0.0.1 --folder site --own-data", "site init --folder site")
    assert not listened


def test_one_command_gives_a_listening_site_its_policy_and_its_key(listened, tmp_path):
    refused("site init --data-dir data --store s3://models", "--store.*is not an http")
    printed = command("site init --data-dir data --store https://s3.example.org/models").stdout
    assert load_policy(tmp_path / "site" / "policy.yaml").stores == ["https://s3.example.org/models"]
    assert command("site key").stdout.strip() in printed
    command("client serve --folder site --host 127.0.0.1", APODOTIKO_OWN_DATA="true")
    assert listened == ["127.0.0.1"]


@pytest.mark.parametrize(
    "server", ["client serve --own-data", "client serve --folder site --plain-http", "helper serve --roster roster.txt"]
)
def test_off_loopback_a_server_needs_tls(listened, server):
    command("site init --data-dir data --store https://s3.example.org/models")
    for host in ("", "--host ::", "--host 192.0.2.1", "--host localhost.example.org"):
        refused(f"{server} {host}", "--tls-cert: is required to listen on")
    assert not listened
    for host in ("127.0.0.2", "::1", "localhost"):
        command(f"{server} --host {host}")
    assert len(listened) == 3


def test_a_trainings_own_pods_start_with_what_the_operator_gives_them(listened):
    workload = workloads.client_workload(FLClient.model_validate(flclient("c")), SETTINGS)
    for pod in (pod_manifest(workload, SETTINGS), service_manifest(workload, SETTINGS)["spec"]["template"]):
        (container,) = pod["spec"]["containers"]
        words = [*container["command"][1:], *container.get("args", ())]
        command(" ".join(words), **{it["name"]: it["value"] for it in container["env"] if "value" in it})
    assert listened == ["own 0.0.0.0"] * 2
