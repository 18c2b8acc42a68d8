"""A training's life, and what it says when nothing moves."""

import json

import pytest
from safetensors.numpy import load_file

from apodotiko.engine.records import InvocationRecord, RoundRecord
from apodotiko.store import layout
from apodotiko.store.s3 import S3Store
from tests.cluster.access import KEYS
from tests.cluster.resources import INSTANT, instant, training
from tests.cluster.rig.knative.installation import knative
from tests.cluster.rig.places import NAME, NODE_IP, S3_ENDPOINT, run
from tests.support.processes import free_ports, until

ENDLESS = {"maxRounds": 100_000}


def test_suspending_resuming_and_changing_a_running_training(space):
    space.apply(instant(stop=ENDLESS, config={"seconds": [0.2]}))
    space.await_rounds()

    space.patch("t", suspend=True)
    space.await_phase(phase="Suspended")
    space.await_none("jobs")
    until(lambda: space.status()["trainingClients"] == 0, "its clients to stop")

    space.patch("t", suspend=False, clientPools=[{"name": "c", "count": 4, "template": INSTANT}])
    until(
        lambda: space.get("flc", "t-c-3")["status"].get("score") if len(space.all("flc")) == 4 else None, "a new client"
    )
    space.patch("t", clientPools=[{"name": "c", "count": 1, "template": INSTANT}])
    until(lambda: len(space.all("flc")) == 1, "the pool to shrink")
    assert space.await_rounds()["clients"] == 1

    space.finish(maxRounds=1)
    assert space.status()["observedGeneration"] == space.get("ft", "t")["metadata"]["generation"]
    assert len(space.all("flc")) == 1


def exported(body):
    """As Velero restores it: with no uid, owner or status."""
    kept = {field: it for field, it in body["metadata"].items() if field in ("name", "labels", "annotations")}
    return {"apiVersion": body["apiVersion"], "kind": body["kind"], "metadata": kept, "spec": body["spec"]}


def test_a_restore_goes_on_a_lost_checkpoint_stalls_and_the_end_expires(platform, space):
    space.apply(instant(clients=1, stop=ENDLESS, aggregator={"mode": "function"}, config={"seconds": [0.2]}))
    before, store = space.await_rounds(more=3), space.store()
    export = list(map(exported, space.all("flc,ft")))
    space.kubectl("delete", "ft", "t")
    space.await_none("flc")
    checkpoint = store.read(layout.CHECKPOINT)[0]
    store.delete([layout.CHECKPOINT])

    space.apply(*export)
    assert store.location(layout.CHECKPOINT) in space.await_stall("t", "CheckpointMissing")
    store.write(layout.CHECKPOINT, checkpoint)
    after = space.await_status("t", lambda status: "round" in status)
    assert (after["round"] >= before["round"], after["storeUrl"]) == (True, before["storeUrl"])
    owner = space.get("flc", "t-c-0")["metadata"]["ownerReferences"][0]
    assert owner["uid"] == space.get("ft", "t")["metadata"]["uid"]
    space.await_rounds()
    state, _ = space.finish(maxRounds=1)
    assert state.totals.failures == 0
    assert space.status()["startTime"] < space.status()["completionTime"]

    markers = S3Store(f"{platform.values['store']['url']}/{layout.MARKERS}", platform.store_access)
    assert any(key.endswith(f"/{space.name}/{owner['uid']}.json") for key in markers.keys())
    space.patch("t", ttlSecondsAfterFinished=0, deletionPolicy="DeleteAll")
    space.await_none("ft,flc")
    until(lambda: not store.keys(), lambda: f"these to go: {store.keys()}")


def test_the_plugin_follows_a_training_whose_model_starts_another(space, tmp_path):
    space.apply(instant("first", strategy={"name": "fedavg"}, stop={"maxRounds": 3}))
    watched = space.kubectl("apodotiko", "status", "first", "--watch").stdout
    assert "first: Running" in watched and "first: Succeeded  round 3  accuracy 0.7500" in watched

    start = json.loads(space.kubectl("apodotiko", "status", "first", "-o", "json").stdout)["modelUrl"]
    space.apply(instant("second", initialModel=start, stop={"maxRounds": 1}, aggregator={"mode": "function"}))
    space.await_phase("second")
    space.kubectl("apodotiko", "model", "get", "second", "--out", tmp_path / "model")
    assert load_file(tmp_path / "model")["w"].tolist() == [4, 4, 4, 4]

    missing = space.kubectl("apodotiko", "status", "third", check=False)
    assert (missing.returncode, missing.stderr) == (
        2,
        f"error: the namespace {space.name} has no FederatedTraining third\n",
    )


def test_deletion_does_not_wait_for_the_store_and_deletes_all_when_told(space, gate):
    space.apply(instant(store=gate.spec, deletionPolicy="DeleteAll", stop=ENDLESS))
    space.await_rounds()
    store = space.store()
    gate.fault = lambda request: "hang up"
    space.kubectl("delete", "ft", "t", "--timeout=10s", "--cascade=foreground")
    space.await_none("jobs,flclients,pods")
    assert store.keys()
    gate.fault = lambda request: None
    until(lambda: not store.keys(), lambda: f"these to go: {store.keys()}")


def test_describe_says_why_nothing_moves(platform, space):
    space.secret("keys", KEYS)
    space.secret("wrong", KEYS | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    own = {"url": "s3://models", "endpoint": S3_ENDPOINT, "secretName": "keys"}
    closed = f"http://{NODE_IP}:{platform.allowed_ports[1]}"
    stalls = [
        (
            training("image", template={"image": "dev.local/absent:1"}),
            "ImageNotPulled",
            "dev.local/absent:1 cannot be pulled",
        ),
        (
            instant("gpu", template={"resources": INSTANT["resources"] | {"gpu": {"fraction": 0.4}}}),
            "Unschedulable",
            "Insufficient nvidia.com/gpu",
        ),
        (training("alone", 0, clientSelector={"matchLabels": {"a": "b"}}), "NoClients", "no FLClient matches"),
        (instant("bucket", store=own | {"url": "s3://absent"}), "BucketMissing", "has no bucket absent"),
        (instant("closed", store=own | {"endpoint": closed}), "StoreUnavailable", f"{closed} cannot be reached"),
        (instant("denied", store=own | {"secretName": "wrong"}), "StoreDenied", "refused the credentials"),
        (instant("secret", store=own | {"secretName": "none"}), "SecretMissing", "has no Secret none"),
        (instant("strategy", strategy={"name": "fedav"}), "InvalidInput", "did you mean fedavg?"),
    ]
    space.apply(*(body for body, _, _ in stalls))
    for body, reason, text in stalls:
        assert text in space.await_stall(body["metadata"]["name"], reason)
    described = space.kubectl("describe", "ft", "image").stdout
    assert "ImageNotPulled" in described.partition("Events:")[0] and "Warning  ImageNotPulled" in described

    space.patch("image", clientPools=[{"name": "c", "count": 1, "template": INSTANT}])
    space.await_phase("image")


@pytest.mark.full
def test_a_training_waits_for_knative_if_the_chart_demands_it(platform, space):
    with platform.configured(runtime="knative"):
        space.apply(instant(stop={"maxRounds": 1}))
        assert "Knative Serving is not installed" in space.await_stall("t", "KnativeMissing")
        doctor = run("apodotiko", "doctor", check=False)
        assert doctor.returncode == 1 and "Knative Serving is not installed" in doctor.stdout
        with knative(platform.node):
            space.finish()


def test_doctor_checks_the_cluster(platform):
    found = {it["check"]: it for it in json.loads(run("kubectl", "apodotiko", "doctor", "-o", "json").stdout)}
    assert [found[name]["result"] for name in ("CRDs", "Operator", "Runtime", "Store")] == ["ok"] * 4
    assert "HAMi manages no node" in found["HAMi"]["message"]
    assert "honours conditional writes" in found["Store"]["message"]

    platform.system.kubectl("annotate", "node", NAME, "hami.io/node-nvidia-register=GPU-0")
    broken = run("apodotiko", "doctor", "--endpoint", f"http://127.0.0.1:{free_ports(1)[0]}", check=False)
    platform.system.kubectl("annotate", "node", NAME, "hami.io/node-nvidia-register-")
    assert broken.returncode == 1 and "failed  Store" in broken.stdout and "ok      HAMi" in broken.stdout


def test_all_clients_failing_ends_in_failed_and_a_silent_one_times_out(space):
    space.apply(
        instant("failing", config={"fail": "the disk is on fire"}),
        instant(
            "silent",
            config={"seconds": [0, 3600]},
            strategy={"name": "fedavg"},
            invocationTimeoutSeconds=15,
            requireEveryClient=False,
            stop={"maxRounds": 1},
        ),
    )
    failed = next(it for it in space.await_phase("failing", "Failed")["conditions"] if it["type"] == "Failed")
    assert failed["reason"] == "ClientsFailed" and failed["message"].endswith("apodotiko status failing")
    _, records = space.finish("silent")
    assert [it.client for it in records if isinstance(it, InvocationRecord) and it.outcome == "timeout"] == [
        "silent-c-1"
    ]
    assert "no answer within" in space.get("flc", "silent-c-1")["status"]["message"]


@pytest.mark.parametrize("mode", ["job", "function"])
def test_a_fold_runs_as_a_job_or_on_a_warm_function(space, mode):
    space.apply(instant(aggregator={"mode": mode}, stop={"maxRounds": 3}))
    _, records = space.finish()
    assert sum(isinstance(it, RoundRecord) for it in records) == 3
    jobs = {it["involvedObject"]["name"] for it in space.all("events") if it["involvedObject"]["kind"] == "Job"}
    assert len(jobs) == (3 if mode == "job" else 0)
