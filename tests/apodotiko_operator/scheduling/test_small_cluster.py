"""A fleet that is larger than the cluster: the operator's own code against a node in memory, on a virtual clock."""

import asyncio
from collections import Counter

import pytest

from apodotiko.engine.records import EvaluationRecord, InvocationRecord, RoundRecord
from apodotiko_operator.kube import KubeError
from apodotiko_operator.problems import condition
from tests.support import schedules
from tests.support.schedules import Schedule

SHORT_OF_ROOM = [{"cores": 1.8}, {"quota": 1.8}, {"cores": 1.8, "has_knative": True}]


def pool(name, count, cpu, **template):
    return {"name": name, "count": count, "template": {"resources": {"cpu": cpu}} | template}


def folded(records):
    return Counter(update.client for it in records if isinstance(it, RoundRecord) for update in it.updates)


def stall_of(schedule):
    stalled = condition({"status": schedule.status}, "Stalled")
    return stalled["reason"] if stalled.get("status") == "True" else None


def now():
    return round(asyncio.get_running_loop().time())


@pytest.mark.parametrize("cluster", SHORT_OF_ROOM, ids=str)
@pytest.mark.parametrize("strategy", ["apodotiko", "fedavg", "fedbuff"])
def test_six_clients_share_room_for_two_and_no_wait_is_counted(strategy, cluster):
    """The fold and the evaluator each need the room of both."""
    spec = {"clientPools": [pool("c", 6, "700m", usdPerHour=3600)], "strategy": {"name": strategy}, "maxStaleness": 5}
    spec |= {"aggregator": {"cpu": "1500m"}, "evaluation": {"template": {"resources": {"cpu": "1500m"}}}}
    spec |= {"invocationTimeoutSeconds": 70, "stop": {"maxRounds": 8}}
    schedule = Schedule(1, calm=True, cluster=cluster | {"fit_seconds": 60}, **spec)
    records = schedule.run(seconds=5000)
    assert len(folded(records)) == 6 and min(folded(records).values()) >= 2
    assert schedule.status["failures"] == 0
    fits = [it for it in records if isinstance(it, InvocationRecord) and (it.action, it.outcome) == ("fit", "answered")]
    assert [fit for fit in fits if not 58 < fit.cost_usd < 66] == []
    assert sum(isinstance(it, EvaluationRecord) for it in records) >= 6


def test_fedcompass_forms_groups_although_its_clients_wait_for_their_turns():
    spec = {"clientPools": [pool("c", 6, "700m")], "strategy": {"name": "fedcompass"}, "stop": {"maxRounds": 12}}
    records = Schedule(1, calm=True, cluster=SHORT_OF_ROOM[0] | {"fit_seconds": 60}, **spec).run(seconds=9000)
    assert len(folded(records)) == 6 and min(folded(records).values()) >= 2
    assert max(len(it.updates) for it in records if isinstance(it, RoundRecord)) > 1


@pytest.mark.parametrize("cluster", SHORT_OF_ROOM[:2], ids=str)
def test_small_clients_do_not_starve_a_large_one(cluster):
    spec = {"clientPools": [pool("small", 8, "400m"), pool("large", 1, "1700m")], "aggregator": {"cpu": "100m"}}
    spec |= {"strategy": {"name": "fedbuff"}, "concurrencyRatio": 0.3, "maxStaleness": 5, "stop": {"maxRounds": 20}}
    assert folded(Schedule(1, calm=True, cluster=cluster | {"fit_seconds": 20}, **spec).run())["t-large-0"] >= 2


@pytest.mark.parametrize("says_never", [True, False])
def test_a_client_that_can_never_fit_holds_up_nobody_for_long(says_never):
    spec = {"clientPools": [pool("c", 2, "500m"), pool("huge", 1, "64")], "strategy": {"name": "apodotiko"}}
    cluster = {"cores": 4, "says_never": says_never, "fit_seconds": 5}
    schedule = Schedule(1, calm=True, cluster=cluster, stop={"maxRounds": 60}, requireEveryClient=False, **spec)
    schedule.run()
    assert schedule.status["seconds"] < 60 * 12 and schedule.status["failures"] == 0
    assert schedule.cluster.writes["pods"] < (20 if says_never else 80)
    assert schedule.status["lastFailure"].startswith("t-huge-0: no node takes the pod")


@pytest.mark.parametrize(
    ("cluster", "reason"),
    [
        ({"quota": 1.5}, "QuotaExceeded"),
        ({"cores": 1.5}, "Unschedulable"),
        ({"cores": 1.5, "says_never": False}, "Unschedulable"),
    ],
)
@pytest.mark.parametrize("part", ["client", "aggregator"])
def test_a_stall_is_named_in_half_a_minute_and_ends_with_its_cause(part, cluster, reason):
    spec = {"clientPools": [pool("c", 2, "2" if part == "client" else "500m")], "evaluation": {"template": {}}}
    schedule = Schedule(1, calm=True, cluster=cluster, aggregator={"cpu": "2" if part == "aggregator" else "1"}, **spec)
    seen = Counter()

    def each_second():
        if 30 <= now() < 2000:
            seen[stall_of(schedule)] += 1
        elif now() == 2000:
            schedule.cluster.node.cores = schedule.cluster.node.quota = 8
            schedule.cluster.node.schedule()

    schedule.run(each_second, seconds=2100)
    assert set(seen) == {reason}
    assert schedule.status["failures"] == 0 and schedule.status["seconds"] < 120


@pytest.mark.parametrize("has_knative", [False, True])
def test_two_hundred_clients_that_no_node_takes_start_ten_pods(has_knative):
    spec = {"clientPools": [pool("c", 200, "64")], "clientsPerRound": 200, "evaluation": {"template": {}}}
    cluster = {"cores": 4, "has_knative": has_knative}
    schedule, seen = Schedule(1, calm=True, cluster=cluster, stop={"maxSeconds": 20}, **spec), []

    def each_second():
        if now() == 25:
            seen.extend((stall_of(schedule), schedule.cluster.node.most_pods))
            schedule.cluster.node.cores = 1e5
            schedule.cluster.node.schedule()

    schedule.run(each_second)
    assert seen == ["Unschedulable", 1 + 10]


def test_a_warm_pod_serves_every_round_and_goes_after_its_time():
    schedule, pods = (
        Schedule(1, calm=True, clientPools=[pool("c", 2, "1", keepWarmSeconds=100)], stop={"maxRounds": 30}),
        {},
    )

    def suspend(is_suspended):
        body = schedule.cluster.resources["federatedtrainings", "t"]
        metadata = body["metadata"] | {"generation": body["metadata"]["generation"] + 1}
        spec = body["spec"] | {"suspend": is_suspended}
        schedule.cluster.put("federatedtrainings", body | {"metadata": metadata, "spec": spec})

    def each_second():
        pods[now()] = {it["metadata"]["name"] for it in schedule.cluster.node.pods() if "job" not in it["metadata"]}
        if now() in (30, 200):
            suspend(now() == 30)

    schedule.run(each_second)
    assert (len(pods[8]), pods[8], pods[140]) == (3, pods[120], set())


@pytest.mark.parametrize(("deaths", "failures"), [(1, 0), (2, 1)])
def test_work_that_runs_out_of_memory_gets_one_more_pod(deaths, failures):
    schedule, killed = Schedule(1, calm=True, cluster={"fit_seconds": 20}, clients=1, evaluation={"template": {}}), []

    def each_second():
        for pod in schedule.cluster.node.pods():
            is_client = "apodotiko.dev/pool" in pod["metadata"]["labels"] and "podIP" in pod.get("status", {})
            if is_client and len(killed) < deaths and now() % 10 == 0:
                schedule.cluster.node.end(pod["metadata"]["name"], 137, "OOMKilled")
                killed.append(pod)

    schedule.run(each_second)
    assert (len(killed), schedule.status["failures"]) == (deaths, failures)
    assert ("out of memory" in schedule.status.get("lastFailure", "")) == bool(failures)


def test_an_upgrade_that_mends_the_aggregators_image_replaces_the_job_that_waits(monkeypatch):
    schedule, seen = Schedule(1, calm=True), []
    node, start = schedule.cluster.node, schedule.cluster.node._start

    def pull(name):
        pod = schedule.cluster.resources.get(("pods", name))
        if not pod or pod["spec"]["containers"][0]["image"] != "aggregator":
            return start(name)
        main = {"name": "main", "image": "aggregator", "state": {"waiting": {"reason": "ImagePullBackOff"}}}
        return schedule.cluster.put("pods", pod | {"status": {"containerStatuses": [main]}})

    def each_second():
        if now() == 60:
            seen.append(stall_of(schedule))
            schedule.operators[0].die()
            monkeypatch.setattr(
                schedules, "SETTINGS", schedules.SETTINGS.model_copy(update={"aggregator_image": "new"})
            )
            schedule.start_operator(after=1)

    monkeypatch.setattr(node, "_start", pull)
    schedule.run(each_second, seconds=200)
    assert seen == ["ImageNotPulled"]


def test_a_quota_on_flclients_is_a_stall_that_ends_with_it(monkeypatch):
    schedule, seen = Schedule(1, calm=True), set()
    create = schedule.cluster.create

    def refuse(plural, body):
        if plural == "flclients" and now() < 100:
            raise KubeError(
                403, f'flclients.apodotiko.dev "{body["metadata"]["name"]}" is forbidden: exceeded quota: q'
            )
        return create(plural, body)

    monkeypatch.setattr(schedule.cluster, "create", refuse)
    schedule.run(lambda: 30 <= now() < 100 and seen.add(stall_of(schedule)), seconds=300)
    assert (seen, schedule.status["failures"]) == ({"QuotaExceeded"}, 0)


def test_the_wait_for_a_lost_nodes_pod_to_be_evicted_is_named_and_not_counted():
    spec = {"clientPools": [pool("c", 1, "1", usdPerHour=3600)], "invocationTimeoutSeconds": 70}
    spec["evaluation"] = {"template": {}}
    schedule, seen, lost = Schedule(1, calm=True, cluster={"fit_seconds": 20}, **spec), set(), []
    cluster = schedule.cluster

    def each_second():
        if now() == 15:
            (pod,) = (it for it in cluster.node.pods() if "apodotiko.dev/pool" in it["metadata"]["labels"])
            conditions = [{"type": "Ready", "status": "False"}, {"type": "ContainersReady", "status": "True"}]
            lost.append(cluster.put("pods", pod | {"status": pod["status"] | {"conditions": conditions}}))
        elif 70 <= now() < 315:
            seen.add(stall_of(schedule))
        elif now() == 315:
            cluster.delete("pods", lost[0]["metadata"]["name"])

    schedule.run(each_second)
    assert (seen, schedule.status["failures"]) == ({"NodeNotReady"}, 0)
    assert schedule.status["costUsd"] < 30 * schedule.status["round"]
