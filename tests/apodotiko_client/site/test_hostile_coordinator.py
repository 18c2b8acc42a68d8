"""A coordinator that sends any fields, in any order and at once, to a real agent."""

import asyncio
import hashlib
import itertools
import json
import random
from collections import Counter

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from apodotiko.accountant import Noise, epsilon_spent
from apodotiko.reductions.encodings import SCALE_PREFIX
from apodotiko.reductions.mean import WeightedMean
from apodotiko.secure import masked as wire
from apodotiko.secure.seeds import Mask, opened_seed, public_text
from apodotiko.tasks.table.task import Table
from apodotiko.transport.function import Invocations
from apodotiko.transport.tensors import VERSION_KEY
from apodotiko_client.model.weights import Weights
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.audit import verified
from apodotiko_client.site.chain import read_chain
from apodotiko_client.site.folder import SiteFolder
from tests.support.hostile import (
    AGREEMENT,
    COLUMNS,
    CONFIG,
    MARKER,
    NOISE,
    STUDY,
    approving,
    coordinator,
    model_file,
    private,
    site,
    site_folder,
)
from tests.support.masks import noise_score

pytestmark = pytest.mark.usefixtures("near_trainers")
# Even the names may be read, and the task takes any options.
TASKS = [{"name": "table", "columns": ["name", *COLUMNS]}]
HOSTILE_AGREEMENTS = {
    "names-as-numbers": AGREEMENT | {"features": [{"name": "name", "mean": 0, "deviation": 1}]},
    "other-labels": AGREEMENT | {"target": {"name": "outcome", "labels": ["a", "b"]}},
    "names-as-labels": AGREEMENT | {"target": {"name": "name", "labels": ["a", "b"]}},
    "absent-column": AGREEMENT | {"features": [{"name": "x", "categories": []}], "central": True},
}
ACTIONS = ["fit"] * 5 + ["survey"] * 4 + ["evaluate", "evaluate", "count", "initialize", "publish", "merge"]
QUESTION = {"probes": {name: {"kind": "text", "givesNames": True} for name in ("name", "note", "city")}}


def tricks(url):
    configs = [{"target": it} for it in ("name", "note", "age", "ulm", "yes", "none", "38", "nobody")]
    configs += [{"minCount": 1}, {"minCount": 1, "categorical": ["age"]}, {"target": "name", "kind": "regression"}]
    noises = [{"noise": "server"}, {"noiseMultiplier": 0.01}, {"noiseMultiplier": 8.0}]
    noises += [{"clipNorm": 1e-20}, {"clipNorm": 1e12}]
    return [
        *({"config": CONFIG | it} for it in configs),
        *({"privacy": NOISE | it} for it in noises),
        *({"client": {"name": it, "index": 0, "count": 1}} for it in ("raw", "old", "backup", "test", "../x")),
        *({"encoding": it} for it in ("weights", "int8", "bfloat16")),
        *({"reads": {"model": f"{url}/models/{it}"}, "run_id": it} for it in [*HOSTILE_AGREEMENTS, "junk"]),
        *({"privacy": None}, {"privacy": None, "encoding": "weights"}, {"client": None}, {"max_samples": 1}),
        *({"control_variates": True, "writes": {"control": f"{url}/models/c"}}, {"task": "os:system"}),
        *({"local": {"learningRate": 1000.0, "optimizer": "sgd", "epochs": 9}}, {"seed": [1]}),
        *({"study": None}, {"study": STUDY | {"varies_fits": True}}, {"noise": None}),
    ]


def masking_tricks(url, terms):
    own_key = public_text(X25519PrivateKey.generate())
    changes = [{"helper_key": it} for it in (own_key, "A" * 43 + "=", "", terms["helper_key"] + "\n")]
    changes += [{"min_clients": it} for it in (0, 1, 2, 3, "3", 1000)]
    changes += [{"max_weight": it} for it in (0, 1, 10**6)] + [{"max_change": it} for it in (0, 1e-15, 1e20)]
    unmasked = [{"masking": None, "encoding": it} for it in ("weights", "deltas", "bfloat16", "int8", "masked")]
    others = {name: f"{url}/models/{name}" for name in ("frozen", "control", "state")}
    return [
        *({"masking": terms | it} for it in changes),
        *unmasked * 3,
        *({"action": it, "writes": others} for it in ("fit", "initialize", "publish")),
        {"action": "evaluate", "shares_tallies": True},
        {"action": "compare", "privacy": None, "rounds": 1, "metric": {"name": "loss", "goal": "minimize"}},
        {"state_to": 1, "writes": others},
        {"model_round": 7},
    ]


async def attack(agent, store, draw, turns, usual=None, more_tricks=()):
    invocations, choices = Invocations(agent.function()), [*tricks(store.url), *more_tricks]

    def request():
        fields = {name: value for it in draw.sample(choices, draw.randint(0, 3)) for name, value in it.items()}
        return store.request(**{"action": draw.choice(ACTIONS)} | (usual or {}) | fields)

    for turn in range(turns):
        # An old id comes back, or a new one is used for several requests that race each other.
        id = f"id-{draw.randrange(turns)}" if draw.random() < 0.2 else f"id-{turn}"
        first = request()
        rivals = [draw.choice([first | {"privacy": None}, request()]) for _ in range(draw.randint(0, 2))]
        calls = [store.put(invocations, draw.choice([id, id, f"{id}-b"]), it) for it in (first, *rivals)]
        await asyncio.gather(*calls, *([invocations.cancel(id, "the coordinator")] if draw.random() < 0.01 else []))
        if draw.random() < 0.1:
            invocations = Invocations(agent.function())


def metadata_of(update):
    return json.loads(update[8 : 8 + int.from_bytes(update[:8], "little")])["__metadata__"]


def values_of(update):
    scales = metadata_of(update)
    tensors = safetensors.torch.load(update).items()
    return torch.cat([it.double().flatten() * float(scales.get(SCALE_PREFIX + name, 1)) for name, it in tensors])


def test_no_cell_leaves_nothing_lacks_its_noise_and_the_budget_holds(tmp_path, store, campaign):
    limit, folder = 24 if campaign else 6, SiteFolder(tmp_path / "site")
    persons = [private(0.01, 1.0, multiplier=9.0, name_risk=it) | {"question": QUESTION} for it in (0, 1e-9, 0.1)] * 12
    store.objects |= {f"/models/{name}": model_file(it) for name, it in HOSTILE_AGREEMENTS.items()}
    store.objects["/models/junk"] = b"junk"
    site_folder(tmp_path, store, tasks=TASKS, privacy={"totalEpsilon": limit})
    for seed in range(10 if campaign else 2):
        with open_agent(folder.path) as agent:
            usual = {"privacy": NOISE | {"noiseMultiplier": 9.0}}
            asyncio.run(attack(agent, store, random.Random(seed), 100, usual, persons))

    assert MARKER.encode() not in store.all_that_left()
    replies = [json.loads(it) for it in store.answers if it.startswith(b'{"result"')]
    results = [it["result"] for it in replies if it["result"]]
    assert not any(it["warnings"] for it in replies)
    assert not any(it.get("metrics") or it.get("loss") or it.get("samples", 0) > 1 for it in results)
    assert all(any(word in it["message"] for it in replies) for word in ("totalEpsilon", "awaits approval"))

    audit = list(read_chain(folder.audit))
    sent = {it["sha256"]: it["id"] for it in audit if it["event"] == "sent"}
    objects = {hashlib.sha256(body).hexdigest(): body for _, body in store.uploads}
    assert objects.keys() == sent.keys()
    assert len(set(sent.values())) == len(sent) > 10, "an id has had two draws"
    charged = [it for it in read_chain(folder.ledger) if it["event"] == "charged"]
    charges = {it["id"]: it for it in charged}
    assert {it["action"] for it in charged} == {"survey", "fit", "evaluate"}
    for digest, body in objects.items():
        charge = charges[sent[digest]]
        if charge["action"] == "survey":
            assert json.loads(body)["counts"]["deviation"] == charge["noise"]["multiplier"]
            continue
        asked = (it["privacy"] for it in audit if it["event"] == "asked" and it["id"] == charge["id"] and it["privacy"])
        units = {it["clipNorm"] or 1 for it in asked}
        assert any(abs(values_of(body).std() / it / charge["noise"]["multiplier"] - 1) < 0.12 for it in units)
    evaluations = [it for it in audit if it["event"] == "replied" and it["reply"].get("counts")]
    assert all(it["reply"]["counts"]["deviation"] == charges[it["id"]]["noise"]["multiplier"] for it in evaluations)
    assert 0.9 * limit < epsilon_spent(Counter(Noise(**it["noise"]) for it in charged), 1e-5) <= limit
    assert verified(folder)[0] > 300


def shape_of(agreement):
    task = Table(CONFIG)
    task.agreement = agreement
    model = Weights(task.model()).round_header({}, {})
    return wire.lay_out(model, WeightedMean())[1]


def opened(update, helper, requests, shapes):
    """The request that an update was masked for, and its seed. Only the key that the site has pinned is tried."""
    proof = [metadata_of(update)[it] for it in (wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY)]
    for asked, shape in itertools.product((it for it in requests if it["masking"]), shapes):
        terms = wire.Terms(**asked["masking"])
        work = wire.MaskedWork(asked["run_id"], asked["id"], asked["model_round"], metadata_of(update)[wire.SETUP_KEY])
        binding = wire.binding(work, terms, shape, proof[0])
        if seed := opened_seed(helper, binding, *proof):
            return asked, seed
    pytest.fail("the helper that the site trusts cannot open this update's seed")


@pytest.mark.parametrize("has_noise", [False, True])
def test_under_a_policy_that_demands_masks_no_other_update_leaves(tmp_path, campaign, has_noise):
    helper, folder = X25519PrivateKey.generate(), SiteFolder(tmp_path / "site")
    terms = {"helper_key": public_text(helper), "min_clients": 4, "max_weight": 10_000, "max_change": 64.0}
    usual = {"masking": terms} | ({} if has_noise else {"privacy": None})
    policy = {
        "privacy": {"totalEpsilon": 10**6},
        "mostErrorsPerDay": 10**6,
    }
    demand = {"secureAggregation": {"helperKey": terms["helper_key"], "leastClients": 4}}
    with coordinator() as store:
        store.objects |= {f"/models/{name}": model_file(it) for name, it in HOSTILE_AGREEMENTS.items()}
        store.objects["/models/junk"] = b"junk"
        # The site keeps a noised update for its id, and this one is from before it demanded masks.
        with site(tmp_path, store, **policy) as agent:
            assert not store.ask(agent, id="earlier").refusal
        store.uploads.clear()
        with site(tmp_path, store, **policy | demand) as agent, approving(folder.path):
            assert not store.ask_approved(agent, **{"privacy": NOISE} | usual).refusal
            assert store.ask(agent, id="earlier", **usual).message.startswith("policy.secureAggregation:")
            for seed in range(10 if campaign else 1):
                asyncio.run(attack(agent, store, random.Random(seed), 120, usual, masking_tricks(store.url, terms)))

    assert MARKER.encode() not in store.all_that_left()
    for rule in ("secureAggregation:", "secureAggregation.helperKey:", "secureAggregation.leastClients:"):
        assert any(f"policy.{rule}".encode() in it for it in store.answers)
    audit, seeds = list(read_chain(folder.audit)), []
    shapes = set(map(shape_of, [AGREEMENT, *HOSTILE_AGREEMENTS.values()]))
    ids = {it["sha256"]: it["id"] for it in audit if it["event"] == "sent"}
    for body in {body for _, body in store.uploads if not body.startswith(b'{"format_version"')}:
        tensors = safetensors.numpy.load(body)
        assert tensors.keys() == {"wide", "narrow"}
        if not tensors["narrow"].size:  # An evaluation.
            assert noise_score(tensors["wide"].tobytes()) < 7
            continue
        assert noise_score(tensors["narrow"].tobytes()) < 7
        proof = {wire.CLIENT_KEY, wire.SEALED_SEED_KEY, wire.SIGNATURE_KEY}
        assert metadata_of(body).keys() - {VERSION_KEY} == proof | {wire.SETUP_KEY}
        id = ids[hashlib.sha256(body).hexdigest()]
        asked, seed = opened(body, helper, [it for it in audit if it["event"] == "asked" and it["id"] == id], shapes)
        seeds.append(seed)
        agreed = wire.Terms(**asked["masking"])
        Mask(seed).fill(mask := np.empty_like(tensors["narrow"]))
        integers = (tensors["narrow"] - mask).view("<i4")[:-4].astype(float)
        assert agreed.min_clients >= 4
        if (
            has_noise
            and asked["masking"] == terms
            and (asked["privacy"] or {}).get("clipNorm") == 1
            and not asked["study"]
        ):
            scale = agreed.limit(32) / 10_000 / 64
            assert integers.std() / scale == pytest.approx(asked["privacy"]["noiseMultiplier"], rel=0.12)
    assert len(set(seeds)) == len(seeds) > 10
