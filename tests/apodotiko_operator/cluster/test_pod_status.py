"""What pods say in situations that the test node cannot produce: meshes, Kueue, HAMi and failing nodes."""

import pytest

from apodotiko_operator.cluster import manifests, workloads
from apodotiko_operator.cluster.pod_status import PodStage, seen_pod
from apodotiko_operator.cluster.view import View
from apodotiko_operator.problems import Shortage, refusal_problem

RUNNING = {"name": "istio-proxy", "image": "proxy", "state": {"running": {}}}


def pod(spec=None, **status):
    labels = {manifests.WORKLOAD_LABEL: "w", workloads.FOLD_LABEL: "1"}
    metadata = {"name": "p", "namespace": "ns", "uid": "u", "resourceVersion": "1", "labels": labels}
    return {"metadata": metadata, "spec": {"containers": [{"name": "main"}]} | (spec or {}), "status": status}


def ended(code, **more):
    return {"name": "main", "image": "i", "state": {"terminated": {"exitCode": code} | more}}


def unscheduled(message="", **spec):
    return seen_pod(pod(spec, conditions=[{"type": "PodScheduled", "status": "False", "message": message}]))


@pytest.mark.parametrize(
    ("main", "ending"), [(ended(0), ""), (ended(1, message="a\nthe plan is gone\n"), "the plan is gone")]
)
def test_a_fold_has_ended_although_a_meshs_sidecar_keeps_its_pod_running(main, ending):
    view = View()
    view.endings["ns", "w"] = None
    view.see_pod(pod({"nodeName": "n"}, phase="Running", containerStatuses=[RUNNING, main]))
    assert view.endings["ns", "w"] == ending


def test_a_pod_in_kueues_queue_waits_for_its_turn():
    problem = unscheduled(schedulingGates=[{"name": "kueue.x-k8s.io/admission"}]).problem
    assert (problem.reason, problem.is_passing, problem.shortage) == ("Queued", True, Shortage("ns", is_queue=True))


@pytest.mark.parametrize(
    ("said", "shortage"),
    [
        ("0/2 nodes are available: 2 CardInsufficientMemory.", Shortage(is_of_gpus=True)),
        ("0/2 nodes are available: 2 CardTimeSlicingExhausted.", Shortage(is_of_gpus=True)),
        ("0/2 nodes are available: 2 ExclusiveDeviceAllocateConflict.", Shortage(is_of_gpus=True)),
        ("0/2 nodes are available: 2 ResourceQuotaNotFit.", Shortage("ns", is_of_gpus=True)),
        ("0/2 nodes are available: 2 cannot allocate all claims.", Shortage(is_of_gpus=True)),
        ("0/2 nodes are available: 1 Insufficient cpu, 1 Insufficient nvidia.com/gpu.", Shortage()),
        ("0/2 nodes are available: 2 node(s) had untolerated taint {gpu: true}.", None),
    ],
)
def test_only_a_lack_of_room_makes_idle_pods_give_way(said, shortage):
    assert unscheduled(said).problem.shortage == shortage


@pytest.mark.parametrize(
    ("amounts", "shortage"),
    [
        ("requested: limits.memory=2Gi, used: limits.memory=3Gi, limited: limits.memory=4Gi", Shortage("ns")),
        ("requested: limits.cpu=1,pods=1, used: limits.cpu=0,pods=2, limited: limits.cpu=900m,pods=2", None),
        (
            "requested: requests.nvidia.com/gpu=1, used: requests.nvidia.com/gpu=2, limited: requests.nvidia.com/gpu=2",
            Shortage("ns", is_of_gpus=True),
        ),
    ],
)
def test_a_quota_is_a_lack_of_room_only_for_a_pod_that_it_could_hold(amounts, shortage):
    problem = refusal_problem("ns", f'pods "p" is forbidden: exceeded quota: q, {amounts}')
    assert (problem.reason, problem.shortage) == ("QuotaExceeded", shortage)


@pytest.mark.parametrize(
    ("status", "is_disrupted"),
    [
        ({"reason": "Evicted", "conditions": [{"type": "DisruptionTarget", "status": "True"}]}, True),
        ({"reason": "OutOfcpu", "message": "Pod was rejected"}, True),
        ({"reason": "Evicted", "message": 'Usage of EmptyDir volume "apodotiko-shm" exceeds the limit'}, False),
        ({"containerStatuses": [ended(137, reason="OOMKilled")]}, False),
    ],
)
def test_a_pod_that_passes_its_own_limits_is_told_from_one_that_the_cluster_ends(status, is_disrupted):
    seen = seen_pod(pod({"nodeName": "n"}, phase="Failed", **status))
    assert (seen.stage, seen.is_disrupted) == (PodStage.ENDED, is_disrupted) and seen.ending
