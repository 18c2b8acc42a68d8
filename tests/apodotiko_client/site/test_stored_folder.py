"""A site's folder as release 0.1 left it, after one fit with noise and a state, and other policies of that release."""

import json
import shutil
from contextlib import closing

import dp_accounting
import pytest
import safetensors.torch
import yaml

from apodotiko.errors import InputError
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.chain import Chain, read_chain
from apodotiko_client.site.policy import load_policy, write_first_policy
from tests.support.hostile import MARKER, coordinator, site_command, write_patients
from tests.support.plugins.odd_tasks import Secretive
from tests.support.processes import ROOT

pytestmark = pytest.mark.usefixtures("near_trainers")
STORED = ROOT / "tests" / "fixtures" / "format-2" / "site"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "site")


@pytest.fixture
def store():
    first = Secretive().model().state_dict()
    with coordinator() as it:
        for name, prefix in (("model", "0."), ("frozen", "1.")):
            part = {key: tensor for key, tensor in first.items() if key.startswith(prefix)}
            it.objects[f"/models/{name}"] = safetensors.torch.save(part)
        yield it


def fit(folder, store, id, **fields):
    policy = yaml.safe_load((STORED / "policy.yaml").read_text())
    (folder / "policy.yaml").write_text(yaml.safe_dump(policy | {"stores": [f"{store.url}/models"]}))
    reads = {"frozen": f"{store.url}/models/frozen"}
    with open_agent(folder) as agent:
        return store.ask(agent, id=id, task="secretive", config={"note": "kept"}, reads=reads, **fields)


def old_policy(tmp_path, table=None, **fields):
    write_patients(tmp_path / "data")
    (tmp_path / "site").mkdir(exist_ok=True)
    old = {"version": 1, "dataDir": "../data", "tasks": [{"name": "table"} | (table or {})]} | fields
    (tmp_path / "site" / "policy.yaml").write_text(f"# Agreed in March.\n{yaml.safe_dump(old)}")
    return tmp_path / "site" / "policy.yaml"


def test_a_kept_update_leaves_again_as_the_same_bytes_and_is_charged_once(folder, store):
    (kept,) = STORED.glob("results/*")
    assert fit(folder, store, "run-1", state_to=1).result.loss is None
    assert [body for _, body in store.uploads] == [(kept / "out").read_bytes()]
    assert (folder / "ledger.jsonl").read_bytes() == (STORED / "ledger.jsonl").read_bytes()


def test_the_next_fit_goes_on_from_the_kept_state_and_the_logs_read_as_one(folder, store):
    assert fit(folder, store, "run-2", state_from=1, state_to=2).refusal is None
    states = sorted(folder.glob("states/*/*"))
    assert [safetensors.torch.load_file(it)["1.num_batches_tracked"] for it in states] == [1, 2]
    assert site_command(folder, "log").count("fit of secretive") == 2
    assert "lines are intact" in site_command(folder, "log", "--verify")
    assert "2 results with noise" in site_command(folder, "budget")


def test_an_old_update_is_charged_for_the_whole_distance_between_two_data_sets(folder):
    spent = json.loads(site_command(folder, "budget", "-o", "json"))["epsilon"]
    assert 1 <= spent / dp_accounting.get_epsilon_gaussian(5 / 2, 1e-5) < 1.15


def test_what_the_old_policy_let_leave_exactly_now_needs_an_approval(folder, store):
    assert fit(folder, store, "run-2", privacy=None).message.startswith("awaits approval")


def test_an_old_policy_keeps_its_bounds_and_gains_the_columns_that_it_did_not_keep_out(tmp_path):
    options = {"target": {"oneOf": ["outcome"]}, "ignore": {"includes": ["Name", "note"]}}
    kept = {
        "hours": ["Sat-Sun"],
        "mostEpochs": 3,
        "secureAggregation": {"helperKey": "A" * 43 + "=", "leastClients": 4},
    }
    old = {"privacy": {"leastNoise": 5, "totalEpsilon": 2}, "release": {"surveys": True, "leastCount": 20}}
    path = old_policy(tmp_path, {"options": options}, **kept, **old)
    text, policy = path.read_text(), load_policy(path)
    assert (policy.privacy.total_epsilon, policy.least_count, policy.privacy.needs_approval) == (2, 20, True)
    assert kept.items() <= policy.manifest().items()
    (table,) = policy.tasks
    assert (table.columns, table.any_options, table.fixed) == (["age", "city", "outcome"], False, {"target"})
    assert path.with_name("policy.v1.yaml").read_text() == text
    (tmp_path / "data" / f"{MARKER}-export.csv").write_text("age,city,outcome,new\n50,ulm,no,1")
    assert load_policy(path) == policy


def test_an_ignored_name_that_matches_no_column_stops_the_site(tmp_path):
    path = old_policy(tmp_path, {"options": {"ignore": {"includes": ["full name"]}}})
    text = path.read_text()
    with pytest.raises(InputError, match="requires full name in ignore"), open_agent(path.parent):
        pass
    assert path.read_text() == text


def test_files_without_a_header_keep_their_names_and_the_demand_to_ignore(tmp_path):
    options = {"columns": {"oneOf": [["Name", "age", "outcome"]]}, "ignore": {"includes": ["name"]}}
    (table,) = load_policy(old_policy(tmp_path, {"options": options})).tasks
    assert (table.columns, table.options["ignore"].includes) == (["name", "age", "outcome"], ["name"])


@pytest.mark.parametrize("fault", [{"release": {"leastCont": 50}}, {"privacy": {"totalEpsilon": None}}, {"tasks": 3}])
def test_a_faulty_old_policy_is_not_converted(tmp_path, fault):
    with pytest.raises(InputError, match=next(iter(fault))):
        load_policy(old_policy(tmp_path, **fault))
    assert not (tmp_path / "site" / "policy.v1.yaml").exists()


def test_a_folder_whose_policy_was_implied_keeps_its_budget_and_gets_what_it_has_used(folder, tmp_path):
    started, *lines = read_chain(STORED / "audit.jsonl")
    (tmp_path / "north").mkdir()
    implied = {"tasks": [], "stores": [], "dataDir": str(tmp_path), "privacy": {"leastNoise": 20, "totalEpsilon": 2.0}}
    for name in ("policy.yaml", "audit.jsonl"):
        (folder / name).unlink()
    with closing(Chain(folder / "audit.jsonl")) as audit:
        for line in (started | {"policy": started["policy"] | implied}, *lines):
            audit.append({name: it for name, it in line.items() if name != "hash"})
    write_first_policy(folder, tmp_path, ["digits"])
    with open_agent(folder) as agent:
        policy = agent.policy
    assert (policy.privacy.total_epsilon, [it.name for it in policy.tasks]) == (2, ["secretive"])
    assert (policy.stores, policy.data_dir) == (["http://127.0.0.1:34561/models"], str(tmp_path / "north"))


def test_a_written_policy_that_is_gone_is_not_made_up_from_the_log(folder):
    (folder / "policy.yaml").unlink()
    with pytest.raises(InputError, match="cannot be read"), open_agent(folder):
        pass
