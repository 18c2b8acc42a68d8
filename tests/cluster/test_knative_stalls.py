"""Where Knative's own habits would stop a training."""

import pytest

from tests.cluster.resources import INSTANT, instant
from tests.cluster.rig.places import run
from tests.cluster.test_pods import folded, sized

pytestmark = pytest.mark.usefixtures("knative")


def test_a_knative_without_its_networking_layer_is_named(space, knative_settings):
    knative_settings("config-network", {"ingress-class": "absent"})
    space.apply(instant(clients=1, stop={"maxRounds": 1}))
    assert "no networking layer" in space.await_stall("t", "KnativeNetworkingMissing")
    assert "KnativeNetworkingMissing" in run("apodotiko", "doctor").stdout
    knative_settings("config-network", {"ingress-class": "kourier.ingress.networking.knative.dev"})
    space.finish()


def test_services_take_turns_under_a_quota_that_demands_limits_of_the_queue_proxy(space):
    hard = {"limits.cpu": "1", "limits.memory": "4Gi", "requests.memory": "4Gi"}
    space.apply({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "q"}, "spec": {"hard": hard}})
    space.apply(instant(template=sized("500m"), strategy={"name": "fedavg"}, stop={"maxRounds": 1}))
    state, records = space.finish()
    assert (len(folded(records)), state.totals.failures) == (2, 0)


def test_a_crowd_gets_past_stale_failures_and_pods_that_drain(space):
    """The node holds either the evaluator or a client, so each of their pods has to wait for room."""
    spec = {"strategy": {"name": "fedavg"}, "evaluation": {"template": INSTANT | sized("1")}, "stop": {"maxRounds": 1}}
    space.apply(instant(clients=4, template=sized("1"), **spec))
    state, records = space.finish()
    assert (len(folded(records)), state.totals.failures) == (4, 0)
    assert not space.all("events", "--field-selector=type=Warning,involvedObject.kind=FederatedTraining")


@pytest.mark.full
def test_a_slow_start_outlasts_the_clusters_progress_deadline(space, knative_settings):
    knative_settings("config-deployment", {"progress-deadline": "2s"})
    late = {"envFrom": [{"secretRef": {"name": "late"}}]}
    space.apply(instant(clients=1, template=late, evaluation={"template": INSTANT}, stop={"maxRounds": 1}))
    space.await_stall("t", "SecretMissing")
    (pod,) = space.all("pods", "-l", "apodotiko.dev/pool")
    space.await_status("t", lambda status: "lastFailure" in status)
    assert space.get("pod", pod["metadata"]["name"])["metadata"]["uid"] == pod["metadata"]["uid"]
    space.secret("late", {})
    space.finish()
