"""The largest legal messages, with the longest names, and URLs that boto3 signs with a long session token."""

import asyncio
import base64
import json
import random
from dataclasses import asdict, replace

import pytest

from apodotiko import limits
from apodotiko.actions.messages import Links, Reply, Request
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.errors import InputError
from apodotiko.reductions.interface import Part
from apodotiko.secure.masked import MaskedPart, Masking, Terms
from apodotiko.store import layout
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.store.uploads import BegunUpload
from apodotiko.transport import shards
from apodotiko.transport.function import Invocations
from apodotiko_client.agent.intake import function_of

UID, ID = "u" * 36, 10**9
CONFIG = {"text": "x" * (limits.TASK_CONFIG_BYTES - 12)}


def random_text(characters, seed):
    return base64.b64encode(random.Random(seed).randbytes(characters * 3 // 4)).decode()


def store_with(token_characters, seed=0):
    """Signing calls nobody."""
    access = S3Access("http://127.0.0.1:9", None, "ap-southeast-2", "A" * 20, "s" * 40)
    access = replace(access, session_token=random_text(token_characters, seed))
    return S3Store(f"s3://{'b' * 63}/{'p' * 100}/{'n' * 63}/{'t' * 253}/{UID}", access)


def name_of(number):
    return f"{number:c>253}"


def links_of(action, store):
    def in_parts(key):
        return store.create_url_in_parts(key, key, limits.PARTS)

    def read(count, key):
        return {name_of(it): store.read_url(key(ID + it)) for it in range(count)}

    inputs = {"model": store.read_url(layout.model(ID)), "frozen": store.read_url(layout.frozen(ID))}
    if action == "initialize":
        inputs |= {"surveys": read(limits.SURVEYED_CLIENTS, layout.survey), "frozen_out": in_parts(layout.frozen(ID))}
        inputs["shards"] = read(limits.STARTING_SHARDS, name_of)
    elif action == "evaluate":
        inputs["tallies"] = read(limits.MERGED_TALLIES, layout.tallies)
    else:
        inputs["shards_out"] = list(map(in_parts, shards.shard_names(limits.SHARDS)))
    return Links(**inputs, out=in_parts(layout.model(ID)), ca="c" * 2**18)


@pytest.mark.parametrize("token_characters", [1_700, 4_096])
@pytest.mark.parametrize("action", ["initialize", "evaluate", "publish"])
def test_the_largest_request_is_accepted(monkeypatch, action, token_characters):
    monkeypatch.setattr(S3Store, "_begun", lambda self, key, marker: BegunUpload(key, random_text(200, key)))
    links, given = links_of(action, store_with(token_characters)), []
    body = json.dumps(Request(action=action, run_id=UID, task="t", config=CONFIG, links=links).model_dump(mode="json"))
    invocations = Invocations(function_of(lambda call: given.append(call.request.links) or Reply()))
    assert asyncio.run(invocations.put("a", body.encode(), 60, "")).status == 200
    assert given == [links]


def plan_of(parts, **fields):
    return FoldPlan(parts, parts[0].url, parts[0].url, parts[0].url, **fields)


def test_the_plan_of_the_largest_fold_fits():
    """A plan grows evenly with its updates, so a hundredth of them is signed."""
    store, count = store_with(4_096), limits.CLIENTS // 100
    parts = [Part(ID + it, store.read_url(layout.update(ID + it)), 1 / 3, name_of(it), 0) for it in range(count)]
    members = [MaskedPart(it.id, f"{UID}-{it.id}", 10**6) for it in parts]
    plan = plan_of(parts, masking=Masking(UID, Terms("key", 3, 10, 8.0), [members], None, None))
    assert 100 * len(json.dumps(plan.to_json())) < limits.PLAN_BYTES


def test_a_plans_urls_come_back_exactly_when_its_credentials_were_renewed_halfway():
    stores = [store_with(1_700, 0), store_with(1_700, 1), store_with(0)]
    plan = plan_of([Part(it, stores[it % 3].read_url(layout.update(it)), 1.0) for it in range(6)])
    assert asdict(FoldPlan.from_json(json.loads(json.dumps(plan.to_json())))) == asdict(plan)


def test_a_starting_model_with_more_shards_than_a_request_holds_is_refused():
    index = {"weight_map": {name: name for name in shards.shard_names(limits.STARTING_SHARDS + 1)}}
    with pytest.raises(InputError, match="has 501 shards, and the most is 500"):
        shards.files_in(json.dumps(index).encode(), "spec.initialModel")
