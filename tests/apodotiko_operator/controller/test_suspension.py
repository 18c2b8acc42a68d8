"""A training that is suspended."""

import asyncio

from tests.support.shared_cluster import now
from tests.support.tenants import in_virtual_time, started


@in_virtual_time
async def test_a_suspended_training_is_not_written_to_and_its_time_does_not_count():
    tenant = started()
    tenant.apply()
    await tenant.rounds()
    tenant.patch(suspend=True)
    await tenant.phase("Suspended")
    await asyncio.sleep(2)
    paused = tenant.get()
    await asyncio.sleep(1000)
    assert tenant.get() == paused
    assert paused["status"]["trainingClients"] == 0
    tenant.patch(suspend=False)
    await tenant.rounds()
    assert tenant.shown()["seconds"] <= now() - 1002
