"""Pods belong to pools: the operator's own code against a model cluster, on a virtual clock."""

import asyncio
import gc
import re

import pytest

from apodotiko.engine.records import InvocationRecord, RoundRecord
from apodotiko_operator.dispatch.pool import Pool
from tests.support.promise import assert_promise_kept
from tests.support.resources import flclient
from tests.support.shared_cluster import DrainingKnative, Teams, now, pool
from tests.support.tenants import in_virtual_time

FEDAVG = {"strategy": {"name": "fedavg"}}
OWN_EVALUATOR = {"evaluation": {"template": {"resources": {"cpu": "100m"}}}}


def fits_by_pod(cluster):
    fits = {pod: [it for it in requests if it["action"]["name"] == "fit"] for pod, requests in cluster.work.items()}
    return {pod: requests for pod, requests in fits.items() if requests}


def clients_by_pod(cluster):
    return [{it["client"]["name"] for it in fits} for fits in fits_by_pod(cluster).values()]


async def finished(teams, seconds=3000):
    await teams.until(lambda: teams.shown().get("phase") == "Succeeded", seconds)
    await asyncio.sleep(90)
    return assert_promise_kept(teams.store())


@pytest.mark.parametrize("has_knative", [False, True])
@in_virtual_time
async def test_one_warm_pod_serves_a_crowd_with_no_warning_and_no_stall(has_knative):
    teams = Teams(cores=1.8, fit_seconds=0, has_knative=has_knative)
    teams.train(pool("c", 8, "1"), clientsPerRound=6, concurrencyRatio=0.5, stop={"maxRounds": 20})
    await teams.rounds()
    assert (await teams.stalls_within(15), teams.cluster.deleted) == (set(), [])
    await finished(teams)
    assert [len(clients) for clients in clients_by_pod(teams.cluster)] == [8]
    assert {it["action"]["name"] for work in teams.cluster.work.values() for it in work} > {
        "initialize",
        "evaluate",
        "publish",
    }
    assert len(teams.cluster.work) == 1
    assert len(teams.cluster.made) == 2
    assert teams.warnings() == []
    assert teams.names("pods") == []


@in_virtual_time
async def test_where_all_fit_each_client_keeps_a_pod_of_its_own():
    teams = Teams(fit_seconds=30)
    teams.train(pool("c", 6, "1"), stop={"maxRounds": 5}, **FEDAVG, **OWN_EVALUATOR)
    await finished(teams)
    assert [len(clients) for clients in clients_by_pod(teams.cluster)] == [1] * 6


@in_virtual_time
async def test_a_client_takes_the_newest_model_when_its_turn_comes():
    teams = Teams(cores=1.8, fit_seconds=20)
    teams.train(pool("c", 12, "1"), concurrencyRatio=0.1, maxStaleness=1, stop={"maxRounds": 15})
    _, records = await finished(teams)
    (fits,) = fits_by_pod(teams.cluster).values()
    sent = {int(it["links"]["writes"]["update"].rpartition("/")[2].partition(".")[0]): it["model_round"] for it in fits}
    folded = [(it.round, update) for it in records if isinstance(it, RoundRecord) for update in it.updates]
    assert {round - 1 - sent[update.id] - update.staleness for round, update in folded} == {0}
    assert len({update.client for _, update in folded}) == 12
    assert len(folded) >= len(fits) - 2


@in_virtual_time
async def test_quick_fits_share_commits_and_lose_nothing_to_a_crash():
    teams = Teams(cores=1.8, fit_seconds=0)
    teams.train(pool("c", 60, "1"), stop={"maxRounds": 6})
    for _ in range(2):
        await teams.rounds(more=1)
        await asyncio.sleep(3.3)
        await teams.restart()
    state, _ = await finished(teams)
    assert teams.shown()["commits"] < state.totals.invocations
    assert state.totals.failures == 0


@in_virtual_time
async def test_after_a_restart_each_fit_goes_on_in_the_pod_that_has_it():
    teams = Teams(cores=3.5, fit_seconds=100)
    teams.train(pool("c", 7, "1"), stop={"maxRounds": 2}, **FEDAVG, **OWN_EVALUATOR)
    await asyncio.sleep(160)
    pods = teams.cluster.running()
    await teams.restart()
    await asyncio.sleep(60)
    assert teams.cluster.running() == pods
    await finished(teams)
    assert sum(map(len, fits_by_pod(teams.cluster).values())) == 14


@in_virtual_time
async def test_a_fit_that_began_just_before_an_upgrade_goes_on_in_its_outdated_pod():
    teams = Teams(cores=1.8, fit_seconds=100)
    teams.train(pool("c", 2, "1"), stop={"maxRounds": 1}, **FEDAVG, **OWN_EVALUATOR)
    await asyncio.sleep(5)
    checkpoint = teams.cluster.objects[teams.shown()["storeUrl"] + "checkpoint.json"]
    assert b'"place":0' not in checkpoint, "the fit's pod must not be on record yet"
    (outdated,) = (it for it in teams.cluster.running() if it.startswith("t-c-0"))
    await teams.upgrade(clientImage="newer")
    await asyncio.sleep(60)
    assert outdated in teams.cluster.running()
    await finished(teams)
    assert [len(fits) for fits in fits_by_pod(teams.cluster).values()] == [1, 1]


@in_virtual_time
async def test_a_pod_with_work_that_no_checkpoint_knows_is_replaced_and_nobody_is_blamed():
    teams = Teams(cores=2.5, fit_seconds=500)
    teams.train(pool("c", 2, "1"), stop={"maxRounds": 1}, **FEDAVG, **OWN_EVALUATOR)
    await asyncio.sleep(30)
    await teams.stop()
    key, objects = teams.shown()["storeUrl"] + "checkpoint.json", teams.cluster.objects
    objects[key], swapped = re.subn(rb'(?<="place":)[01]', lambda it: b"%d" % (1 - int(it[0])), objects[key])
    assert swapped >= 2
    teams.start()
    await teams.until(lambda: teams.shown().get("phase") == "Succeeded", 700)
    assert teams.shown()["failures"] == 0


@in_virtual_time
async def test_pods_are_shared_within_one_pool_of_one_training_only():
    teams = Teams(cores=2.5)
    teams.cluster.create("flclients", flclient("standing", {"a": "b"}))
    teams.train(pool("a", 3, "1"), pool("b", 3, "1"), clientSelector={"matchLabels": {"a": "b"}}, **FEDAVG)
    teams.train(pool("a", 3, "1"), name="u", **FEDAVG)
    await teams.until(lambda: min(teams.shown(it).get("round", 0) for it in "tu") >= 3, 2000)
    pools = [{client.rpartition("-")[0] or client for client in clients} for clients in clients_by_pod(teams.cluster)]
    assert set(map(frozenset, pools)) == {frozenset([it]) for it in ("t-a", "t-b", "u-a", "standing")}


@in_virtual_time
async def test_a_clients_evaluation_runs_beside_its_own_fit():
    teams = Teams(cores=2.5, fit_seconds=1000)
    teams.train(pool("c", 2, "1"), evaluation={"mode": "federated", "template": {"resources": {"cpu": "100m"}}})
    await teams.until(lambda: teams.shown().get("metrics"), 60)
    assert teams.shown()["round"] == 0


@in_virtual_time
async def test_a_changed_template_replaces_the_pods_between_two_fits():
    teams = Teams(cores=2.2, fit_seconds=20)
    teams.train(pool("c", 5, "1"), **FEDAVG)
    await teams.rounds()
    teams.patch(clientPools=[pool("c", 5, "2")])
    await teams.rounds()
    (pod,) = teams.cluster.running()
    assert teams.get(pod, "pods")["spec"]["containers"][0]["resources"]["limits"]["cpu"] == "2"
    assert sum(map(len, fits_by_pod(teams.cluster).values())) >= teams.shown()["invocations"] - 1
    assert teams.shown()["failures"] == 0


@pytest.mark.parametrize("mode", ["job", "function"])
@in_virtual_time
async def test_a_pool_that_fills_the_node_learns_to_leave_room_for_its_folds(mode):
    """A neighbour's tiny pods come and go meanwhile."""
    teams, tiny = Teams(cores=3.05), {"aggregator": {"cpu": "1m"}}
    teams.train(pool("c", 1, "1m", keepWarmSeconds=0), name="u", namespace="other", **tiny)
    teams.train(pool("c", 9, "1"), aggregator={"mode": mode}, **FEDAVG)
    await teams.rounds(more=3)
    made = len(teams.cluster.made)
    await teams.rounds(more=10)
    assert {it["metadata"]["namespace"] for it in teams.cluster.made[made:]} == {"other"}
    assert sum("t-c-" in it for it in teams.cluster.running()) == 2


@in_virtual_time
async def test_a_training_that_was_cut_short_leaves_no_pool_behind():
    teams = Teams(cores=1.8, fit_seconds=100)
    teams.train(pool("c", 4, "1"))
    await asyncio.sleep(30)
    teams.delete()
    await asyncio.sleep(100)
    gc.collect()
    assert [it for it in gc.get_objects() if type(it) is Pool and it._capacity is teams.context.capacity] == []


@in_virtual_time
async def test_a_suspended_training_keeps_no_pod_pending():
    teams = Teams(cores=1.8)
    teams.train(pool("c", 4, "1"))
    await teams.rounds()
    teams.patch(suspend=True)
    await asyncio.sleep(20)
    assert set(teams.names("pods")) == teams.cluster.running() != set()


@in_virtual_time
async def test_a_crowd_takes_turns_under_knatives_stale_failure_and_slow_stop():
    teams = Teams(DrainingKnative, cores=1.8, fit_seconds=60)
    large = {"aggregator": {"cpu": "1500m"}, "evaluation": {"template": {"resources": {"cpu": "1500m"}}}}
    teams.train(pool("c", 6, "700m"), stop={"maxRounds": 6}, **large)
    await finished(teams)
    started = [it["metadata"]["name"] for it in teams.cluster.deleted if "podIP" in it.get("status", {})]
    assert len(started) > 6
    assert [name for name in started if name not in teams.cluster.work] == []
    assert teams.warnings() == []


@in_virtual_time
async def test_repeated_evictions_are_named_until_a_fit_gets_through():
    teams = Teams(fit_seconds=100)
    teams.train(pool("c", 1, "1"), stop={"maxRounds": 1}, **OWN_EVALUATOR)
    for _ in range(3):
        await asyncio.sleep(40)
        assert teams.stall() == {}
        teams.cluster.delete("pods", next(it for it in teams.cluster.running() if "-c-" in it))
    assert "3 pods in a row were evicted" in await teams.stalls("RepeatedlyEvicted")
    _, records = await finished(teams)
    assert teams.warnings() == ["RepeatedlyEvicted"]
    assert [it.outcome for it in records if isinstance(it, InvocationRecord) and it.action == "fit"] == ["answered"]


@in_virtual_time
async def test_the_last_words_of_a_pod_that_died_at_work_go_only_to_the_task_log():
    teams = Teams(fit_seconds=100)
    teams.train(pool("c", 1, "1"), **OWN_EVALUATOR)
    for _ in range(2):
        await asyncio.sleep(20)
        teams.cluster.node.end(next(it for it in teams.cluster.running() if "-c-" in it), 1, message="bad: Jane Doe")
    await teams.until(lambda: teams.shown().get("failures"))
    assert teams.shown()["lastFailure"] == "t-c-0: its pod died twice: it ended with code 1"
    assert "Jane" not in str((teams.get(), teams.get("t-c-0", "flclients"), teams.cluster.events))
    assert "Jane" in str(teams.get(*teams.names("tasklogs"), "tasklogs"))


@in_virtual_time
async def test_the_time_queued_and_starting_is_measured():
    teams = Teams(DrainingKnative, cores=1.8, fit_seconds=20)
    teams.train(pool("c", 3, "1"), stop={"maxRounds": 1}, **FEDAVG)
    await teams.until(lambda: teams.shown().get("phase") == "Succeeded")
    samples = [it for family in teams.context.metrics.registry.collect() for it in family.samples]

    def total(name):
        return sum(it.value for it in samples if it.name == f"apodotiko_{name}")

    assert (total("fit_queued_seconds_count"), total("pod_starting_seconds_count")) == (3, 1)
    assert total("fit_queued_seconds_sum") == pytest.approx(0 + 20 + 40, abs=6)
    assert 10 < total("pod_starting_seconds_sum") < now() - 60
