"""Models that move in parts, are published in shards, or have a large frozen base."""

import json
import re

import pytest
import torch
from safetensors.torch import load_file, save_file

import apodotiko
from apodotiko import limits
from apodotiko.actions.objects import Sizes
from apodotiko.algorithms.plan import FoldPlan
from apodotiko.driver.messages import Messages
from apodotiko.errors import InputError, StoreError
from apodotiko.reductions.interface import Part
from apodotiko.store.initial_model import InitialUrls
from apodotiko.transport import shards
from apodotiko.transport.tensors import ROUND_KEY
from apodotiko.transport.transfer import Transfer
from apodotiko_aggregator.fold import run_fold
from tests.support.answers import answered, fitted
from tests.support.command import train
from tests.support.fleets import JournalledFleet
from tests.support.large_objects import *  # noqa: F403
from tests.support.large_objects import MIB, SIZE, large_file
from tests.support.links import bad_link
from tests.support.processes import BUCKET
from tests.support.resources import training
from tests.support.servers import http_server

pytestmark = pytest.mark.usefixtures("warm_starts")


def test_a_fold_reads_on_over_a_bad_link_and_leaves_out_an_update_that_is_damaged(s3_store, s3_endpoint, tmp_path):
    store = s3_store()
    for seed, key in enumerate(("model", "good")):
        Transfer().create(store.create_url(key), large_file(seed))
    store.write("bad", store.read("model")[0][:-4] + bytes(4))
    with bad_link(s3_endpoint, drop_bytes=60 * MIB) as link:
        far = s3_store(link.url)
        parts = [Part(id, far.read_url(key), 1) for id, key in enumerate(("good", "bad"))]
        outcome = run_fold(FoldPlan(parts, far.read_url("model"), store.create_url("new"), store.create_url("end")))
        assert link.drops >= 3
    assert (outcome.error, outcome.rejected) == (None, {1: "it arrived damaged: it does not match its checksum"})
    assert store.read("new")[0][-SIZE:] == store.read("good")[0][-SIZE:]


@pytest.mark.parametrize("etags", [("1", "1"), ("1", "2")])
def test_a_server_that_knows_no_ranges_is_read_again_unless_its_file_has_changed(etags):
    content = bytes(range(256)) * 10_000
    answers = iter(zip(etags, (content[:1_500_000], content), strict=True))

    def answer(request, body):
        etag, sent = next(answers)
        return 200, {"Content-Length": len(content), "ETag": etag}, sent

    with http_server(answer) as server:
        if etags[0] == etags[1]:
            assert Transfer().read(f"{server.url}/model", 10**7) == content
        else:
            with pytest.raises(StoreError, match="model changed while it was being read"):
                Transfer().read(f"{server.url}/model", 10**7)


def test_a_large_model_trains_through_s3_and_its_shards_load_here_and_in_transformers(
    tmp_path, s3_endpoint, s3_store, aws_keys, monkeypatch
):
    from transformers.trainer_utils import load_sharded_checkpoint

    for name in ("UPLOAD_BYTES", "SHARD_BYTES"):  # The task lowers them, in this process too.
        monkeypatch.setattr(limits, name, getattr(limits, name))
    spec = {"clients": 1, "task": "large", "stop": {"maxRounds": 1}, "serverStep": {"name": "momentum"}}
    spec |= {"localTraining": {"optimizer": "sgd", "learningRate": 0.5, "epochs": 3}}
    with bad_link(s3_endpoint) as link:
        store = {"url": f"s3://{BUCKET}/large", "endpoint": link.url}
        summary = train("run", tmp_path, training(**spec, store=store))
    completed = [head.split()[1].partition(b"?")[0].decode() for head in link.heads if b"uploadId" in head[:4000]]
    names = {it.rpartition("/")[2].lstrip("0123456789") for it in completed}
    assert names == {".safetensors", "-frozen.safetensors", "-moments.safetensors", *shards.shard_names(2)}
    assert (
        sum(head.startswith(b"GET") and b"-frozen" in head.split()[1] and b"Range" not in head for head in link.heads)
        == 1
    )
    client = s3_store()._s3
    assert not [
        it for it in client.list_objects_v2(Bucket=BUCKET, Prefix="large/")["Contents"] if "uploads/" in it["Key"]
    ]

    assert summary["model"] == shards.INDEX and summary["metrics"]["accuracy"] > 0.4
    index = json.loads((tmp_path / "out" / shards.INDEX).read_text())
    stored = {name: it for file in shards.shard_names(2) for name, it in load_file(tmp_path / "out" / file).items()}
    assert index["metadata"]["total_size"] == sum(it.nbytes for it in stored.values())
    task, model = apodotiko.load(tmp_path / "out" / shards.INDEX)
    theirs = task.model()
    load_sharded_checkpoint(theirs, tmp_path / "out")
    for loaded in (model, theirs):
        torch.testing.assert_close(dict(loaded.state_dict()), stored, rtol=0, atol=0)

    spec |= {"initialModel": str(tmp_path / "out" / shards.INDEX), "localTraining": {"learningRate": 1e-9}}
    again = train("simulate", tmp_path, training(**spec), out="again")
    assert again["metrics"]["accuracy"] == summary["metrics"]["accuracy"]
    (tmp_path / "out" / shards.shard_names(2)[1]).unlink()
    with pytest.raises(InputError, match=r"lacks its shard model-00002-of-00002\.safetensors"):
        apodotiko.load(tmp_path / "out" / shards.INDEX)


@pytest.mark.parametrize("index", [b"[]", b'{"weight_map": {}}', b'{"weight_map": {"w": "../secret"}}', b"\xff"])
def test_an_index_may_name_only_files_beside_it(index):
    with pytest.raises(InputError, match="is not an index of shards"):
        shards.files_in(index, "it")


@pytest.mark.parametrize(("timeout", "lasts"), [(60, 3600), (4 * 3600, 4 * 3600)])
def test_a_folds_urls_last_for_as_long_as_it_may_run(s3_store, timeout, lasts):
    def lifetimes(message):
        return {int(it) for it in re.findall(r"X-Amz-Expires=(\d+)", repr(message))}

    fleet = JournalledFleet(s3_store(), 1, invocationTimeoutSeconds=timeout)
    state, messages = fleet.state, Messages(fleet.journal, InitialUrls)
    fleet.turn([answered(it, sizes=Sizes(model=SIZE)) for it in state.other_invocations.values()])
    (fit,) = state.fits.values()
    assert lifetimes(messages.request(fit)) == {3600}
    fleet.turn([fitted(fit.id, 100, 500, 1.0)])
    assert lifetimes(messages.plan(state.training.fold)) == {lasts}


def two_shards(folder, rounds):
    files = dict(zip(("a", "b"), shards.shard_names(2), strict=True))
    for (name, file), round in zip(files.items(), rounds, strict=True):
        save_file({name: torch.zeros(1)}, folder / file, {ROUND_KEY: str(round)})
    (folder / shards.INDEX).write_text(json.dumps({"weight_map": files}))
    return [*files.values(), shards.INDEX]


def test_shards_of_two_rounds_are_not_loaded_as_one_model(tmp_path):
    two_shards(tmp_path, rounds=(7, 3))
    with pytest.raises(InputError, match="has shards from different rounds"):
        apodotiko.load(tmp_path / shards.INDEX)
