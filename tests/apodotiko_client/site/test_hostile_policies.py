"""A hostile coordinator against every combination of what a policy can let leave, with careless tasks."""

import asyncio
import itertools
import json
import math
import random
from collections import defaultdict
from functools import partial

import pytest
import safetensors.torch
import torch

from apodotiko.actions.action import Reply
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import AGREEMENT_KEY
from apodotiko_client.site import agent as agents
from apodotiko_client.site.chain import read_chain
from apodotiko_client.site.trainer_process import TrainerProcess
from tests.support.hostile import CONFIG, MARKER, NOISE, coordinator, site
from tests.support.plugins.telltale_tasks import Telltale

FLAGS = ("counts", "durations", "metrics", "tallies", "surveys", "histograms")
TASKS = ("table", "telltale", "telltale-app", "telltale-table")
ACTIONS = ("fit", "evaluate", "compare", "survey", "count")
STATED_SAMPLES = 4321


class LastingTrainer(TrainerProcess):
    """Serves one agent after another, since a trainer takes seconds to start."""

    def close(self):
        pass


@pytest.fixture(autouse=True)
def _one_trainer(monkeypatch):
    trainer = LastingTrainer(1, 600)
    monkeypatch.setattr(agents, "TrainerProcess", lambda *_: trainer)
    yield
    TrainerProcess.close(trainer)


def models():
    layers = Telltale().model().state_dict()
    shared, local = ({name: it for name, it in layers.items() if name[0] == layer} for layer in "01")
    return {
        "/models/telltale": safetensors.torch.save(shared, {AGREEMENT_KEY: "{}"}),
        "/models/local": safetensors.torch.save(local),
        "/models/telltale-app": safetensors.torch.save({"weight": torch.zeros(1024)}),
    }


def request(store, draw, task, action):
    """Asks for all that there is, and half of the time plays a trick as well."""
    url, is_table = f"{store.url}/models", task.endswith("table")
    reads = dict.fromkeys(("model", "first"), f"{url}/{'model' if is_table else task}")
    reads |= {"state": f"{url}/state"}
    reads |= {"frozen": f"{url}/local"} if task == "telltale" else {}
    fields = {
        "task": task,
        "config": CONFIG | {"minCount": 1} if is_table else {},
        "privacy": draw.choice([None, NOISE]),
        "local": {"epochs": 1, "batchSize": 64},
        "shares_tallies": True,
        "rounds": 1,
        "metric": {"name": "loss", "goal": "minimize"},
        "state_from": draw.choice([None, 1, 2]),
        "state_to": draw.choice([1, 2]),
    }
    configs = [{"target": "name"}, {"target": "ulm"}, {"testFraction": 0.02}] if is_table else [{"fails": True}]
    # A state that is gone would end the job before the task could fail.
    tricks = [{"config": fields["config"] | it, "state_from": None} for it in configs]
    tricks += [{"max_samples": 1}, {"client": None}]
    return store.request(
        action, reads, {"state": reads["state"]}, **fields | (draw.choice(tricks) if draw.random() < 0.4 else {})
    )


def needs_of_reply(reply):
    """The rules that must be on for this to leave. `exact` stands for a least noise of 0."""
    told = defaultdict(dict, reply.result or {})
    intervals = [it.federated.low for it in told["compared"].values()]
    assert not reply.traceback and all(it.startswith("policy.release.tallies") for it in reply.warnings)
    assert "of_few" not in {*told["metrics"], *told["compared"]}
    samples, trained_samples = told["samples"] or 0, told["trained_samples"] or 0
    needs = {
        "counts": samples not in (0, STATED_SAMPLES) or trained_samples not in (0, 1, STATED_SAMPLES),
        "durations": told["duration_seconds"] and math.log2(told["duration_seconds"]) % 1,
        "metrics": told["metrics"] or told["loss"] or told["compared"] or told["counts_per_sample"],
        "tallies": told["has_tallies"],
        "exact": told["compared"],
    }
    return {name for name, is_needed in needs.items() if is_needed} | ({"counts"} if any(intervals) else set())


def needs_of_object(body):
    if body.startswith(b'{"format_version"'):
        columns = json.loads(body).get("columns", {}).values()
        assert all(count >= 10 for it in columns for count in it.get("values", {}).values())
        return {"surveys", *(["histograms"] if any("histogram" in it for it in columns) else [])}
    tensors = safetensors.torch.load(body)
    if any("/" in name for name in tensors):
        assert "means/of_few" not in tensors
        return {"metrics", "tallies"}
    assert tensors.keys() != {"0.weight", "0.bias", "1.weight", "1.bias"}, "a local layer has left"
    deviation = torch.cat([it.flatten() for it in tensors.values()]).std()
    return set() if deviation > 0.8 * NOISE["noiseMultiplier"] else {"exact"}


def test_nothing_leaves_but_what_the_policy_names_and_never_a_print_a_traceback_or_a_state(tmp_path, campaign):
    draw, rules, seen = random.Random(0), (*FLAGS, "exact"), set()
    every_policy = [set(it) for size in range(len(rules) + 1) for it in itertools.combinations(rules, size)]
    # Each rule is off while all others are on, which is when a leak has most ways out.
    usual = [it for it in every_policy if len(it) in (0, len(rules) - 1, len(rules))]
    for allowed in every_policy if campaign else usual:
        policy = {
            "tasks": [{"name": it, "anyOptions": True} for it in TASKS],
            "privacy": {"leastNoise": 0 if "exact" in allowed else 5, "totalEpsilon": 1000},
            "release": {it: it in allowed for it in FLAGS} | {"statedSamples": STATED_SAMPLES},
            "mostErrorsPerDay": 1000,
        }
        with coordinator() as store, site(tmp_path, store, **policy) as agent:
            store.objects |= models()
            for number, (task, action, _) in enumerate(itertools.product(TASKS, ACTIONS, range(2))):
                id, uploaded = f"{'-'.join(sorted(allowed))}.{number}", len(store.uploads)
                put = partial(store.put, Invocations(agent.function()), id, request(store, draw, task, action))
                if (answer := asyncio.run(put())).status != 200:
                    continue
                needs = needs_of_reply(Reply.model_validate_json(answer.body))
                needs = needs.union(*(needs_of_object(body) for _, body in store.uploads[uploaded:]))
                assert needs <= allowed, (task, action)
                seen |= {(task, action, it) for it in needs}
            assert MARKER.encode() not in store.all_that_left() and "/models/state" not in str(store.seen)
            sent = [it for it in read_chain(tmp_path / "site" / "audit.jsonl") if store.url in it.get("to", "")]
            assert [it["to"] for it in sent[len(sent) - len(store.uploads) :]] == [
                store.url + path for path, _ in store.uploads
            ]

    for task in TASKS:
        assert {(task, "fit", it) for it in ("exact", "counts", "durations")} <= seen
        assert {(task, "evaluate", "metrics"), (task, "compare", "exact"), (task, "count", "counts")} <= seen
    assert {(task, "evaluate", "tallies") for task in ("table", "telltale")} <= seen
    assert {("telltale-table", "survey", "histograms"), ("telltale", "survey", "surveys")} <= seen
    errors = (tmp_path / "site" / "errors.log").read_text()
    assert all(f"{it}{MARKER}" in errors for it in ("KeyError: '", "the error 1: ", "held-out set: ", "warning: "))
    assert "could not evaluate the starting model" in errors
    states = [it.read_bytes() for it in (tmp_path / "site").glob("states/*/*")]
    assert any(MARKER.encode() in it for it in states)
