"""Faults during real training. With --campaign there are more of each, and the outage is longer."""

import os
import random
import signal
import threading
import time
from contextlib import nullcontext

import pytest

from apodotiko.engine.records import InvocationRecord, WarningRecord
from tests.cluster.resources import TASKS, training
from tests.cluster.rig.knative.installation import knative
from tests.cluster.rig.node import pid_of
from tests.support.processes import until
from tests.support.sweeps import unswept

pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(params=["pods", pytest.param("knative", marks=pytest.mark.full)])
def runtime(request, platform):
    with knative(platform.node) if request.param == "knative" else nullcontext():
        yield


def start(space, step_seconds=0.01, clients=2, **spec):
    slow = {"template": TASKS, "task": "troubled", "config": {"stepSeconds": step_seconds}}
    space.apply(training(clients=clients, stop={"maxRounds": 100_000}, **slow, **spec))
    space.await_rounds()


def fold_number(pod):
    return int(pod["metadata"]["labels"]["apodotiko.dev/fold"])


def reach_target(space):
    space.await_rounds()
    state, records = space.finish(targetAccuracy=0.9)
    assert state.reason == "TargetReached"
    assert not space.all("secrets", "-l", "apodotiko.dev/fold")
    return state, records


def test_killing_the_operator_and_restarting_the_api_server(platform, runtime, space, campaign):
    chance = random.Random(1)
    start(space)
    for _ in range(20 if campaign else 3):
        time.sleep(chance.random())
        os.kill(killed := until(lambda: pid_of(platform.operators()[0]), "the operator"), signal.SIGKILL)
        until(lambda killed=killed: pid_of(platform.operators()[0]) not in (killed, None), "its next process")
        space.await_rounds()

    try:
        platform.node.stop("api")
    finally:  # An interrupted run must not leave the node without one.
        platform.node.start("api")
    platform.node.await_api()
    assert reach_target(space)[0].totals.failures == 0


@pytest.mark.full
def test_two_operators_that_both_lead(platform, space):
    """A second release has a lease of its own, so only the checkpoint keeps the two apart."""
    start(space)
    rival = platform.system.get("deployment", "apodotiko")["spec"]["template"]["spec"]
    settings = rival["containers"][0]["env"][0]
    settings["value"] = settings["value"].replace('"lease":"apodotiko"', '"lease":"rival"')
    platform.system.kubectl("create", "role", "rival", "--verb=get,update,patch", "--resource=leases")
    platform.system.kubectl(
        "create", "rolebinding", "rival", "--role=rival", "--serviceaccount=apodotiko-system:apodotiko"
    )
    platform.system.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "rival"}, "spec": rival})
    try:
        pods = [it["metadata"]["name"] for it in platform.operators()] + ["rival"]
        logs = lambda: "".join(platform.system.kubectl("logs", it, check=False).stdout for it in pods)  # noqa: E731
        until(lambda: f"{space.name}/t: another operator has taken over" in logs(), "one operator to be fenced")
        reach_target(space)
    finally:
        platform.system.kubectl("delete", "pod/rival", "role/rival", "rolebinding/rival")


def test_the_store_goes_away_answers_errors_and_loses_an_aggregator_mid_write(space, gate, campaign):
    start(space, store=gate.spec)
    gate.fault = lambda request: "hang up"
    gone_at = time.monotonic()
    assert "cannot be reached" in space.await_stall("t", "StoreUnavailable")
    time.sleep(max(0, gone_at + (60 if campaign else 5) - time.monotonic()))

    chance = random.Random(1)
    gate.fault = lambda request: chance.choice([500, 503, None, None, None, None])
    space.await_rounds(more=10 if campaign else 2)

    writing, evicted = threading.Event(), threading.Event()

    def hold_the_outcome(request):
        if request.command == "PUT" and "-outcome" in request.path and not evicted.is_set():
            writing.set()
            evicted.wait(60)
            return "hang up"
        return None

    gate.fault = hold_the_outcome
    assert writing.wait(60)
    pod = max(space.all("pods", "-l", "apodotiko.dev/fold"), key=fold_number)
    name = pod["metadata"]["name"]
    eviction = f'{{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {{"name": "{name}"}}}}'
    space.kubectl("create", "--raw", f"/api/v1/namespaces/{space.name}/pods/{name}/eviction", "-f", "-", input=eviction)
    space.kubectl("wait", "--for=delete", f"pod/{name}")
    evicted.set()

    state, records = reach_target(space)
    assert state.totals.failures == 0
    assert any(isinstance(it, WarningRecord) and it.reason == "FoldFailed" for it in records)


def test_killed_clients_and_things_deleted_by_hand(runtime, space, campaign):
    start(space, step_seconds=0.02, strategy={"name": "fedavg"}, evaluation={"template": TASKS})
    for _ in range(5 if campaign else 1):
        space.await_status("t", lambda status: status["trainingClients"] == 2)
        for pod in space.all("pods", "-l", "apodotiko.dev/pool"):
            if pid := pid_of(pod):
                os.kill(pid, signal.SIGKILL)
        space.await_rounds()

    until(lambda: "deleted" in space.kubectl("delete", "jobs", "--all").stdout, "a Job to delete", every=0.02)
    space.kubectl("delete", "pods", "-l", "apodotiko.dev/place=0")
    space.kubectl("delete", "flc", "t-c-1")
    space.await_rounds(more=2)
    assert len(space.all("flc")) == 2
    until(lambda: len(space.all("pods", "-l", "apodotiko.dev/pool")) == 2, "one pod for each client")

    old = space.store()
    space.kubectl("delete", "ft", "t")
    start(space, clients=1)
    state, _ = reach_target(space)
    assert (len(state.clients), len(space.all("flc"))) == (1, 1)
    assert space.store().location() != old.location()
    until(lambda: not unswept(old), "the first training's store to be swept")


@pytest.mark.full
def test_fits_outlast_their_presigned_urls(platform, space):
    with platform.configured(store=platform.values["store"] | {"urlLifetimeSeconds": 5}):
        start(space, step_seconds=0.025, clients=1)
        _, records = reach_target(space)
    fits = [it for it in records if isinstance(it, InvocationRecord) and (it.action, it.outcome) == ("fit", "answered")]
    assert min(it.duration_seconds for it in fits) > 5
    assert space.status()["failures"] == 0
