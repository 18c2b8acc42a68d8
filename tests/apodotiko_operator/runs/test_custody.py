"""A training and its stored run: lost checkpoints, restores, copies, and runs that a user names."""

import asyncio
import json

import pytest

from apodotiko.driver.formats import read_checkpoint
from apodotiko.driver.journal import Journal
from apodotiko.errors import InputError
from apodotiko.resources.loader import Plan
from apodotiko.resources.training import FederatedTraining
from apodotiko.store import layout
from apodotiko_operator.cluster.workloads import TRAINING_UID_LABEL
from apodotiko_operator.inspection.models import _save_model
from apodotiko_operator.runs.custody import RUN_ANNOTATION
from apodotiko_tools.local.workspace import Workspace
from tests.support.promise import assert_promise_kept
from tests.support.resources import PRIVACY, flclient, training
from tests.support.tenants import ENDLESS, Tenant, in_virtual_time, started


async def running(**spec):
    tenant = started()
    tenant.apply(**spec)
    await tenant.rounds(more=3)
    return tenant


async def finish(tenant, name="t"):
    tenant.patch(name, stop={"maxRounds": tenant.shown(name)["round"] + 2})
    await tenant.phase("Succeeded", name)
    await asyncio.sleep(70)
    return assert_promise_kept(tenant.store(name))[0]


@pytest.mark.parametrize("is_away", [False, True])
@pytest.mark.parametrize("loses", ["the checkpoint", "the folder"])
@in_virtual_time
async def test_a_lost_checkpoint_stalls_until_it_is_back(is_away, loses):
    tenant = await running()
    if is_away:
        await tenant.stop()
    store, kept = tenant.store(), tenant.backup()
    store.delete([layout.CHECKPOINT] if loses == "the checkpoint" else store.keys())
    if is_away:
        tenant.start()
    assert store.location(layout.CHECKPOINT) in await tenant.stalls("CheckpointMissing")
    await asyncio.sleep(100)
    assert layout.CHECKPOINT not in store.keys()
    assert tenant.shown()["round"] >= 3
    assert tenant.errors() == {}

    tenant.cluster.objects.update(kept)
    await tenant.rounds()
    assert not tenant.stall()


@in_virtual_time
async def test_a_checkpoint_that_is_lost_before_the_first_round_is_missed_too():
    tenant = started(fit_seconds=1000)
    tenant.apply()
    await tenant.until(lambda: tenant.cluster.asked)
    await tenant.stop()
    tenant.put_back({})
    tenant.cluster.put("federatedtrainings", tenant.get() | {"status": {}})
    tenant.start()
    await tenant.stalls("CheckpointMissing")


@in_virtual_time
async def test_another_store_url_stalls_until_the_run_is_copied_there():
    tenant = await running()
    await tenant.restart(store={"url": "s3://other"})
    assert "s3://other/ns/t/" in await tenant.stalls("CheckpointMissing")
    tenant.put_back({key.replace("s3://models", "s3://other"): it for key, it in tenant.backup().items()})
    await tenant.rounds()
    assert tenant.shown()["storeUrl"].startswith("s3://other/")
    await finish(tenant)


@pytest.mark.parametrize("when", ["running", "away", "restored"])
@in_virtual_time
async def test_an_older_checkpoint_stalls(when):
    tenant = await running()
    older = tenant.backup()
    await tenant.rounds()
    if when != "running":
        await tenant.stop()
    if when == "restored":
        export = tenant.export()
        tenant.delete()
        tenant.restore(export)
    tenant.put_back(older)
    if when != "running":
        tenant.start()
    assert "continueFrom: t/" in await tenant.stalls("CheckpointOutdated")


@pytest.mark.parametrize("keeps_later_objects", [False, True])
@in_virtual_time
async def test_an_older_checkpoint_that_the_user_accepts_reuses_no_name_and_no_object(keeps_later_objects):
    tenant = await running()
    older, run, next_id = tenant.backup(), tenant.run_name(), tenant.state().next_id
    await tenant.rounds(more=4)
    await tenant.stop()
    tenant.delete()
    tenant.put_back((dict.fromkeys(tenant.backup(), b"[-1]") if keeps_later_objects else {}) | older)
    earlier, tenant.cluster.asked = set(tenant.cluster.asked), {}
    tenant.apply(continueFrom=run)
    tenant.start()
    await tenant.rounds(more=8)
    await finish(tenant)
    assert all(int(name.rpartition("-")[2]) < next_id for name in earlier & set(tenant.cluster.asked))
    assert -1 not in json.loads(tenant.store().read(layout.PUBLISHED_MODEL)[0])


@in_virtual_time
async def test_a_checkpoint_that_is_older_than_the_objects_beside_it_stalls():
    tenant = await running()
    older, export = tenant.backup(), tenant.export()
    await tenant.rounds()
    await tenant.stop()
    tenant.delete()
    tenant.cluster.objects.update(older)
    tenant.restore(export)
    tenant.start()
    assert "the objects beside it" in await tenant.stalls("CheckpointOutdated")


@in_virtual_time
async def test_a_finished_run_without_its_model_is_not_restored_as_a_success():
    tenant = await running()
    await finish(tenant)
    export = tenant.export()
    tenant.store().delete([layout.PUBLISHED_MODEL])
    tenant.delete()
    tenant.restore(export)
    assert layout.PUBLISHED_MODEL in await tenant.stalls("RunIncomplete")


@pytest.mark.parametrize("pause", [0, 30, 5000])
@in_virtual_time
async def test_a_restored_training_goes_on_and_loses_no_update(pause):
    tenant = await running()
    await tenant.until(lambda: tenant.state().fold)
    export, before = tenant.export(), tenant.shown()
    tenant.delete()
    await asyncio.sleep(pause)
    tenant.restore(export)
    await tenant.until(lambda: "round" in tenant.shown())
    assert tenant.shown()["round"] >= before["round"]
    assert tenant.shown()["storeUrl"] == before["storeUrl"]
    assert (await finish(tenant)).totals.failures == 0
    assert tenant.names("jobs") + tenant.names("pods") == []


@pytest.mark.parametrize("spec", [{}, {"suspend": True}])
@in_virtual_time
async def test_a_restored_private_training_stays_finished(spec):
    tenant = await running(privacy=PRIVACY)
    await finish(tenant)
    tenant.patch(stop=ENDLESS, **spec)
    export, before = tenant.export(), tenant.shown()
    tenant.delete()
    tenant.cluster.asked.clear()
    tenant.restore(export)
    await tenant.phase("Succeeded")
    assert before["epsilon"] > 0
    assert all(tenant.shown()[it] == before[it] for it in ("round", "epsilon", "modelUrl", "invocations"))
    assert (tenant.cluster.asked, tenant.names("flclients")) == ({}, [])


@pytest.mark.parametrize("state", ["running", "suspended", "finished"])
@pytest.mark.parametrize("clients_come", ["first", "last"])
@in_virtual_time
async def test_restored_clients_are_adopted_and_never_selected(state, clients_come):
    tenant = await running()
    if state == "finished":
        await finish(tenant)
    tenant.patch(suspend=state == "suspended")
    export, clients = tenant.export(), [tenant.export(name, "flclients") for name in tenant.names("flclients")]
    tenant.delete()
    tenant.apply("greedy", clients=0, clientSelector={})
    if clients_come == "first":
        tenant.restore(*clients)
    await asyncio.sleep(100)
    tenant.restore(export)
    if clients_come == "last":
        await asyncio.sleep(0 if state == "running" else 100)
        tenant.restore(*clients)
    uids = {name: tenant.get(name, "flclients")["metadata"]["uid"] for name in tenant.names("flclients")}
    await (tenant.rounds(more=6) if state == "running" else asyncio.sleep(10))

    uid = tenant.get()["metadata"]["uid"]
    for name, client_uid in uids.items():
        metadata = tenant.get(name, "flclients")["metadata"]
        found = metadata["uid"], metadata["ownerReferences"][0]["uid"], metadata["labels"][TRAINING_UID_LABEL]
        assert found == (client_uid, uid, uid)
    assert tenant.shown("greedy")["clients"] == 0
    assert set(tenant.warnings()) == {"NoClients"}


@in_virtual_time
async def test_a_copy_shares_no_run_and_deletes_none():
    tenant = await running(deletionPolicy="DeleteAll")
    tenant.restore(tenant.export(), name="copy")
    assert "belongs to the training t" in await tenant.stalls("RunInUse", "copy")
    assert "storeUrl" not in tenant.shown("copy")
    await tenant.until(lambda: len(tenant.markers()) == 2)
    tenant.delete("copy")
    await asyncio.sleep(200)
    await finish(tenant)
    assert tenant.errors() == {}


@in_virtual_time
async def test_a_copy_starts_afresh_once_it_is_made_again_without_the_annotation():
    tenant = await running()
    tenant.restore(tenant.export(), name="copy")
    await tenant.stalls("RunInUse", "copy")
    tenant.delete("copy")
    tenant.apply("copy")
    await tenant.rounds("copy")
    assert tenant.run_name("copy").startswith("copy/")


@in_virtual_time
async def test_of_copies_that_are_restored_together_one_gets_the_run():
    tenant = await running()
    export = tenant.export()
    tenant.delete()
    for name in "abc":
        tenant.restore(export, name=name)
    await asyncio.sleep(60)
    assert sorted(tenant.stall(name).get("reason", "") for name in "abc") == ["", "RunInUse", "RunInUse"]
    assert tenant.errors() == {}


@in_virtual_time
async def test_a_restore_into_another_cluster_takes_the_run_from_the_first():
    first = await running(deletionPolicy="DeleteAll")
    second = started(identity="second", beside=first)
    second.restore(first.export())
    await first.stalls("RunTakenOver")
    first.delete()
    await asyncio.sleep(200)
    await second.rounds()
    await finish(second)


@in_virtual_time
async def test_the_users_own_file_starts_afresh():
    tenant = await running()
    old = tenant.run_name()
    tenant.delete()
    tenant.apply()
    await tenant.until(lambda: "round" in tenant.shown())
    assert tenant.shown()["round"] == 0
    assert tenant.run_name() != old
    await finish(tenant)
    assert tenant.warnings() == []


@in_virtual_time
async def test_a_training_without_annotations_goes_on_and_gets_them():
    tenant = await running()
    await tenant.stop()
    body, store, rounds = tenant.get(), tenant.store(), tenant.shown()["round"]
    checkpoint = json.loads(store.read(layout.CHECKPOINT)[0])
    for name in ("commits", "successors", "writers", "is_deleted"):
        del checkpoint[name]
    store.write(layout.CHECKPOINT, json.dumps(checkpoint).encode())
    status = {name: it for name, it in body["status"].items() if name not in ("commits", "startTime")}
    tenant.cluster.put(
        "federatedtrainings", body | {"metadata": body["metadata"] | {"annotations": {}}, "status": status}
    )
    tenant.start()
    assert (await finish(tenant)).rounds == rounds + 2
    assert tenant.get()["metadata"]["annotations"][RUN_ANNOTATION] == tenant.run_name()
    assert tenant.shown()["startTime"] == body["metadata"]["creationTimestamp"]


@in_virtual_time
async def test_annotations_that_are_dropped_come_back():
    tenant = await running()
    await finish(tenant)
    body = tenant.get()
    tenant.cluster.put("federatedtrainings", body | {"metadata": body["metadata"] | {"annotations": {}}})
    await tenant.until(lambda: tenant.get()["metadata"]["annotations"].get(RUN_ANNOTATION) == tenant.run_name())


@pytest.mark.parametrize("run", ["../other/t/u1", "t/u1/..", "t", ".markers/x"])
@in_virtual_time
async def test_an_annotation_cannot_lead_out_of_the_namespace(run):
    tenant = Tenant()
    tenant.apply(deletionPolicy="DeleteAll")
    tenant.get()["metadata"]["annotations"] = {RUN_ANNOTATION: run}
    tenant.start()
    assert RUN_ANNOTATION in await tenant.stalls("InvalidInput")
    assert tenant.cluster.objects == {}


@in_virtual_time
async def test_a_finished_run_that_a_user_names_trains_on_with_its_epsilon():
    tenant = await running(privacy=PRIVACY)
    rounds, run, before = (await finish(tenant)).rounds, tenant.run_name(), tenant.shown()
    tenant.apply("more", privacy=PRIVACY, continueFrom=run, stop={"maxRounds": rounds + 3})
    await tenant.stalls("RunInUse", "more")
    tenant.delete()
    await tenant.phase("Succeeded", "more")
    await asyncio.sleep(70)
    state, _ = assert_promise_kept(tenant.store("more"))
    assert (state.rounds, tenant.run_name("more")) == (rounds + 3, run)
    assert tenant.shown("more")["epsilon"] > before["epsilon"]
    published = tenant.store("more").read(layout.PUBLISHED_MODEL)[0]
    assert published == tenant.store("more").read(layout.model(state.best.model.id))[0]
    assert state.best.model.round > rounds


@in_virtual_time
async def test_a_named_run_must_exist_and_be_of_the_same_training():
    tenant = await running(privacy=PRIVACY)
    run = tenant.run_name()
    tenant.delete()
    tenant.apply("absent", continueFrom="t/0")
    tenant.apply("public", continueFrom=run, deletionPolicy="DeleteAll")
    assert (await tenant.stalls("CheckpointMissing", "absent")).startswith("spec.continueFrom: ")
    assert (await tenant.stalls("RunDiffers", "public")).startswith("spec.privacy: ")
    tenant.delete("public")
    await asyncio.sleep(100)
    assert f"s3://models/ns/{run}/{layout.CHECKPOINT}" in tenant.cluster.objects


@pytest.mark.parametrize("moment", range(1, 16))
@in_virtual_time
async def test_a_crash_while_a_finished_run_is_taken_up(moment):
    tenant = started()
    tenant.apply(stop={"maxRounds": 1})
    await tenant.phase("Succeeded")
    run = tenant.run_name()
    tenant.delete()
    await asyncio.sleep(200)
    tenant._crash_at, tenant.start_operator = {tenant.moments + moment}, lambda after: tenant.start()
    tenant.apply(continueFrom=run, stop={"maxRounds": 3})
    await tenant.phase("Succeeded")
    assert (tenant.shown()["round"], len(tenant.operators)) == (3, 2)


async def finished_and_deleted(tenant, **spec):
    tenant.apply(**{"stop": {"maxRounds": 1}} | spec)
    await tenant.phase("Succeeded")
    run, store = tenant.run_name(), tenant.store()
    tenant.delete()
    await asyncio.sleep(200)
    return run, store


@pytest.mark.parametrize("spec", [{"suspend": True}, {"clients": 100_000}, {}])
@in_virtual_time
async def test_a_continued_run_keeps_its_published_model_meanwhile(spec, tmp_path):
    run, store = await finished_and_deleted(tenant := started())
    published = store.read(layout.PUBLISHED_MODEL)[0]
    tenant.apply(continueFrom=run, **spec)
    await asyncio.sleep(60)
    store.download = lambda key, path: path.write_bytes(store.read(key)[0])
    assert _save_model(store, "t", tmp_path / "m").phase == "Succeeded"
    assert (tmp_path / "m").read_bytes() == published


@pytest.mark.parametrize("moment", range(1, 9))
@in_virtual_time
async def test_a_crash_while_the_published_model_is_replaced(moment, monkeypatch):
    run, store = await finished_and_deleted(tenant := started())
    commit, tenant.start_operator = Journal.commit, lambda after: tenant.start()

    def crashing_commit(journal):
        if journal.state.publishing.has_begun and not tenant._crash_at:
            tenant._crash_at = {tenant.moments + moment}
        commit(journal)

    monkeypatch.setattr(Journal, "commit", crashing_commit)
    tenant.apply(continueFrom=run, stop={"maxRounds": 3})
    await tenant.phase("Succeeded")
    assert store.read(layout.PUBLISHED_MODEL) == store.read(layout.model(tenant.state().best.model.id))


def test_a_laptop_does_not_start_afresh_in_place_of_a_clusters_run(tmp_path):
    plan = Plan(FederatedTraining.model_validate(training(continueFrom="t/0")), {})
    with pytest.raises(InputError, match=r"spec\.continueFrom: names a run on a cluster"):
        Workspace(tmp_path, plan, "run")


@pytest.mark.parametrize("is_away", [False, True])
@in_virtual_time
async def test_a_stalled_restore_keeps_its_run_when_the_annotations_are_dropped(is_away):
    tenant = await running()
    await tenant.stop()
    export, run, kept = tenant.export(), tenant.run_name(), tenant.backup()
    tenant.delete()
    tenant.put_back({})
    tenant.restore(export)
    tenant.start()
    await tenant.stalls("CheckpointMissing")
    if is_away:
        await tenant.stop()
    body = tenant.get()
    tenant.cluster.put("federatedtrainings", body | {"metadata": body["metadata"] | {"annotations": {}}})
    if is_away:
        tenant.start()
    await asyncio.sleep(60)
    assert tenant.stall().get("reason") == "CheckpointMissing"
    assert tenant.export()["metadata"]["annotations"] == export["metadata"]["annotations"]
    tenant.cluster.objects.update(kept)
    await tenant.rounds()
    assert tenant.run_name() == run


AT_CLIENTS = PRIVACY | {"noise": "client", "maxEpsilon": 12}
RENAMED = [{"name": "other", "count": 3}]


@in_virtual_time
async def test_a_run_under_another_name_keeps_its_clients_and_their_epsilon():
    run, store = await finished_and_deleted(tenant := started(), privacy=AT_CLIENTS, stop=ENDLESS)
    before = read_checkpoint(store)[0].state
    tenant.apply("more", privacy=AT_CLIENTS, continueFrom=run, stop={"maxRounds": 100})
    await tenant.phase("Succeeded", "more")
    assert tenant.state("more").releases == before.releases
    assert tenant.state("more").clients == before.clients


@pytest.mark.parametrize("spec", [{"privacy": PRIVACY | {"noise": "client"}}, {"strategy": {"name": "scaffold"}}])
@pytest.mark.parametrize("when", ["running", "continued"])
@in_virtual_time
async def test_a_renamed_pool_is_refused_where_its_clients_would_lose_something(spec, when):
    tenant = await running(**spec)
    run, store, pools = tenant.run_name(), tenant.store(), tenant.get()["spec"]["clientPools"]
    if when == "running":
        tenant.patch(clientPools=RENAMED)
    else:
        tenant.delete()
        tenant.apply(continueFrom=run, clientPools=RENAMED, **spec)
    assert (await tenant.stalls("RunDiffers")).startswith("spec.clientPools: ")
    assert sorted(read_checkpoint(store)[0].state.clients) == ["t-c-0", "t-c-1", "t-c-2"]
    tenant.patch(clientPools=pools)
    await tenant.rounds()


@in_virtual_time
async def test_a_pool_that_is_replaced_in_two_steps_gets_no_new_epsilon():
    tenant = await running(privacy=PRIVACY | {"noise": "client"})
    tenant.patch(clientPools=[{"name": "c", "count": 0}])
    await tenant.until(lambda: not tenant.state().clients)
    tenant.patch(clientPools=RENAMED)
    assert "epsilon" in await tenant.stalls("RunDiffers")


@in_virtual_time
async def test_a_restore_waits_for_a_standing_client_whose_control_variate_it_keeps():
    tenant = started()
    tenant.cluster.create("flclients", flclient("a"))
    tenant.apply(clients=0, clientSelector={}, strategy={"name": "scaffold"})
    await tenant.rounds()
    export = tenant.export()
    tenant.delete()
    tenant.cluster.delete("flclients", "a")
    await asyncio.sleep(5)
    tenant.restore(export)
    await tenant.stalls("RunDiffers")
    tenant.cluster.create("flclients", flclient("a"))
    await tenant.rounds()
