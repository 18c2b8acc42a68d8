"""A client that uses every field that passes through to its pod, whichever runtime makes that."""

from tests.cluster.resources import TASKS, training
from tests.support.processes import until

_TEMPLATE = {
    "env": [{"name": "SITE", "value": "from-env"}],
    "envFrom": [{"secretRef": {"name": "site"}}],
    "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "scans"}}],
    "volumeMounts": [{"name": "data", "mountPath": "/data"}],
    "imagePullSecrets": [{"name": "registry"}],
    "serviceAccountName": "reader",
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
}


def apply_training(space):
    (space.claim("scans") / "note").write_text("from-volume")
    space.secret("site", {"PASSWORD": "from-secret"})
    space.apply({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "reader"}})
    space.apply(
        training(clients=1, template=TASKS | _TEMPLATE, task="troubled", config={"trouble": {"all": "environment"}})
    )


def assert_fields_passed(space):
    pod, *_ = until(lambda: space.all("pods", "-l", "apodotiko.dev/pool"), "the client's pod")
    assert all(
        pod["spec"][field] == _TEMPLATE[field] for field in ("imagePullSecrets", "serviceAccountName", "nodeSelector")
    )
    assert _TEMPLATE["tolerations"][0] in pod["spec"]["tolerations"]
    # The task's exception shows what it saw.
    assert "from-secret" not in str(space.await_phase(phase="Failed"))
    shown = space.kubectl("apodotiko", "status", "t", check=False).stdout
    assert "ValueError: from-env from-secret from-volume" in shown
