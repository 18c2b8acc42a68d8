"""A standing FLClient that the API server has taken and the operator cannot read, as under an older CRD."""

import asyncio

import pytest

from tests.support.resources import flclient
from tests.support.tenants import in_virtual_time, started

STUDY = {"study": "heart"}
RESERVED = {"annotations": {"apodotiko.dev/digest": "mine"}}


def with_two_clients(labels, **spec):
    tenant = started()
    tenant.cluster.create("flclients", flclient("north", STUDY))
    tenant.cluster.create("flclients", flclient("south", labels, **spec))
    tenant.apply(clients=0, clientSelector={"matchLabels": STUDY})
    return tenant


def edit_south(tenant, spec):
    tenant.cluster.put("flclients", tenant.get("south", "flclients") | {"spec": spec})


@pytest.mark.parametrize(("cure", "clients"), [("mended", 2), ("deleted", 1)])
@in_virtual_time
async def test_a_training_does_not_begin_without_it(cure, clients):
    tenant = with_two_clients(STUDY, **RESERVED)
    assert "the FLClient south, which must be mended or deleted: spec.annotations" in await tenant.stalls(
        "InvalidInput"
    )
    assert not tenant.cluster.asked
    edit_south(tenant, {}) if cure == "mended" else tenant.cluster.delete("flclients", "south")
    await tenant.rounds()
    assert tenant.shown()["clients"] == clients


@in_virtual_time
async def test_a_running_training_stops_and_keeps_what_it_knows_of_it():
    tenant = with_two_clients(STUDY)
    await tenant.rounds()
    edit_south(tenant, RESERVED)
    await tenant.stalls("InvalidInput")
    rounds = tenant.state().rounds
    await asyncio.sleep(60)
    assert tenant.state().rounds == rounds
    assert tenant.state().clients["south"].invocations


@in_virtual_time
async def test_a_training_that_does_not_select_it_runs():
    tenant = with_two_clients({}, **RESERVED)
    await tenant.rounds()
    assert tenant.shown()["clients"] == 1
