"""What a deletion sweeps, whether or not an operator saw it, and the time to live."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from apodotiko.store import layout
from tests.support.sweeps import unswept
from tests.support.tenants import OWN_STORE, FolderOfMemory, in_virtual_time, started

LATE = "updates/2.safetensors"


async def running(tenant=None, **spec):
    tenant = tenant or started()
    tenant.give_keys()
    tenant.apply(**{"deletionPolicy": "DeleteAll"} | spec)
    await tenant.rounds()
    return tenant, tenant.store()


async def delete_unseen(tenant, **settings):
    await tenant.stop()
    tenant.delete()
    await asyncio.sleep(30)
    tenant.start(**settings)


@pytest.mark.parametrize("spec", [{}, {"store": OWN_STORE}, {"stop": {"maxRounds": 2}}])
@pytest.mark.parametrize("is_away", [False, True])
@in_virtual_time
async def test_delete_all_and_a_late_upload_leave_nothing(spec, is_away):
    tenant, store = await running(**spec)
    await (delete_unseen(tenant) if is_away else asyncio.sleep(0, tenant.delete()))
    await tenant.until(lambda: not store.keys(), seconds=20)
    await asyncio.sleep(1000)
    store.write(LATE, b"[]")
    await asyncio.sleep(3000)
    assert tenant.cluster.objects == {}


@in_virtual_time
async def test_keep_model_sweeps_only_what_the_checkpoint_does_not_need():
    tenant, store = await running(deletionPolicy="KeepModel")
    await tenant.until(lambda: tenant.state().fold)
    state = tenant.state()
    store.write(LATE, b"[]")
    await delete_unseen(tenant)
    await asyncio.sleep(4000)
    assert unswept(store) == set()
    assert {layout.CHECKPOINT, layout.model(state.model.id), layout.update(state.fold.updates[0].id)} <= set(
        store.keys()
    )
    assert tenant.markers() == []


@in_virtual_time
async def test_an_upload_after_the_end_is_swept_by_the_next_operator():
    tenant, store = await running(stop={"maxRounds": 2})
    await tenant.phase("Succeeded")
    await tenant.stop()
    store.write(LATE, b"[]")
    tenant.start()
    await tenant.until(lambda: LATE not in store.keys(), seconds=10)


@in_virtual_time
async def test_without_a_platform_store_a_sibling_leads_to_the_marker():
    tenant, store = await running(started(store={}), store=OWN_STORE)
    await delete_unseen(tenant)
    tenant.apply("sibling", store=OWN_STORE)
    await tenant.until(lambda: not store.keys())


@in_virtual_time
async def test_a_marker_whose_secret_is_gone_is_given_up():
    tenant, store = await running(store=OWN_STORE)
    tenant.cluster.delete("secrets", "keys")
    await delete_unseen(tenant)
    await asyncio.sleep(4000)
    assert layout.CHECKPOINT in store.keys()
    assert (tenant.markers(), tenant.errors()) == ([], {})


@in_virtual_time
async def test_a_fresh_cluster_on_the_same_bucket_sweeps_nothing_and_can_restore():
    lost, _ = await running()
    await lost.stop()
    await asyncio.sleep(30)
    before, fresh = lost.backup(), started(identity="second", beside=lost)
    await asyncio.sleep(10_000)
    assert fresh.backup() == before
    fresh.restore(lost.export())
    await fresh.rounds(more=lost.shown()["round"] + 1)
    assert fresh.run_name() == lost.run_name()


@in_virtual_time
async def test_an_unserved_namespace_is_not_swept():
    tenant, store = await running()
    await delete_unseen(tenant, namespaces=["other"])
    await asyncio.sleep(5000)
    assert layout.CHECKPOINT in store.keys()


@pytest.mark.parametrize("spec", [{}, {"suspend": True}, {"seed": 5}])
@in_virtual_time
async def test_a_run_that_was_restored_meanwhile_is_not_swept(spec):
    tenant, store = await running()
    await tenant.stop()
    export = tenant.export()
    tenant.delete()
    tenant.restore(export | {"spec": export["spec"] | spec})
    tenant.start()
    await asyncio.sleep(200)
    assert layout.CHECKPOINT in store.keys()
    assert tenant.stall().get("reason") == ("RunDiffers" if "seed" in spec else None)


@pytest.mark.parametrize("pause", [0, 5])
@in_virtual_time
async def test_the_newest_policy_counts(pause):
    tenant, store = await running()
    tenant.patch(deletionPolicy="KeepModel")
    await asyncio.sleep(pause)
    if not pause:
        tenant.delete()
        await asyncio.sleep(5)
    await delete_unseen(tenant)
    await asyncio.sleep(4000)
    assert layout.CHECKPOINT in store.keys()


@in_virtual_time
async def test_a_run_that_is_half_deleted_is_not_restored_and_the_sweep_goes_on(monkeypatch):
    tenant, store = await running()
    export = tenant.export()
    with monkeypatch.context() as patches:
        patches.setattr(type(store), "delete", lambda *_: None)
        tenant.delete()
        await asyncio.sleep(5)
        await tenant.stop()
    tenant.restore(export)
    tenant.start()
    await tenant.stalls("CheckpointMissing")
    tenant.delete()
    await tenant.until(lambda: not store.keys(), seconds=4000)


@in_virtual_time
async def test_a_finished_training_goes_after_its_time_to_live():
    tenant, store = await running(ttlSecondsAfterFinished=100)
    await asyncio.sleep(200)
    began = tenant.shown()["startTime"]
    assert "completionTime" not in tenant.shown()
    tenant.patch(stop={"maxRounds": 1})
    await tenant.phase("Succeeded")
    assert began == tenant.shown()["startTime"] <= tenant.shown()["completionTime"]
    await asyncio.sleep(90)
    tenant.patch(ttlSecondsAfterFinished=300)
    await asyncio.sleep(200)
    assert tenant.get()
    await tenant.until(lambda: not tenant.get(), seconds=20)
    await tenant.until(lambda: not store.keys())


@in_virtual_time
async def test_the_time_to_live_counts_from_the_end_across_a_restart():
    tenant, _ = await running(stop={"maxRounds": 2})
    await tenant.phase("Succeeded")
    await asyncio.sleep(1000)
    await tenant.stop()
    status = tenant.shown()
    for condition in status["conditions"]:
        condition["lastTransitionTime"] = status["completionTime"] = "2020-01-01T00:00:00Z"
    tenant.patch(ttlSecondsAfterFinished=86_400)
    tenant.start()
    await tenant.until(lambda: not tenant.get(), seconds=20)


@in_virtual_time
async def test_a_training_that_never_began_has_no_start_time():
    tenant = started()
    tenant.apply(suspend=True, ttlSecondsAfterFinished=0)
    await asyncio.sleep(100)
    assert tenant.shown().keys() == {"phase", "observedGeneration", "conditions"}


@in_virtual_time
async def test_keep_model_keeps_the_surveys():
    tenant, store = await running(deletionPolicy="KeepModel")
    store.write(layout.survey(1), b"{}")
    tenant.delete()
    await asyncio.sleep(4000)
    assert layout.survey(1) in store.keys()


async def deleted_by_mistake(pause):
    tenant, store = await running()
    tenant.patch(suspend=True)
    await asyncio.sleep(30)
    export, backup = tenant.export(), tenant.backup()
    tenant.delete()
    await asyncio.sleep(pause)
    assert not store.keys()
    return tenant, export, backup


async def assert_restorable(tenant, export):
    await asyncio.sleep(8000)
    assert tenant.markers() == []
    tenant.restore(export | {"spec": export["spec"] | {"suspend": False}})
    await tenant.rounds(more=4)


@pytest.mark.parametrize("pause", [5, 600, 9000])
@in_virtual_time
async def test_a_bucket_that_is_restored_with_its_markers_is_not_swept_again(pause):
    tenant, export, backup = await deleted_by_mistake(pause)
    tenant.put_back(backup)
    await assert_restorable(tenant, export)


@pytest.mark.parametrize("pause", [5, 600])
@in_virtual_time
async def test_a_folder_that_is_restored_is_not_swept_again_by_the_next_operator(pause):
    tenant, export, backup = await deleted_by_mistake(pause)
    await tenant.stop()
    tenant.cluster.objects.update({key: it for key, it in backup.items() if layout.MARKERS not in key})
    tenant.start()
    await assert_restorable(tenant, export)


@in_virtual_time
async def test_a_marker_that_was_restored_while_no_operator_ran_is_known_by_its_time(monkeypatch):
    tenant, export, backup = await deleted_by_mistake(9000)
    await tenant.stop()
    tenant.put_back(backup)
    monkeypatch.setattr(FolderOfMemory, "written_at", lambda *_: datetime.now(UTC) + timedelta(seconds=9000))
    tenant.start()
    await assert_restorable(tenant, export)


@pytest.mark.parametrize("is_mended", [False, True])
@in_virtual_time
async def test_delete_all_waits_for_a_copy_that_names_the_run_but_never_holds_it(is_mended):
    tenant, store = await running(stop={"maxRounds": 2})
    export = tenant.export()
    tenant.restore(export | {"spec": export["spec"] | {"seed": 7}}, name="copy")
    await tenant.stalls("RunInUse", "copy")
    tenant.delete()
    await asyncio.sleep(8000)
    tenant.delete("copy")
    await asyncio.sleep(300)
    if is_mended:
        tenant.restore(export)
    await asyncio.sleep(8000)
    assert bool(store.keys()) == is_mended
    assert len(tenant.markers()) == is_mended
