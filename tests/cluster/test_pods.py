"""Clients as plain Pods: turns on a node that is too small, deaths, adoption and pod options."""

import base64
import json
import os
import signal
import ssl
import urllib.request
from collections import Counter

import pytest

from apodotiko.engine.records import EvaluationRecord, InvocationRecord, RoundRecord
from tests.cluster.resources import INSTANT, OWN_EVALUATOR, TASKS, instant, training
from tests.cluster.rig.node import pid_of
from tests.cluster.rig.places import NAME, run
from tests.support.processes import until

CLIENTS = ("-l", "apodotiko.dev/pool")
ENDLESS = {"maxRounds": 100_000}


def sized(cpu):
    return {"resources": INSTANT["resources"] | {"cpu": cpu}}


def fits_of(records):
    return [it for it in records if isinstance(it, InvocationRecord) and (it.action, it.outcome) == ("fit", "answered")]


def folded(records):
    return Counter(update.client for it in records if isinstance(it, RoundRecord) for update in it.updates)


def training_pod(space):
    def at_work():
        pods = (it for it in space.all("pods", *CLIENTS) if pid_of(it))
        return [it for it in pods if "began" in space.kubectl("logs", it["metadata"]["name"], check=False).stdout]

    return until(at_work, "a fit to begin")[0]


def test_six_real_clients_of_700m_all_train_on_two_cores(space):
    """The fold asks for a whole core, so it needs the room of both clients that fit."""
    template = {"resources": {"cpu": "700m", "memory": "1Gi"}}
    spec = {"aggregator": {"cpu": "1200m"}, "strategy": {"name": "fedavg"}, "stop": {"maxRounds": 1}}
    space.apply(training(clients=6, template=template, **spec))
    state, records = space.finish()
    assert len(folded(records)) == 6 and state.totals.failures == 0
    fits = fits_of(records)
    assert max(fit.began_at for fit in fits) > sorted(fit.ended_at for fit in fits)[2], "the last waited for no bill"
    assert {it["status"]["device"] for it in space.all("flc")} == {"cpu"}


def test_folds_and_evaluations_get_past_a_crowd_that_a_quota_holds_to_two_pods(space):
    hard = {"limits.cpu": "1500m", "limits.memory": "4Gi"}
    space.apply({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "q"}, "spec": {"hard": hard}})
    spec = {"aggregator": {"cpu": "1"}, "evaluation": {"template": INSTANT | sized("1")}, "stop": ENDLESS}
    space.apply(instant(clients=4, template=sized("700m"), strategy={"name": "fedbuff"}, concurrencyRatio=0.5, **spec))
    # Warm clients may overtake a waiting one three times, so the last one's turn comes in no fixed round.
    space.await_all_counted(seconds=300)
    state, records = space.finish(maxRounds=max(2, space.status().get("round", 0) + 1))
    assert len(folded(records)) == 4 and state.totals.failures == 0
    assert sum(isinstance(it, EvaluationRecord) for it in records) >= 2


def test_pods_stay_warm_between_rounds_and_then_scale_to_zero(space):
    spec = {"aggregator": {"mode": "function"}, "stop": ENDLESS, "concurrencyRatio": 1} | OWN_EVALUATOR
    space.apply(instant(template={"keepWarmSeconds": 8}, config={"seconds": [1]}, **spec))
    space.await_status("t", lambda status: status.get("coldStarts") == 2)
    space.await_rounds(more=3)
    assert (space.status()["coldStarts"], len(space.all("pods"))) == (2, 4)
    space.patch("t", suspend=True)
    space.await_none("pods", *CLIENTS)
    space.patch("t", suspend=False)
    space.await_status("t", lambda status: status["coldStarts"] == 4)
    assert space.finish(maxRounds=1)[0].totals.failures == 0


def test_a_fit_goes_on_in_its_pod_through_an_upgrade_and_a_killed_operator(platform, space):
    spec = {"config": {"seconds": [45]}, "stop": {"maxRounds": 1}} | OWN_EVALUATOR
    space.apply(instant(clients=1, template={"keepWarmSeconds": 0}, **spec))
    pod = training_pod(space)
    old = platform.leader()["metadata"]["name"]

    def new_leader():
        return (it := platform.leader()) and it["metadata"]["name"] != old and pid_of(it)

    with platform.configured(logFormat="text"):  # That changes every client's pod.
        os.kill(until(new_leader, "the upgraded operator to lead"), signal.SIGKILL)
        _, records = space.finish()
    started = [it["involvedObject"]["uid"] for it in space.all("events") if it["reason"] == "Started"]
    names = {it["involvedObject"]["name"] for it in space.all("events") if it["involvedObject"]["kind"] == "Pod"}
    assert [name for name in names if name.startswith("t-c-0")] == [pod["metadata"]["name"]]
    assert pod["metadata"]["uid"] in started and len(fits_of(records)) == 1


def test_an_evicted_a_deleted_and_a_killed_pod_are_no_failure(space):
    space.apply(instant(clients=1, config={"seconds": [8]}, stop={"maxRounds": 1}, **OWN_EVALUATOR))
    for trouble in ("evict", "delete", "kill"):
        pod = training_pod(space)
        name = pod["metadata"]["name"]
        if trouble == "evict":
            eviction = json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}})
            path = f"/api/v1/namespaces/{space.name}/pods/{name}/eviction"
            space.kubectl("create", "--raw", path, "-f", "-", input=eviction)
        elif trouble == "delete":
            space.kubectl("delete", "pod", name, "--wait=false")
        else:
            os.kill(pid_of(pod), signal.SIGKILL)
        space.kubectl("wait", "--for=delete", f"pod/{name}")
    state, _ = space.finish()
    assert (state.totals.failures, state.totals.invocations) == (0, 1)


def test_a_client_that_runs_out_of_memory_is_named_and_trains_once_it_has_more(space):
    def pools(memory):
        small = INSTANT | {"resources": {"cpu": "20m", "memory": memory}}
        return [
            {"name": "ample", "count": 1, "template": INSTANT | {"resources": {"cpu": "20m", "memory": "1Gi"}}},
            {"name": "small", "count": 1, "template": small},
        ]

    space.apply(instant(clientPools=pools("192Mi"), config={"mebibytes": 300, "seconds": [1]}, stop=ENDLESS))
    status = space.await_status("t", lambda status: status.get("failures") and status["round"])
    assert status["lastFailure"] == "t-small-0: its pod died twice: it ran out of memory; raise its memory"
    space.patch("t", clientPools=pools("1Gi"))
    space.await_all_counted()
    space.finish(maxRounds=1)
    assert space.get("flc", "t-small-0")["status"]["samples"]


def test_pod_options_reach_the_clients_and_the_aggregator(space):
    cluster_wide = [
        {"apiVersion": "scheduling.k8s.io/v1", "kind": "PriorityClass", "metadata": {"name": "batch"}, "value": -5},
        {"apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass", "metadata": {"name": "runc"}, "handler": "runc"},
    ]
    on_ssd = {"nodeSelectorTerms": [{"matchExpressions": [{"key": "disk", "operator": "In", "values": ["ssd"]}]}]}
    options = {
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": on_ssd}},
        "priorityClassName": "batch",
        "runtimeClassName": "runc",
        "schedulerName": "default-scheduler",
        "securityContext": {"runAsUser": 12345, "fsGroup": 2000},
    }
    marks = {"labels": {"kueue.x-k8s.io/queue-name": "q"}, "annotations": {"sidecar.istio.io/inject": "false"}}
    template = options | marks | {"sharedMemory": "100Mi"}
    space.apply(*cluster_wide, instant(clients=1, template=template, aggregator=options | marks, stop=ENDLESS))
    (job,) = until(lambda: space.all("jobs"), "a fold's Job", every=0.05)
    pod = training_pod(space)
    for made in (pod, job["spec"]["template"]):
        assert options.items() <= made["spec"].items()
        assert all(marks[part].items() <= made["metadata"][part].items() for part in marks)
    assert marks["labels"].items() <= job["metadata"]["labels"].items()
    probe = (
        "import os; it = os.statvfs('/dev/shm'); print(it.f_blocks * it.f_frsize >> 20, os.getuid(), os.getgroups())"
    )
    seen = run("kubectl", "exec", "--namespace", space.name, pod["metadata"]["name"], "--", "python", "-c", probe)
    size, user, groups = seen.stdout.split(maxsplit=2)
    assert (size, user) == ("100", "12345") and "2000" in groups
    space.finish(maxRounds=1)


def test_a_pod_speaks_only_tls_and_is_kept_from_autoscalers(space):
    space.apply(instant(clients=1, config={"seconds": [600]}, **OWN_EVALUATOR))
    pod = training_pod(space)
    address, (secret,) = pod["status"]["podIP"], space.all("secrets", *CLIENTS)
    trusting = ssl.create_default_context(cadata=base64.b64decode(secret["data"]["ca.crt"]).decode())
    trusting.check_hostname = False
    assert urllib.request.urlopen(f"https://{address}:8080/healthz", context=trusting).status == 200
    with pytest.raises(OSError):
        urllib.request.urlopen(f"http://{address}:8080/healthz")
    assert pod["metadata"]["annotations"]["karpenter.sh/do-not-disrupt"] == "true"


def test_a_pod_asks_for_a_mig_slice_or_claims_its_gpu(space):
    request = {"name": "gpu", "exactly": {"deviceClassName": "gpu.nvidia.com"}}
    claims = {"apiVersion": "resource.k8s.io/v1", "kind": "ResourceClaimTemplate", "metadata": {"name": "card"}}
    space.apply(claims | {"spec": {"spec": {"devices": {"requests": [request]}}}})
    for name, gpu in {"mig": {"migProfile": "1g.10gb"}, "dra": {"claimTemplateName": "card"}}.items():
        space.apply(instant(name, clients=1, template={"resources": INSTANT["resources"] | {"gpu": gpu}}))
    assert "Insufficient nvidia.com/mig-1g.10gb" in space.await_stall("mig", "Unschedulable")
    assert "gpu.nvidia.com" in space.await_stall("dra", "Unschedulable")
    assert len(space.all("resourceclaims")) == 1


def test_a_pod_that_can_never_fit_costs_another_team_no_pod(space, namespaces):
    """It is smaller than the node, so the scheduler cannot tell it from one that only has to wait."""
    space.apply(instant(clients=1, stop=ENDLESS, **OWN_EVALUATOR))
    space.await_rounds()
    warm, other = {it["metadata"]["uid"] for it in space.all("pods", "-l", "!apodotiko.dev/fold")}, namespaces()
    other.apply(instant(template=sized("1950m")))
    assert "Insufficient cpu" in other.await_stall("t", "Unschedulable")
    space.await_rounds(more=3)
    assert {it["metadata"]["uid"] for it in space.all("pods", "-l", "!apodotiko.dev/fold")} == warm


def test_a_client_that_is_given_a_gpu_which_it_cannot_use_refuses(space):
    """The node advertises a card that it does not have, as one with a broken driver would."""

    def advertise(cards):
        patch = json.dumps({"status": {part: {"nvidia.com/gpu": cards} for part in ("capacity", "allocatable")}})
        run("kubectl", "patch", "node", NAME, "--subresource=status", "--type=merge", "-p", patch)

    advertise("1")
    try:
        space.apply(training(clients=1, template=TASKS | {"resources": TASKS["resources"] | {"gpu": {"count": 1}}}))
        status = space.await_phase(phase="Failed")
    finally:
        advertise(None)
    assert "GPU" in status["lastFailure"] and status["round"] == 0
    assert "GPU" in space.get("flc", "t-c-0")["status"]["message"]


@pytest.mark.full
def test_two_hundred_clients_do_not_start_two_hundred_pods(space):
    space.apply(
        instant(
            clients=200,
            clientsPerRound=200,
            template={"resources": {"gpu": {"count": 1}}},
            evaluation={"template": INSTANT},
        )
    )
    space.await_stall("t", "Unschedulable")
    until(lambda: len(space.all("pods", *CLIENTS)) >= 10, "the pool to ask for more nodes", every=1)
    assert len(space.all("pods", *CLIENTS)) == 10
