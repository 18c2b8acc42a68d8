"""A runtime is one class and one registration, and each keeps to its own pods."""

import asyncio

import pytest

from apodotiko.driver.calls import Endpoint
from apodotiko.errors import InputError
from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.kube import Kind, key_of
from apodotiko_operator.runtimes import registry
from apodotiko_operator.runtimes.hosted import HostedRuntime, function_template
from tests.support.promise import assert_promise_kept
from tests.support.shared_cluster import Teams, WatchedCluster, pool
from tests.support.tenants import in_virtual_time, started

CELLS = Kind("example.test/v1", "cells")


class CellRuntime(HostedRuntime):
    """A function as a Cell, whose controller makes its pod."""

    name, runs_clients_as = "cells", "Cells"

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._cells, self.watches[CELLS] = {}, self._see

    def _see(self, body, deleted):
        self._cells[key_of(body)] = None if deleted else body
        self._view.wake(key_of(body))

    def _manifest(self, workload):
        template = function_template(self.name, workload, self._settings)
        digest = {manifests.DIGEST_ANNOTATION: workloads.digest(template)}
        template["metadata"]["annotations"] |= digest
        return {"metadata": manifests.metadata_of(workload) | {"annotations": digest}, "spec": {"template": template}}

    async def _prepare(self, attempt):
        if not self._cells.get(attempt.workload.key):
            await self._keys(attempt.workload, fresh=True)
            await self._kube.create(CELLS, self._manifest(attempt.workload))

    async def _refresh(self, key):
        self._cells[key] = await self._kube.get(CELLS, *key)

    def _url(self, key):
        pod = self._pod(key)
        return f"http://{pod.address}" if pod and pod.address else None

    def _endpoint(self, url, keys):
        return Endpoint(url, keys.token)

    async def stop(self, pod):
        with self._view.stopping([pod]):
            await self._kube.delete(CELLS, *pod.key)

    async def release(self, namespace, training_uid):
        await self._kube.delete(CELLS, namespace, labels=f"{workloads.TRAINING_UID_LABEL}={training_uid}")


class ClusterWithCells(WatchedCluster):
    pod_owners = (*WatchedCluster.pod_owners, "cells")


@pytest.mark.parametrize("is_named", [False, True])
@in_virtual_time
async def test_a_new_runtime_trains_makes_way_for_folds_and_leaves_nothing(monkeypatch, is_named):
    known = registry.RUNTIMES
    monkeypatch.setattr(registry, "RUNTIMES", [*known, CellRuntime] if is_named else [CellRuntime, *known])
    teams = Teams(ClusterWithCells, cores=2.5)
    await teams.restart(runtime="cells" if is_named else "auto")
    teams.train(pool("c", 4, "1"), aggregator={"cpu": "2"}, stop={"maxRounds": 3})
    await teams.phase("Succeeded")
    await asyncio.sleep(90)
    assert_promise_kept(teams.store())
    assert {"cell" in pod["metadata"] for pod in teams.cluster.made} == {True}
    assert len(teams.cluster.made) > 3
    assert teams.names("cells") + teams.names("pods") == []


@in_virtual_time
async def test_an_unknown_runtime_is_refused():
    with pytest.raises(InputError, match="not lambda"):
        started(runtime="lambda")


@pytest.mark.parametrize("has_knative", [False, True])
@in_virtual_time
async def test_the_first_releases_pods_are_adopted_and_finish_their_fits(has_knative):
    teams = Teams(fit_seconds=100, has_knative=has_knative)
    teams.train(pool("c", 2, "1"), stop={"maxRounds": 1}, strategy={"name": "fedavg"})
    await asyncio.sleep(30)
    await teams.stop()
    for pod in teams.cluster.node.pods():
        pod["metadata"]["labels"].pop(manifests.RUNTIME_LABEL)
    made = len(teams.cluster.made)
    teams.start()
    await teams.phase("Succeeded")
    assert len(teams.cluster.made) == made
    assert sum(it["action"]["name"] == "fit" for work in teams.cluster.work.values() for it in work) == 2
