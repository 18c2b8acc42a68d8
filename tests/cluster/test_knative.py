"""Clients as Knative Services: its time-outs, feature flags and scale to zero. Its controllers are a stand-in."""

import json

import pytest

from apodotiko.engine.records import InvocationRecord
from tests.cluster import pod_fields
from tests.cluster.resources import INSTANT, SMALL, instant, training
from tests.cluster.rig.places import run
from tests.support.processes import until

pytestmark = pytest.mark.usefixtures("knative")


def fits_of(records):
    return [it for it in records if isinstance(it, InvocationRecord) and it.action == "fit"]


def test_real_clients_train_as_services_and_none_is_left(space):
    spec = {"aggregator": {"mode": "function"}, "evaluation": {"template": SMALL}, "stop": {"maxRounds": 100_000}}
    space.apply(training(clients=1, **spec))
    space.await_rounds()
    assert len(space.all("ksvc")) == 3
    space.kubectl("delete", "ksvc", "-l", "apodotiko.dev/pool=c")
    space.await_rounds(more=3)
    assert len(space.all("ksvc")) == 3
    assert space.finish(targetAccuracy=0.9)[0].reason == "TargetReached"
    space.await_none("ksvc")


def test_a_fit_outlasts_the_request_timeout_and_idle_clients_scale_to_zero(space, knative_settings):
    knative_settings("config-defaults", {"revision-timeout-seconds": "2"})
    knative_settings("config-autoscaler", {"stable-window": "1s", "scale-to-zero-grace-period": "1s"})
    brief = INSTANT | {"keepWarmSeconds": 4}
    spec = {"config": {"seconds": [7]}, "evaluation": {"template": brief}, "stop": {"maxRounds": 1000}}
    space.apply(instant(clients=1, template=brief, **spec))
    space.await_rounds()
    space.patch("t", suspend=True)
    space.await_none("pods")
    space.patch("t", suspend=False)
    space.await_rounds()
    assert [it["metadata"]["generation"] for it in space.all("ksvc")] == [1, 1]

    answered = [it for it in fits_of(space.finish(maxRounds=1)[1]) if it.outcome == "answered"]
    assert all(it.duration_seconds >= 7 for it in answered)
    assert answered[0].cold and answered[-1].cold
    assert space.status()["failures"] == 0


def test_two_hundred_clients_do_not_start_two_hundred_pods(space):
    stuck = {"resources": INSTANT["resources"] | {"gpu": {"count": 1}}}
    space.apply(instant(clients=200, template=stuck))
    until(lambda: len(space.all("flc")) == 200, "the pool")
    space.await_stall("t", "Unschedulable")
    until(lambda: len(space.all("pods", "-l", "apodotiko.dev/pool")) >= 10, "the pool to ask for more nodes", every=1)
    assert len(space.all("pods", "-l", "apodotiko.dev/pool")) == 10


@pytest.mark.full
def test_fields_pass_through_once_the_named_flags_are_on(space, knative_settings):
    pod_fields.apply_training(space)
    flags = [f"kubernetes.podspec-{flag}" for flag in ("nodeselector", "tolerations", "persistent-volume-claim")]
    assert f"set {' and '.join(flags)} to enabled" in space.await_stall("t", "KnativeFlagOff")
    knative_settings("config-features", dict.fromkeys(flags, "enabled"))
    pod_fields.assert_fields_passed(space)


def test_the_policy_for_a_volumes_group_is_left_out_since_no_flag_allows_it(space, knative_settings):
    knative_settings("config-features", {"kubernetes.podspec-securitycontext": "enabled"})
    template = {"securityContext": {"fsGroup": 2000, "fsGroupChangePolicy": "OnRootMismatch"}}
    space.apply(instant(clients=1, template=template, stop={"maxRounds": 1}))
    space.finish()


def test_doctor_names_the_flags_that_are_off(knative_settings):
    knative_settings("config-features", {"kubernetes.podspec-nodeselector": "enabled"})
    found = {it["check"]: it for it in json.loads(run("kubectl", "apodotiko", "doctor", "-o", "json").stdout)}
    assert "podspec-tolerations" in found["Knative flags"]["message"]
    assert "nodeselector" not in found["Knative flags"]["message"]
