"""What a namespace can cost the operator, and whose errors are whose."""

import asyncio
import gc
import json
import tracemalloc

import pytest

from apodotiko.driver import formats
from apodotiko.driver.journal import Journal
from apodotiko_operator.dispatch.backend import ClusterBackend
from apodotiko_operator.fleet.clients import Fleet
from apodotiko_operator.kube import KubeError
from apodotiko_operator.problems import Problem
from tests.support.resources import flclient
from tests.support.tenants import OWN_STORE, Cluster, Tenant, in_virtual_time, started


def pools(count):
    return [{"name": "c", "count": count, "template": {}}]


def held(tenant):
    """How many fleets, journals and FLClients the operator has in memory."""
    gc.collect()
    fleets = [it for it in gc.get_objects() if type(it) is Fleet and it._context is tenant.context]
    journals = [it for it in gc.get_objects() if type(it) is Journal]
    own = [it for it in journals if getattr(it.store, "_objects", None) is tenant.cluster.objects]
    return len(fleets), len(own), len(tenant.context.view.clients["ns"])


@in_virtual_time
async def test_huge_trainings_cost_nothing_whether_suspended_or_refused():
    tenant = started()
    for name in "abcde":
        tenant.apply(name, clients=100_000, suspend=True)
    tenant.apply("huge", clients=100_000)
    assert "maxClientsPerNamespace" in await tenant.stalls("TooManyClients", "huge")
    await asyncio.sleep(100)
    assert [tenant.shown(name)["phase"] for name in ("a", "e", "huge")] == ["Suspended", "Suspended", "Pending"]
    assert (held(tenant), tenant.names("flclients"), tenant.cluster.objects) == ((0, 0, 0), [], {})
    assert tenant.errors() == {}


@pytest.mark.parametrize("change", [{"suspend": True}, {"clientPools": pools(100_000)}, {"stop": {"maxRounds": 1}}])
@in_virtual_time
async def test_a_training_that_stops_is_let_go_and_keeps_its_figures(change):
    tenant = started()
    tenant.apply()
    await tenant.rounds()
    assert held(tenant) == (1, 1, 3)
    tenant.patch(**change)
    await asyncio.sleep(30)
    assert held(tenant) == (0, 0, 0)
    assert tenant.shown()["round"] >= 2
    assert (tenant.shown()["clients"], len(tenant.names("flclients"))) == (3, 3)


@pytest.mark.parametrize("is_away", [False, True])
@in_virtual_time
async def test_suspension_cancels_work_and_stops_the_clock(is_away):
    tenant = started(fit_seconds=100)
    tenant.apply()
    await tenant.until(lambda: tenant.shown().get("trainingClients") == 3)
    await asyncio.sleep(10)
    if is_away:
        await tenant.stop()
    tenant.patch(suspend=True)
    if is_away:
        tenant.start()
    await tenant.phase("Suspended")
    await asyncio.sleep(5)
    paused, writes = tenant.shown(), sum(tenant.cluster.writes[it] for it in ("federatedtrainings", "flclients"))
    assert (paused["trainingClients"], tenant.state().fits) == (0, {})
    assert {tenant.get(name, "flclients")["status"]["phase"] for name in tenant.names("flclients")} == {"Idle"}
    working = [it for calls in tenant.cluster._calls.values() for it in calls.values() if not it.done()]
    assert is_away or not working

    await asyncio.sleep(500)
    await tenant.restart()
    await asyncio.sleep(500)
    assert tenant.shown() == paused
    assert sum(tenant.cluster.writes[it] for it in ("federatedtrainings", "flclients")) == writes
    tenant.patch(suspend=False)
    await tenant.rounds(more=1)
    assert tenant.shown()["seconds"] < paused["seconds"] + 200


@pytest.mark.parametrize(
    ("limit", "reason"),
    [({"maxTrainingsPerNamespace": 1}, "TooManyTrainings"), ({"maxClientsPerNamespace": 5}, "TooManyClients")],
)
@pytest.mark.parametrize("leaves", ["deleted", "suspended", "ended"])
@in_virtual_time
async def test_a_refused_training_goes_on_when_there_is_room(limit, reason, leaves):
    tenant = started(**limit)
    tenant.apply()
    await tenant.rounds()
    tenant.apply("next")
    await tenant.stalls(reason, "next")
    assert len(tenant.names("flclients")) == 3
    if leaves == "deleted":
        tenant.delete()
    else:
        tenant.patch(**{"suspend": True} if leaves == "suspended" else {"stop": {"maxRounds": 1}})
    await tenant.rounds("next")
    assert not tenant.stall("next")


@in_virtual_time
async def test_a_stored_fleet_past_the_limit_is_never_read(monkeypatch):
    tenant, reads = started(), []
    tenant.apply(clients=70, clientsPerRound=1)
    await tenant.rounds(more=1)
    await tenant.stop()
    monkeypatch.setattr(formats, "_add_fleet_files", lambda *it: reads.append(it))
    tenant.start(maxClientsPerNamespace=10)
    await tenant.stalls("TooManyClients")
    tenant.patch(clientPools=pools(3))
    assert "70 clients" in await tenant.stalls("RunTooLarge")
    tenant.delete()
    await asyncio.sleep(200)
    assert (reads, tenant.errors()) == ([], {})


@in_virtual_time
async def test_a_running_training_keeps_its_place_across_a_restart():
    tenant = started(maxTrainingsPerNamespace=1)
    tenant.apply("older", suspend=True)
    await asyncio.sleep(5)
    tenant.apply()
    await tenant.rounds()
    tenant.patch("older", suspend=False)
    await tenant.stalls("TooManyTrainings", "older")
    await tenant.stop()
    tenant.apply("a-newer")
    tenant.start()
    await tenant.rounds(more=5)
    assert [tenant.stall(name).get("reason") for name in ("older", "a-newer")] == ["TooManyTrainings"] * 2
    tenant.delete()
    await tenant.rounds("older")
    assert tenant.stall("a-newer")["reason"] == "TooManyTrainings"


@in_virtual_time
async def test_a_training_that_grows_pushes_no_other_out():
    tenant = started(maxClientsPerNamespace=7)
    tenant.apply("first")
    await asyncio.sleep(5)
    tenant.apply("second")
    await tenant.rounds("second")
    tenant.patch("first", clientPools=pools(5))
    await tenant.stalls("TooManyClients", "first")
    await tenant.rounds("second")
    tenant.patch("first", clientPools=pools(4))
    await tenant.rounds("first")
    assert tenant.shown("first")["clients"] == 4


@in_virtual_time
async def test_standing_clients_count_once_and_again_for_each_further_training():
    tenant = started(maxClientsPerNamespace=5)
    for name in "abc":
        tenant.cluster.create("flclients", flclient(name))
    await asyncio.sleep(5)
    tenant.apply("pooled")
    await tenant.stalls("TooManyClients", "pooled")
    tenant.apply("one", clients=0, clientSelector={})
    await tenant.rounds("one")
    tenant.apply("two", clients=0, clientSelector={})
    assert (await tenant.stalls("TooManyClients", "two")).startswith("spec.clientSelector: ")
    tenant.cluster.delete("flclients", "c")
    await tenant.rounds("pooled")


@in_virtual_time
async def test_standing_clients_past_the_limit_are_not_kept_and_none_is_left_out_in_silence():
    tenant = started(maxClientsPerNamespace=4)
    for number in range(50):
        tenant.cluster.create("flclients", flclient(f"c{number}"))
    await asyncio.sleep(5)
    tenant.apply(clients=0, clientSelector={})
    await tenant.stalls("TooManyClients")
    await asyncio.sleep(200)
    assert (held(tenant), tenant.cluster.asked) == ((0, 0, 4), {})
    for number in range(46):
        tenant.cluster.delete("flclients", f"c{number}")
    await tenant.rounds()
    assert sorted(tenant.state().clients) == ["c46", "c47", "c48", "c49"]


@pytest.mark.parametrize("is_running", [False, True])
@in_virtual_time
async def test_another_trainings_client_of_the_same_name_is_named(is_running):
    tenant = started()
    tenant.apply("a-b", clients=1)
    await tenant.rounds("a-b")
    tenant.patch("a-b", suspend=not is_running)
    await asyncio.sleep(10)
    tenant.apply("a", clientPools=[{"name": "b-c", "count": 1}])
    assert "a-b-c-0" in await tenant.stalls("NameTaken", "a")


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ({"strategy": {"name": "fedav"}}, "InvalidInput"),
        ({"clientsPerRund": 3}, "InvalidInput"),
        ({"store": OWN_STORE | {"secretName": "absent"}}, "SecretMissing"),
        ({"store": OWN_STORE | {"endpoint": "https://other.test"}}, "HostNotAllowed"),
        ({"store": OWN_STORE}, "StoreUnavailable"),
    ],
)
@in_virtual_time
async def test_a_tenants_mistake_is_not_the_operators_error(spec, reason):
    tenant = started()
    tenant.give_keys()
    tenant.dead_stores.add("s3://own")
    tenant.apply(**spec)
    await tenant.stalls(reason)
    await asyncio.sleep(100)
    assert (tenant.errors(), tenant.warnings()) == ({}, [reason])


@pytest.mark.parametrize(
    ("spec", "dead", "kinds"), [({"store": OWN_STORE}, "s3://own", []), ({}, "s3://models", ["store"])]
)
@in_virtual_time
async def test_only_the_platforms_store_counts_when_it_goes_away(spec, dead, kinds):
    tenant = started()
    tenant.give_keys()
    tenant.apply(**spec)
    await tenant.rounds()
    tenant.dead_stores.add(dead)
    await tenant.stalls("StoreUnavailable")
    assert list(tenant.errors()) == kinds


@pytest.mark.parametrize(
    ("refusal", "kinds"),
    [
        (KubeError(403, 'admission webhook "policy" denied the request'), []),
        (KubeError(403, 'User "system:serviceaccount:a:b" cannot create resource "flclients"'), ["api"]),
        (KubeError(503, "busy"), ["api"]),
    ],
)
@in_virtual_time
async def test_only_refusals_of_the_operator_itself_count(refusal, kinds):
    tenant = Tenant()
    tenant.cluster.refusals["federatedtrainings"] = refusal
    tenant.apply()
    tenant.start()
    await asyncio.sleep(30)
    assert list(tenant.errors()) == kinds


@pytest.mark.parametrize(("is_passing", "warnings"), [(True, []), (False, ["Waiting"])])
@in_virtual_time
async def test_a_wait_that_passes_by_itself_is_no_warning(monkeypatch, is_passing, warnings):
    problem = Problem("Waiting", "it waits", is_passing)
    monkeypatch.setattr(ClusterBackend, "problem", lambda backend: backend._warn(problem) or problem)
    tenant = started(fit_seconds=100)
    tenant.apply()
    await tenant.stalls("Waiting")
    await asyncio.sleep(30)
    assert set(tenant.warnings()) == set(warnings)


@in_virtual_time
async def test_standing_clients_may_come_a_moment_after_their_training():
    tenant = started()
    tenant.apply(clients=0, clientSelector={})
    await asyncio.sleep(3)
    assert not tenant.stall()
    tenant.cluster.create("flclients", flclient("c"))
    await tenant.rounds()
    assert tenant.warnings() == []


def large_client(name):
    return flclient(name, env=[{"name": f"V{it}", "value": name + "x" * 4000} for it in range(25)])


@pytest.mark.parametrize(
    "spec",
    [{"suspend": True}, {"clients": 100_000}, {"suspend": True, "continueFrom": "t/0"}, {"stop": {"maxRounds": 1}}],
)
@in_virtual_time
async def test_a_large_training_that_rests_is_not_held(spec, monkeypatch):
    tenant, request = started(), Cluster.request
    # As from a real API server, each answer is a copy.
    monkeypatch.setattr(Cluster, "request", lambda *it: json.loads(json.dumps(request(*it))))
    tenant.apply("first", stop={"maxRounds": 1})
    await asyncio.sleep(100)
    await tenant.stop()
    tenant.apply(config={"a": [{}] * 20_000}, **spec)
    if "stop" in spec:
        tenant.start()
        await tenant.phase("Succeeded")
        await tenant.stop()
    tracemalloc.start()
    try:
        tenant.start()
        await asyncio.sleep(30)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 400 * 1024  # The spec alone takes 1,400 KiB.
    finally:
        tracemalloc.stop()


@in_virtual_time
async def test_a_large_training_counts_as_many_clients():
    tenant = started(maxClientsPerNamespace=100)
    tenant.apply(config={"a": [{}] * 2000})
    assert "large" in await tenant.stalls("TooManyClients")


@pytest.mark.parametrize("grows", [False, True])
@in_virtual_time
async def test_standing_clients_are_weighed_by_their_size(grows):
    tenant, names = started(maxClientsPerNamespace=50), [f"c{it}" for it in range(10)]
    for name in names:
        tenant.cluster.create("flclients", flclient(name) if grows else large_client(name))
    await asyncio.sleep(5)
    for name in names * grows:
        tenant.cluster.put("flclients", tenant.get(name, "flclients") | {"spec": large_client(name)["spec"]})
    await asyncio.sleep(5)
    tenant.apply()
    await tenant.stalls("TooManyClients")
    assert held(tenant)[2] <= 3
    for name in names[1:]:
        tenant.cluster.delete("flclients", name)
    await tenant.rounds()
