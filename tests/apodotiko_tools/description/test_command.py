"""`apodotiko describe` as a user runs it: on a laptop's folders, on a run's folder, and with sites that dial in."""

import json
from contextlib import ExitStack

import pytest

from apodotiko_client.site.chain import read_chain
from tests.support.command import apodotiko, saved
from tests.support.hostile import MARKER, approving, write_patients, write_policy
from tests.support.processes import BIN, free_ports, until
from tests.support.resources import flclient, training
from tests.support.sheets import csv_of, save
from tests.support.sites import killed, without_proxies

pytestmark = pytest.mark.usefixtures("warm_starts")


def test_a_training_is_described_alike_before_and_after_it_runs(tmp_path):
    save(
        tmp_path / "data/t-c-0.xlsx",
        {"Data": [["Age", "Outcome"], *([30 + n // 2, "yes" if n < 30 else "no"] for n in range(40))]},
    )
    save(tmp_path / "data/t-c-1.csv", csv_of(age=[*range(60, 80)] * 2, outcome=["Y"] * 4 + ["N"] * 36))
    config = {"target": "outcome", "map": {"outcome": {"Y": "yes", "N": "no"}}}
    file = saved(tmp_path, training(clients=2, task="table", config=config, stop={"maxRounds": 1}))
    before = json.loads(apodotiko("describe", file, "--out", "page.html", "-o", "json", cwd=tmp_path).stdout)
    outcome, age = before["columns"]
    assert [it["values"] for it in outcome["sites"].values()] == [{"yes": 30, "no": 10}, {"no": 36, "yes": 4}]
    assert (before["rows"], age["overall"]["mean"]) == (80, 54.5)
    assert [it["about"] for it in before["differences"]] == ["values", "mean"]
    assert (tmp_path / "page.html").read_text().count("<svg") == 2

    apodotiko("run", file, "--out", "run", "--workers", 1, cwd=tmp_path)
    assert json.loads(apodotiko("describe", "run", "-o", "json", cwd=tmp_path).stdout) == before
    assert "the mean is 39.5, against 69.5 elsewhere" in apodotiko("describe", "run", cwd=tmp_path).stdout


def test_tables_that_cannot_be_trained_on_are_still_described(tmp_path):
    save(tmp_path / "data/t-c-0.csv", csv_of(age=[*range(30, 39), 999], dose=[1] * 10))
    save(tmp_path / "data/t-c-1.csv", csv_of(age=range(30, 40)))
    file = saved(tmp_path, training(clients=2, task="table", config={"target": "outcome"}))
    printed = apodotiko("describe", file, "--dictionary", "first.yaml", cwd=tmp_path, code=1).stdout
    assert "dose, at t-c-1: the column is absent" in printed and "The training cannot begin" in printed
    assert '- {name: age, missingValues: ["999"]}' in printed
    assert "- {name: outcome, type: string" in (tmp_path / "first.yaml").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "only the data of images and table can be described"),
        (("--out", "page.pdf"), "must end in .html"),
        (("-n", "research"), "add --cluster"),
    ],
)
def test_a_slip_is_named(tmp_path, options, message):
    assert message in apodotiko("describe", saved(tmp_path, training()), *options, cwd=tmp_path, code=2).stderr


def test_exact_figures_are_never_shown_as_if_a_budget_covered_them(tmp_path):
    save(tmp_path / "data/t-c-0.csv", csv_of(age=[*range(40, 60)] * 2))
    spec = {"task": "table", "config": {"target": "outcome"}, "privacy": {"epsilon": 8}, "localTraining": {}}
    printed = apodotiko("describe", saved(tmp_path, training(clients=1, **spec)), "--out", "page.html", cwd=tmp_path)
    for text in (printed.stdout, (tmp_path / "page.html").read_text()):
        assert "spec.privacy.epsilon does not cover them" in " ".join(text.split())
    assert "49.5" in printed.stdout
    file = saved(tmp_path, training(clients=1, stop={"maxRounds": 1}, **spec | {"privacy": {"epsilon": 1000}}))
    apodotiko("run", file, "--out", "run", "--workers", 1, cwd=tmp_path)
    assert "sent only noisy counts" in apodotiko("describe", "run", cwd=tmp_path, code=2).stderr
    assert "they have noise in them" in " ".join(apodotiko("report", "run", cwd=tmp_path).stdout.split())
    at_a_site = saved(tmp_path, flclient("north", site={}), training(clients=0, clientSelector={}, **spec))
    assert "each site must approve" in apodotiko("describe", at_a_site, cwd=tmp_path, code=2).stderr


def test_each_site_tells_only_what_its_policy_allows_and_none_trains(tmp_path):
    rules = {"frank": {"leastCount": 10}, "wary": {"leastCount": 20}}
    (port,), gateway, environment = free_ports(1), ("--gateway-dir", tmp_path / "gateway"), without_proxies()
    for name in rules:
        invitation = ("--url", f"https://127.0.0.1:{port}", "--out", tmp_path / f"{name}.json")
        apodotiko("gateway", "invite", name, *gateway, *invitation)
    spec = {"task": "table", "config": {"target": "outcome", "minCount": 1}, "clientSelector": {}}
    spec["privacy"] = {"noise": "client", "noiseMultiplier": 5, "clipNorm": 1}
    mute = flclient("mute", site={"surveyWaitSeconds": 1})
    file = saved(tmp_path, *(flclient(name, site={}) for name in rules), mute, training(clients=0, **spec))
    command = [BIN / "apodotiko", "describe", file, "--listen", f"127.0.0.1:{port}", *gateway, "-o", "json"]
    with ExitStack() as stack:
        log = tmp_path / "log"
        process = stack.enter_context(killed(command, log, cwd=tmp_path, env=environment))
        until(lambda: "listening on" in log.read_text(), log.read_text)
        for name, policy in rules.items():
            write_patients(tmp_path / name / "data")
            folder = ("--folder", write_policy(tmp_path / name / "site", **policy))
            apodotiko("site", "join", tmp_path / f"{name}.json", *folder, env=environment)
            stack.enter_context(
                killed([BIN / "apodotiko", "site", "run", *folder], tmp_path / name / "log", env=environment)
            )
        stack.enter_context(approving(*(tmp_path / name / "site" for name in rules)))
        assert process.wait(300) == 0, log.read_text()
    printed = log.read_text()
    description = json.loads(printed[printed.index("{\n") :])
    columns = {it["name"]: it["sites"] for it in description["columns"]}
    assert MARKER not in printed and list(description["silent"]) == ["mute"]
    assert [columns["outcome"][it]["values"] for it in ("frank", "wary")] == [{"no": 40, "yes": 20}, {"no": 60}]
    assert min(columns["age"]["frank"]["histogram"]["counts"]) >= 10
    assert "mean" in columns["age"]["wary"]
    for name in rules:
        asked = {it["action"] for it in read_chain(tmp_path / name / "site/audit.jsonl") if it["event"] == "asked"}
        assert asked == {"survey"}
