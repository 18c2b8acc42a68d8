"""The stand-in keeps Knative's contract where the operator depends on it. No training takes part."""

import pytest

from tests.cluster.access import condition
from tests.cluster.resources import INSTANT, RESTRICTED
from tests.support.processes import until

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("knative")]
SIDECAR_MEMORY = {"queue.sidecar.serving.knative.dev/memory-resource-request": "32Mi"}


def apply_service(space, annotations, name="s"):
    container = {
        "name": "main",
        "image": INSTANT["image"],
        "command": ["apodotiko"],
        "env": [{"name": "APODOTIKO_TOKEN", "value": "a-token-for-this-test"}],
        "resources": {"requests": INSTANT["resources"]},
        "readinessProbe": {"httpGet": {"path": "/healthz"}},
        "securityContext": RESTRICTED,
    }
    template = {"metadata": {"labels": {"app": name}, "annotations": annotations}, "spec": {"containers": [container]}}
    kind = {"apiVersion": "serving.knative.dev/v1", "kind": "Service"}
    space.apply(kind | {"metadata": {"name": name}, "spec": {"template": template}})


def await_condition(space, type, **expected):
    def current():
        return condition(space.get("ksvc", "s").get("status", {}), type)

    until(lambda: expected.items() <= current().items(), current, 60)
    return current()


def test_a_quota_refuses_the_queue_proxy_and_a_missed_deadline_is_final(space):
    space.kubectl("create", "quota", "memory", "--hard=requests.memory=1Gi")
    until(lambda: space.get("quota", "memory")["status"].get("used"), "the quota to count")
    apply_service(space, {"serving.knative.dev/progress-deadline": "5s"})
    refused = await_condition(space, "ConfigurationsReady", status="False", reason="RevisionFailed")
    assert "must specify requests.memory for: queue-proxy" in refused["message"]
    await_condition(space, "Ready", status="False", reason="RevisionMissing")

    missed = 'Revision "s-00001" failed with message: Initial scale was never achieved.'
    await_condition(space, "ConfigurationsReady", message=missed)
    space.kubectl("delete", "quota", "memory")
    apply_service(space, {}, "witness")
    until(lambda: condition(space.get("ksvc", "witness").get("status", {}), "Ready").get("status") == "True", "its pod")
    assert not space.all("pods", "-l", "app=s")
    space.kubectl("delete", "ksvc", "witness")

    space.kubectl("create", "quota", "memory", "--hard=requests.memory=1Gi")
    apply_service(space, SIDECAR_MEMORY)
    await_condition(space, "Ready", status="True")


def test_without_a_networking_layer_a_service_is_never_ready(space, knative_settings):
    knative_settings("config-network", {"ingress-class": "absent"})
    apply_service(space, {})
    await_condition(space, "Ready", status="Unknown", reason="IngressNotConfigured")
    knative_settings("config-network", {})
    await_condition(space, "Ready", status="True")
