"""Teams share a cluster's room, and autoscalers and queues get the time that they need."""

import asyncio

import pytest

from apodotiko.resources.pods import PodOptions
from apodotiko_operator.kube import KubeError
from apodotiko_operator.scheduling.nodes import Node
from tests.support.shared_cluster import Teams, WatchedCluster, now, pool
from tests.support.tenants import in_virtual_time

FEDAVG = {"strategy": {"name": "fedavg"}}
QUEUED = {"labels": {"kueue.x-k8s.io/queue-name": "q"}}


@pytest.mark.parametrize("is_readable", [True, False])
@pytest.mark.parametrize("cpu", ["3900m", "64"])
@in_virtual_time
async def test_a_pod_that_can_never_fit_costs_another_team_nothing(cpu, is_readable):
    teams = Teams(cores=4, says_never=False)
    teams.cluster.node.is_readable = is_readable
    teams.cluster.add_foreign_pod("200m")
    teams.train(pool("c", 2, "100m"), **FEDAVG)
    await teams.rounds(more=5)
    began, pods = now(), teams.cluster.running()
    await teams.rounds(more=20)
    usual_seconds = now() - began
    teams.train(pool("c", 3, cpu), name="greedy", namespace="other")
    await teams.stalls("Unschedulable", "greedy")
    began = now()
    await teams.rounds(more=20)
    assert teams.cluster.running() >= pods
    assert now() - began < 1.2 * usual_seconds


@pytest.mark.parametrize("is_readable", [True, False])
@pytest.mark.parametrize("namespace", ["ns", "other"])
@in_virtual_time
async def test_a_latecomer_gets_half_of_a_full_cluster_and_then_nothing_moves(namespace, is_readable):
    teams = Teams(cores=6.5, fit_seconds=40)
    teams.cluster.node.is_readable = is_readable
    teams.train(pool("c", 12, "1"))
    await teams.until(lambda: len(teams.cluster.running()) == 6)
    teams.train(pool("c", 12, "1"), name="late", namespace=namespace)
    await asyncio.sleep(200)
    deleted = len(teams.cluster.deleted)
    await asyncio.sleep(500)
    pods = teams.cluster.running() | teams.cluster.running("other")
    assert (len(pods), sum(it.startswith("late") for it in pods)) == (6, 3)
    assert len(teams.cluster.deleted) == deleted == 3 + 1, "the pods that it gave up, and the one that was pending"
    assert teams.warnings() == []

    teams.delete("late")
    await teams.until(lambda: sum(it.startswith("t-") for it in teams.cluster.running()) == 6, 100)


@in_virtual_time
async def test_many_trainings_get_a_team_no_more_room_than_one():
    teams = Teams(cores=4.9, fit_seconds=10)
    teams.train(pool("c", 20, "1"))
    for number in range(6):
        teams.train(pool("c", 5, "1"), name=f"many{number}", namespace="other")
    await asyncio.sleep(150)
    held = []
    for _ in range(60):
        await asyncio.sleep(10)
        held.append(len(teams.cluster.running()))
    assert sum(held) / len(held) > 1.8
    assert min(teams.shown(f"many{number}").get("round", 0) for number in range(6)) > 0


@in_virtual_time
async def test_two_teams_take_turns_at_the_only_room_without_starting_a_pod_for_each_fit():
    teams = Teams(cores=1.5, fit_seconds=1)
    teams.train(pool("c", 8, "1"))
    teams.train(pool("c", 8, "1"), name="u", namespace="other")
    await asyncio.sleep(600)
    fewer, more = sorted(teams.shown(it)["invocations"] for it in "tu")
    assert 1.5 * fewer > more > 100
    assert len(teams.cluster.work) <= 11


@in_virtual_time
async def test_no_training_starves_behind_the_evaluators_of_others():
    teams = Teams(cores=2, fit_seconds=10)
    teams.train(pool("a", 6, "500m"), name="first", namespace="other", **FEDAVG)
    teams.train(pool("a", 3, "2"), evaluation={"mode": "federated"}, aggregator={"cpu": "1"})
    teams.train(pool("a", 1, "2"), pool("b", 3, "1"), name="third", **FEDAVG)
    await asyncio.sleep(300)
    for name in ("t", "first", "third"):
        rounds = teams.shown(name).get("round", 0)
        await teams.until(lambda name=name, rounds=rounds: teams.shown(name).get("round", 0) > rounds, 600)
    assert teams.warnings() == []


@in_virtual_time
async def test_shares_are_of_memory_where_memory_is_short():
    teams = Teams(cores=66 * 2**30, fit_seconds=40, resource="memory")
    for name, namespace, cpu in (("t", "ns", "4"), ("u", "other", "500m")):
        template = {"resources": {"cpu": cpu, "memory": "8Gi"}}
        teams.train({"name": "c", "count": 16, "template": template}, name=name, namespace=namespace)
        await asyncio.sleep(300)
    assert (len(teams.cluster.running()), len(teams.cluster.running("other"))) == (4, 4)


@in_virtual_time
async def test_a_large_pod_gets_its_room_from_another_teams_small_ones():
    teams = Teams(cores=4.3, fit_seconds=10)
    teams.train(pool("c", 30, "500m"))
    await teams.until(lambda: len(teams.cluster.running()) == 8)
    teams.train(pool("c", 2, "2"), name="large", namespace="other")
    await teams.until(lambda: teams.shown("large").get("round"), 120)
    assert len(teams.cluster.running()) == 4


@pytest.mark.parametrize("says_so", [True, False])
@in_virtual_time
async def test_a_pod_stays_pending_while_an_autoscaler_boots_its_node(says_so):
    teams = Teams(cores=4, fit_seconds=300)
    teams.train(pool("c", 2, "1"), pool("big", 1, "64"), **FEDAVG)
    await teams.until(lambda: len(teams.cluster.made) > 2 and any("big" in it for it in teams.names("pods")))
    (pod,) = (it for it in teams.cluster.made if "big" in it["metadata"]["name"])
    if says_so:
        teams.cluster.events.append({"type": "Normal", "reason": "Nominated", "involvedObject": pod["metadata"]})
    await asyncio.sleep(240)
    teams.cluster.node.cores = 100
    teams.cluster.node.schedule()
    await teams.until(lambda: teams.cluster.work[pod["metadata"]["name"]], 700)
    assert (teams.cluster.work[pod["metadata"]["name"]][0]["model_round"] == 0) == says_so


class Kueue(WatchedCluster):
    """Lets in as many pods of its queue as it has `places`."""

    places = 0

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._all_pods = self.node.pods
        self.node.pods = lambda: [it for it in self._all_pods() if not it["spec"].get("schedulingGates")]

    def create(self, plural, body):
        if plural == "pods" and QUEUED["labels"].items() <= body["metadata"]["labels"].items():
            body |= {"spec": body["spec"] | {"schedulingGates": [{"name": "kueue.x-k8s.io/admission"}]}}
            body |= {"status": {"conditions": [{"type": "PodScheduled", "status": "False"}]}}
            self.later(self.admit)
        return super().create(plural, body)

    def delete(self, plural, name):
        super().delete(plural, name)
        self.later(self.admit)

    def admit(self):
        queued = [it for it in self._all_pods() if QUEUED["labels"].items() <= it["metadata"]["labels"].items()]
        for pod in (it for it in queued[: self.places] if it["spec"].get("schedulingGates")):
            self.put("pods", {"metadata": pod["metadata"], "spec": pod["spec"] | {"schedulingGates": []}})
        self.node.schedule()


@in_virtual_time
async def test_a_pod_that_its_queue_never_admits_holds_up_no_round_and_is_named():
    teams = Teams(Kueue)
    teams.train(pool("c", 2, "1"), pool("q", 1, "1", **QUEUED), **FEDAVG)
    await teams.rounds(more=3)
    assert "check that its queue exists" in teams.shown()["lastFailure"]
    assert teams.cluster.deleted == []


@in_virtual_time
async def test_pools_take_turns_at_a_queues_only_place():
    teams = Teams(Kueue)
    teams.cluster.places = 1
    teams.train(pool("a", 1, "1", **QUEUED), pool("b", 1, "1", **QUEUED), evaluation={"template": {}}, **FEDAVG)
    await teams.rounds(more=4)
    assert teams.shown()["invocations"] >= 8
    assert teams.warnings() == []


class HamiWithOneShare(WatchedCluster):
    def create(self, plural, body):
        others = [it for it in self.node.pods() if "nvidia.com/gpu" in str(it["spec"])]
        if plural == "pods" and "nvidia.com/gpu" in str(body["spec"]) and others:
            raise KubeError(403, 'admission webhook "vgpu.hami.io" denied the request: exceeding resource quota')
        return super().create(plural, body)


@in_virtual_time
async def test_an_idle_pod_makes_way_when_hamis_webhook_says_that_the_quota_is_full():
    teams, template = Teams(HamiWithOneShare), {"resources": {"gpu": {"fraction": 0.5}}}
    teams.train(*({"name": name, "count": 1, "template": template} for name in "ab"), **FEDAVG)
    await teams.rounds(more=4)
    assert teams.shown()["invocations"] >= 8
    assert teams.warnings() == []


def _required(**term):
    terms = {"nodeSelectorTerms": [term]}
    return {"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}}


@pytest.mark.parametrize(
    ("options", "is_taken"),
    [
        ({}, True),
        ({"tolerations": []}, False),
        ({"tolerations": [{"key": "spot", "value": "no"}]}, False),
        ({"tolerations": [{"key": "spot", "value": "yes", "effect": "NoSchedule"}]}, True),
        ({"nodeSelector": {"zone": "b"}}, False),
        (_required(matchExpressions=[{"key": "zone", "operator": "In", "values": ["a"]}]), True),
        (_required(matchExpressions=[{"key": "zone", "operator": "NotIn", "values": ["a"]}]), False),
        (_required(matchExpressions=[{"key": "zone", "operator": "DoesNotExist"}]), False),
        (_required(matchExpressions=[{"key": "cards", "operator": "Gt", "values": ["4"]}]), False),
        (_required(matchFields=[{"key": "metadata.name", "operator": "In", "values": ["m"]}]), False),
    ],
)
def test_no_room_is_made_on_a_node_that_would_not_take_the_pod(options, is_taken):
    node = Node("n", {"zone": "a", "cards": "4"}, [{"key": "spot", "value": "yes", "effect": "NoSchedule"}], {})
    assert node.takes(PodOptions.model_validate({"tolerations": [{"operator": "Exists"}]} | options), []) == is_taken
