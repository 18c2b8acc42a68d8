"""A training that is edited after it has ended never shows its old result as that of the new spec."""

import asyncio
from types import SimpleNamespace

import pytest

from apodotiko.resources.learning import LocalTraining
from apodotiko_operator.controller.tracking import Tracking
from tests.support.promise import assert_promise_kept
from tests.support.tenants import in_virtual_time, started

FASTER = {"epochs": 2, "batchSize": 10, "learningRate": 0.5}


async def finished():
    tenant = started()
    tenant.apply(stop={"maxRounds": 1})
    await tenant.phase("Succeeded")
    return tenant


async def has_succeeded(tenant):
    """As `kubectl wait` sees it."""

    def holds():
        shown = tenant.shown()
        return (shown["phase"], shown["observedGeneration"]) == ("Succeeded", tenant.get()["metadata"]["generation"])

    await tenant.until(holds)


@pytest.mark.parametrize("is_away", [False, True])
@in_virtual_time
async def test_a_later_stop_trains_on(is_away):
    tenant = await finished()
    if is_away:
        await tenant.stop()
    tenant.patch(stop={"maxRounds": 3}, localTraining=FASTER)
    if is_away:
        tenant.start()
    await has_succeeded(tenant)
    assert tenant.shown()["round"] == 3
    assert list(tenant.cluster.asked.values())[-1]["local"]["learningRate"] == 0.5
    await asyncio.sleep(70)
    assert_promise_kept(tenant.store())


@pytest.mark.parametrize("moment", range(1, 9))
@in_virtual_time
async def test_a_crash_while_it_is_reopened(moment):
    tenant = await finished()
    await asyncio.sleep(70)
    tenant._crash_at, tenant.start_operator = {tenant.moments + moment}, lambda after: tenant.start()
    tenant.patch(stop={"maxRounds": 3})
    await has_succeeded(tenant)
    assert (tenant.shown()["round"], len(tenant.operators)) == (3, 2)


@in_virtual_time
async def test_another_edit_stalls_until_it_is_taken_back():
    tenant = await finished()
    before, asked = tenant.get()["spec"]["localTraining"], len(tenant.cluster.asked)
    tenant.patch(localTraining=FASTER)
    assert (await tenant.stalls("RunDiffers")).startswith("spec.localTraining: has changed since the run finished")
    await tenant.restart()
    await asyncio.sleep(30)
    assert tenant.shown()["phase"] == "Pending"
    tenant.patch(localTraining=before)
    await has_succeeded(tenant)
    assert len(tenant.cluster.asked) == asked


@in_virtual_time
async def test_a_stop_that_leaves_no_round_does_not_let_another_edit_pass():
    tenant = await finished()
    tenant.patch(stop={"maxRounds": 1, "maxSeconds": 9999}, localTraining=FASTER)
    assert (await tenant.stalls("RunDiffers")).startswith("spec.localTraining: ")


@in_virtual_time
async def test_another_metric_cannot_choose_among_models_that_are_gone():
    tenant = await finished()
    tenant.patch(stop={"maxRounds": 1, "metric": {"name": "loss", "goal": "maximize"}})
    assert (await tenant.stalls("RunDiffers")).startswith("spec.stop: ")


@in_virtual_time
async def test_a_named_run_does_not_pass_for_one_with_other_settings():
    tenant = await finished()
    run = tenant.run_name()
    tenant.delete()
    tenant.apply(continueFrom=run, stop={"maxRounds": 1}, localTraining=FASTER)
    assert (await tenant.stalls("RunDiffers")).startswith("spec.localTraining: ")


@in_virtual_time
async def test_defaults_that_an_earlier_crd_has_filled_in_are_no_edit():
    tenant = started()
    tenant.apply(stop={"maxRounds": 1}, localTraining=LocalTraining(epochs=2).filled().manifest())
    await tenant.phase("Succeeded")
    tenant.patch(localTraining={"epochs": 2})
    await has_succeeded(tenant)
    assert not tenant.warnings()


@in_virtual_time
async def test_an_edit_that_cannot_change_the_result_leaves_it_standing():
    tenant, phases = await finished(), set()
    tenant.cluster.watchers.append(lambda *_: phases.add(tenant.shown()["phase"]))
    tenant.patch(deletionPolicy="DeleteAll", ttlSecondsAfterFinished=10**6, aggregator={"memory": "1Gi"}, suspend=True)
    await has_succeeded(tenant)
    assert phases == {"Succeeded"}


@in_virtual_time
async def test_an_edit_that_an_earlier_release_has_passed_over_starts_nothing():
    tenant = await finished()
    await tenant.stop()
    tenant.patch(stop={"maxRounds": 3})
    tenant.cluster.put("federatedtrainings", tenant.get() | {"status": tenant.shown() | {"observedGeneration": 2}})
    tenant.start()
    await asyncio.sleep(100)
    assert tenant.state().phase == "Succeeded"


@in_virtual_time
async def test_a_failed_training_is_tried_again_once_it_is_edited():
    tenant = started()
    tenant.cluster._trouble = 1
    tenant.apply(stop={"maxRounds": 1})
    await tenant.until(lambda: tenant.shown().get("phase") == "Failed", seconds=2000)
    tenant.cluster._trouble = 0
    tenant.patch(aggregator={"memory": "1Gi"})
    await has_succeeded(tenant)
    assert tenant.shown()["round"] == 1


@in_virtual_time
async def test_the_tracker_follows_a_training_that_goes_on(monkeypatch):
    tenant, told = started(), []

    async def catch_up():
        told.append(tenant.state().rounds)

    async def open_tracker(*_):
        return SimpleNamespace(catch_up=catch_up, run_url="https://helper.test/run")

    monkeypatch.setattr(Tracking, "_open", open_tracker)
    tenant.apply(stop={"maxRounds": 1}, mlflow={"url": "https://helper.test", "uploadModel": False})
    await tenant.until(lambda: tenant.shown().get("mlflow", {}).get("phase") == "Complete")
    tenant.patch(stop={"maxRounds": 3})
    await asyncio.sleep(200)
    assert told[-1] == 3
