"""A site's folder as release 0.1 left it, after one fit with noise and a state."""

import json
import shutil

import pytest
import safetensors.torch
from typer.testing import CliRunner

from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.policy import load_policy
from apodotiko_tools.cli.site_policy import commands
from tests.support.hostile import coordinator
from tests.support.plugins.odd_tasks import Secretive
from tests.support.processes import ROOT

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
    policy = load_policy(folder / "policy.yaml").model_copy(update={"stores": [f"{store.url}/models"]})
    reads = {"frozen": f"{store.url}/models/frozen"}
    with open_agent(folder, policy=policy) as agent:
        return store.ask(agent, id=id, task="secretive", config={"note": "kept"}, reads=reads, **fields)


def said(folder, *words):
    done = CliRunner().invoke(commands, [*words, "--folder", str(folder)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def test_a_kept_update_leaves_again_as_the_same_bytes_and_is_charged_once(folder, store):
    (kept,) = STORED.glob("results/*")
    told = json.loads((kept / "reply.json").read_text())
    result = fit(folder, store, "run-1", state_to=1).result
    assert [body for _, body in store.uploads] == [(kept / "out").read_bytes()]
    assert (result.samples, result.loss) == (told["samples"], told["metrics"]["loss"])
    assert (folder / "ledger.jsonl").read_bytes() == (STORED / "ledger.jsonl").read_bytes()


def test_the_next_fit_goes_on_from_the_kept_state_and_the_logs_read_as_one(folder, store):
    assert fit(folder, store, "run-2", state_from=1, state_to=2).refusal is None
    states = sorted(folder.glob("states/*/*"))
    assert [safetensors.torch.load_file(it)["1.num_batches_tracked"] for it in states] == [1, 2]
    assert said(folder, "log").count("fit of secretive") == 2
    assert "lines are intact" in said(folder, "log", "--verify")
    assert "2 updates have left with noise" in said(folder, "budget")
