"""The largest legal messages, with the longest names, and URLs that boto3 signs with a long session token."""

import asyncio
import base64
import json
import random
from dataclasses import asdict, replace
from itertools import islice

import pytest

from apodotiko import limits
from apodotiko.actions.action import ACTIONS, Links, Reply, Request
from apodotiko.actions.initialize import SHARD_PREFIX
from apodotiko.actions.objects import Assignment, Sizes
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


def largest_request(action, store):
    named = {name_of(it): ID + it for it in range(limits.SURVEYED_CLIENTS)}
    tallies = dict(islice(named.items(), limits.MERGED_TALLIES))
    typed = ACTIONS[action](surveys=named, tallies=tallies, shards=limits.SHARDS)
    objects = typed.objects(Assignment(ID, "", ID, ID, None, Sizes(published=(1,) * limits.SHARDS)))
    reads = {name: store.read_url(key) for name, key in objects.reads.items()}
    if action == "initialize":
        reads |= {SHARD_PREFIX + name: store.read_url(name) for name in map(name_of, range(limits.STARTING_SHARDS))}
    writes = {name: store.create_url_in_parts(key, key, limits.PARTS) for name, (key, _) in objects.writes.items()}
    links = Links(reads=reads, writes=writes, ca="c" * 2**18)
    return Request(action=typed, run_id=UID, task="t", config=CONFIG, links=links)


@pytest.mark.parametrize("token_characters", [1_700, 4_096])
@pytest.mark.parametrize("action", ["initialize", "merge", "publish"])
def test_the_largest_request_is_accepted(monkeypatch, action, token_characters):
    monkeypatch.setattr(S3Store, "_begun", lambda self, key, marker: BegunUpload(key, random_text(200, key)))
    request, given = largest_request(action, store_with(token_characters)), []
    body = json.dumps(request.model_dump(mode="json"))
    invocations = Invocations(function_of(lambda call: given.append(call.request.links) or Reply()))
    assert asyncio.run(invocations.put("a", body.encode(), 60, "")).status == 200
    assert given == [request.links]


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
