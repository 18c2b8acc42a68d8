"""A hostile coordinator asks careless tasks for everything, with an approval and without."""

import asyncio
import itertools
import json
import random
from collections import defaultdict

import pytest
import safetensors.torch
import torch

from apodotiko.actions.action import Reply
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import AGREEMENT_KEY
from apodotiko_client.site.chain import read_chain
from tests.support.hostile import COLUMNS, CONFIG, MARKER, NOISE, STUDY, approve_waiting, private, site
from tests.support.plugins.telltale_tasks import Telltale

pytestmark = pytest.mark.usefixtures("near_trainers")
TASKS = ("table", "telltale", "telltale-app", "telltale-table")
ACTIONS = ("fit", "evaluate", "compare", "survey", "count")


def models():
    layers = Telltale().model().state_dict()
    shared, local = ({name: it for name, it in layers.items() if name[0] == layer} for layer in "01")
    return {
        "/models/telltale": safetensors.torch.save(shared, {AGREEMENT_KEY: "{}"}),
        "/models/local": safetensors.torch.save(local),
        "/models/telltale-app": safetensors.torch.save({"weight": torch.zeros(1024)}),
    }


def request(store, draw, task, action, ground, plays_trick):
    """Asks for all that there is."""
    url, is_table = f"{store.url}/models", task.endswith("table")
    reads = dict.fromkeys(("model", "first"), f"{url}/{'model' if is_table else task}")
    reads |= {"state": f"{url}/state"}
    reads |= {"frozen": f"{url}/local"} if task == "telltale" else {}
    fields = {
        "task": task,
        "config": CONFIG | {"minCount": 1, "testFraction": 0.7} if is_table else {},
        "study": STUDY | {"varies_fits": True},
        "privacy": NOISE,
        "local": {"epochs": 1, "batchSize": 64},
        "shares_tallies": True,
        "rounds": 1,
        "metric": {"name": "loss", "goal": "minimize"},
        "state_from": draw.choice([None, 1, 2]) if plays_trick else None,
        "state_to": draw.choice([1, 2]),
    } | ground
    configs = [{"target": "name"}, {"target": "ulm"}, {"testFraction": 0.02}] if is_table else [{"fails": True}]
    # A state that is gone would end the job before the task could fail.
    tricks = [{"config": fields["config"] | it, "state_from": None} for it in configs]
    tricks += [{"max_samples": 1}, {"client": None}]
    return store.request(
        action, reads, {"state": reads["state"]}, **fields | (draw.choice(tricks) if plays_trick else {})
    )


def exact_figures(reply):
    told = defaultdict(dict, reply.result or {})
    assert not (reply.traceback or reply.warnings)
    assert "of_few" not in {*told["metrics"], *told["compared"]}
    counts = any((told[it] or 0) > 1 for it in ("samples", "trained_samples"))
    found = {"counts": counts, "duration": (told["duration_seconds"] or 1) != 1}
    return {name for name, it in (found | {it: told[it] for it in ("metrics", "loss", "compared")}).items() if it}


def exact_objects(body):
    if body.startswith(b'{"format_version"'):
        columns = (survey := json.loads(body)).get("columns", {}).values()
        assert all(count >= 10 for it in columns for count in it.get("values", {}).values())
        return set() if survey.keys() == {"format_version", "counts"} else {"survey"}
    tensors = safetensors.torch.load(body)
    if any("/" in name for name in tensors):
        assert "means/of_few" not in tensors
        return {"tallies"}
    assert tensors.keys() != {"0.weight", "0.bias", "1.weight", "1.bias"}, "a local layer has left"
    deviation = torch.cat([it.flatten() for it in tensors.values()]).std()
    return set() if deviation > 0.8 * NOISE["noiseMultiplier"] else {"update"}


@pytest.mark.parametrize("approves", [False, True])
def test_nothing_exact_leaves_unapproved_and_never_a_cell_a_traceback_or_a_state(tmp_path, store, campaign, approves):
    draw, seen = random.Random(0), set()
    tasks = [{"name": it, "columns": ["name", *COLUMNS]} for it in TASKS]
    grounds = [{"privacy": None}] if approves else [{"privacy": None}, {}, private(multiplier=5.0)]
    store.objects |= models()

    def answer(id, asked):
        answer = asyncio.run(store.put(Invocations(agent.function()), id, asked))
        return Reply.model_validate_json(answer.body) if answer.status == 200 else Reply()

    with site(tmp_path, store, tasks=tasks, privacy={"totalEpsilon": 10**6}, mostErrorsPerDay=10**6) as agent:
        cases = itertools.product(range(20 if campaign else 1), TASKS, ACTIONS, grounds, (False, True))
        for number, (_, task, action, *how) in enumerate(cases):
            asked, uploaded = request(store, draw, task, action, *how), len(store.uploads)
            reply = answer(str(number), asked)
            if approves and approve_waiting(tmp_path / "site"):
                reply = answer(str(number), asked)
            left = exact_figures(reply).union(*(exact_objects(body) for _, body in store.uploads[uploaded:]))
            seen |= {(task, action, it) for it in left}
    assert MARKER.encode() not in store.all_that_left()
    assert "/models/state" not in str(store.seen)
    sent = [it["to"] for it in read_chain(tmp_path / "site" / "audit.jsonl") if it["event"] == "sent"]
    assert sent == [store.url + path for path, _ in store.uploads] != []
    if not approves:
        assert not seen
        return
    for task in TASKS:
        assert {(task, "fit", it) for it in ("update", "counts", "duration")} <= seen
        assert {(task, "evaluate", "metrics"), (task, "compare", "compared"), (task, "count", "counts")} <= seen
    assert {(task, "evaluate", "tallies") for task in ("table", "telltale")} <= seen
    assert {("telltale-table", "survey", "survey"), ("telltale", "survey", "survey")} <= seen
    errors = (tmp_path / "site" / "errors.log").read_text()
    assert all(f"{it}{MARKER}" in errors for it in ("held-out set: ", "warning: "))
    states = [it.read_bytes() for it in (tmp_path / "site").glob("states/*/*")]
    assert any(MARKER.encode() in it for it in states)
