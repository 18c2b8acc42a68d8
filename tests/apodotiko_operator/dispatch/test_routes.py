"""A call that waits follows a change that may be its cure."""

import asyncio

from apodotiko_operator.dispatch.routes import Routes
from tests.support.resources import flclient
from tests.support.shared_cluster import Teams, pool
from tests.support.tenants import in_virtual_time


@in_virtual_time
async def test_a_waiting_call_follows_its_mended_client():
    teams = Teams(cores=4)
    teams.cluster.create("flclients", flclient("c", resources={"cpu": "64"}))
    teams.train(clientSelector={})
    await teams.stalls("Unschedulable")
    teams.cluster.put("flclients", teams.get("c", "flclients") | {"spec": {"resources": {"cpu": "1"}}})
    await teams.until(lambda: teams.shown().get("round"), seconds=30)


@in_virtual_time
async def test_calls_that_run_or_only_wait_their_turn_are_not_routed_again(monkeypatch):
    teams, routed, to = Teams(cores=1.8, fit_seconds=1000), [], Routes.to
    teams.train(pool("c", 4, "1"))
    await asyncio.sleep(60)
    monkeypatch.setattr(Routes, "to", lambda routes, client: routed.append(client) or to(routes, client))
    await asyncio.sleep(600)
    assert routed == []
