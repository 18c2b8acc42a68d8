"""What `doctor` says of an installation that does not come up."""

import asyncio
import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from apodotiko_operator.inspection.doctor import diagnose
from apodotiko_operator.kube import Kube, KubeError
from apodotiko_operator.settings import VARIABLE
from tests.support.virtual_time import VirtualLoop

NOT_PULLED = {"name": "operator", "image": "typo/operator", "state": {"waiting": {"reason": "ImagePullBackOff"}}}
UNBOUND = {"type": "PodScheduled", "status": "False", "message": "pod has unbound immediate PersistentVolumeClaims"}


class Installation(Kube):
    def __init__(self, broken, trainings=(), lease=dict, is_tenant=False, **settings):
        """`broken` holds the status of the pod of each component that is not ready."""
        self._broken, self._trainings = broken, list(trainings)
        self._lease, self._is_tenant = lease, is_tenant
        self._settings = json.dumps({"clientImage": "c", "aggregatorImage": "a"} | settings)

    async def request(self, method, path, body=None, patch="", **query):
        plural, component = path.rpartition("/")[2], query.get("labelSelector", "").rpartition("=")[2]
        if plural == "apodotiko-installation":
            found = {"namespace": "system", "name": "op", "store": {}, "storeSecretName": "", "hasTrialStore": False}
            return {"metadata": {"annotations": {"apodotiko.dev/installation": json.dumps(found)}}}
        if "/leases/" in path:
            return {"spec": self._lease()}
        if self._is_tenant and plural in ("deployments", "pods", "nodes"):
            raise KubeError(403, "forbidden")
        metadata = {"name": component, "namespace": "system", "uid": "u", "resourceVersion": "1"}
        spec = {"containers": [{"env": [{"name": VARIABLE, "value": self._settings}]}]}
        ready = {"readyReplicas": int(component not in self._broken)}
        items = {
            "deployments": [{"metadata": metadata, "spec": {"template": {"spec": spec}}, "status": ready}],
            "pods": [{"metadata": metadata, "spec": spec, "status": self._broken.get(component, {})}],
            "federatedtrainings": self._trainings,
            "nodes": [],
            "version": [],
        }
        if plural not in items:
            raise KubeError(404, "not found")
        return {"metadata": {}, "items": items[plural]}


def findings(kube):
    with asyncio.Runner(loop_factory=lambda: VirtualLoop(random.Random(0))) as runner:
        return {it.check: it.message for it in runner.run(diagnose(kube, "default", None))}


def lease(seconds_ago, holder="pod", is_renewed=False):
    began = datetime.now(UTC) - timedelta(seconds=seconds_ago)

    def spec():
        renewed = began + timedelta(seconds=is_renewed * (asyncio.get_running_loop().time() // 2 * 2))
        return {"holderIdentity": holder, "renewTime": renewed.isoformat(), "leaseDurationSeconds": 20}

    return spec


@pytest.mark.parametrize("is_tenant", [False, True])
@pytest.mark.parametrize(
    ("spec", "said"),
    [
        (lease(0, is_renewed=True), "system/op is running"),
        (lease(3600, is_renewed=True), "system/op is running"),  # This machine's clock is an hour ahead.
        (lease(60), "no operator is running: none has led since"),
        (lease(0, holder=None), "no operator is running: none has led since"),
        (dict, "no operator is running: none has led yet"),
    ],
)
def test_the_lease_says_whether_an_operator_runs(spec, said, is_tenant):
    assert findings(Installation({}, lease=spec, is_tenant=is_tenant))["Operator"].startswith(said)


@pytest.mark.parametrize(
    ("check", "broken", "cause"),
    [
        ("Operator", {"operator": {"containerStatuses": [NOT_PULLED]}}, "the image typo/operator cannot be pulled"),
        ("Store", {"store": {"conditions": [UNBOUND]}}, "unbound immediate PersistentVolumeClaims"),
    ],
)
def test_a_part_of_the_chart_that_does_not_start_has_its_cause_named(check, broken, cause):
    said = findings(Installation(broken))[check]
    assert "has no ready replica: " in said and cause in said


def test_a_training_in_a_namespace_that_is_not_served_is_named():
    trainings = [{"metadata": {"name": "t", "namespace": name}} for name in ("served", "other")]
    trainings.append({"metadata": {"name": "old", "namespace": "other"}, "status": {"phase": "Succeeded"}})
    found = findings(Installation({}, trainings, namespaces=["served"]))
    assert [check for check in found if check.startswith("Training")] == ["Training other/t"]
    assert "does not serve this namespace" in found["Training other/t"]


def test_a_training_that_the_operator_has_long_overlooked_is_named():
    def made(name, seconds_ago, **rest):
        created = f"{datetime.now(UTC) - timedelta(seconds=seconds_ago):%Y-%m-%dT%H:%M:%SZ}"
        return {"metadata": {"name": name, "namespace": "a", "creationTimestamp": created}, **rest}

    trainings = [made("new", 0), made("overlooked", 60), made("seen", 60, status={"phase": "Running"})]
    found = findings(Installation({}, trainings))
    assert [check for check in found if check.startswith("Training")] == ["Training a/overlooked"]
    assert "no operator has seen it" in found["Training a/overlooked"]


@pytest.mark.parametrize(("runtime", "shown"), [("auto", "plain Pods"), ("knative", "Knative Services")])
def test_only_the_runtime_in_use_is_checked(runtime, shown):
    kube, request = Installation({}, runtime=runtime), Installation.request

    async def without_networking(method, path, **query):
        is_for_ingress = "ingress" in query.get("labelSelector", "")
        return {"items": []} if is_for_ingress else await request(kube, method, path, **query)

    kube.request = without_networking
    found = findings(kube)
    assert found["Runtime"] == f"clients run as {shown}"
    assert ("is not installed" in found.get("Knative", "")) == (runtime == "knative")
