"""What users can do who have a role in one namespace and nothing else."""

import json
import subprocess

from tests.cluster.access import KEYS
from tests.cluster.resources import instant
from tests.support.command import apodotiko
from tests.support.processes import BIN, until


def test_a_tenant_gets_their_own_models_and_no_others(namespaces, tmp_path):
    mine, theirs = namespaces(), namespaces()
    mine.apply(instant(clients=1, stop={"maxRounds": 1}))
    tenant, stranger = (it.user(it.name, tmp_path, "--clusterrole=edit") for it in (mine, theirs))
    status = mine.await_phase()
    published = mine.store().read("model.safetensors")[0]
    apodotiko("model", "get", "t", "--out", tmp_path / "live", env=tenant)
    assert (tmp_path / "live").read_bytes() == published

    mine.kubectl("delete", "ft", "t")
    (run,) = json.loads(apodotiko("model", "list", "-o", "json", env=tenant).stdout)
    assert (run["name"], run["storeUrl"], run["training"]) == ("t", status["storeUrl"], None)
    apodotiko("model", "get", "t", "--run", run["run"][:8], "--out", tmp_path / "deleted", env=tenant)
    assert (tmp_path / "deleted").read_bytes() == published
    assert not [it for it in mine.all("secrets") if "question" in it["type"]]

    assert json.loads(apodotiko("model", "list", "-o", "json", env=stranger).stdout) == []
    assert "forbidden" in apodotiko("model", "list", "-n", mine.name, env=stranger, code=1).stderr
    # Whoever may not ask the operator can still bring keys.
    viewer = mine.user("viewer", tmp_path, "--clusterrole=view") | KEYS
    apodotiko("model", "get", "t", "--out", tmp_path / "with-keys", env=viewer)
    assert (tmp_path / "with-keys").read_bytes() == published


def test_a_tasks_error_outlives_its_pod_and_is_only_for_those_who_may_read_logs(space, tmp_path):
    space.apply(instant(clients=1, config={"fail": "line 7: Jane Doe"}))
    space.kubectl("create", "role", "lister", "--verb=get,list", "--resource=federatedtrainings,flclients,events")
    lister = space.user("lister", tmp_path, "--role=lister")
    viewer = space.user("viewer", tmp_path, "--clusterrole=view")
    assert "apodotiko status t" in space.await_phase(phase="Failed")["lastFailure"]
    space.await_none("pods")
    shown = [it.get("status") or it["message"] for it in space.all("ft,flc,events")]
    assert "Jane Doe" not in json.dumps(shown)
    assert "error at t-c-0: line 7: Jane Doe" in apodotiko("status", "t", env=viewer, code=1).stdout
    hidden = apodotiko("status", "t", env=lister, code=1).stdout
    assert "Jane Doe" not in hidden
    assert "hidden from you" in hidden


def test_a_tenant_is_told_that_no_operator_runs(platform, space, tmp_path):
    tenant = space.user("tenant", tmp_path, "--clusterrole=edit")
    space.apply(instant(suspend=True))
    space.await_phase(phase="Suspended")
    command = [BIN / "apodotiko", "status", "t", "--watch"]
    with subprocess.Popen(command, env=tenant, stdout=subprocess.PIPE, text=True) as watch:
        try:
            assert "Suspended" in watch.stdout.readline()
            platform.system.kubectl("scale", "deployment/apodotiko", "--replicas=0")
            assert any("no operator is running" in line for line in watch.stdout)
            assert "failed  Operator: no operator is running" in apodotiko("doctor", env=tenant, code=1).stdout
        finally:
            watch.kill()
            platform.install()


def test_a_rotated_secret_is_picked_up_without_a_restart(platform, space):
    def rotate(keys):
        platform.system.secret("store", keys)
        # Any change to a pod makes the kubelet renew its volumes, which it otherwise does once a minute.
        nudge = f"nudged={keys['AWS_SECRET_ACCESS_KEY'] == 'outdated'}"
        platform.system.kubectl("annotate", "--overwrite", "pod", before["metadata"]["name"], nudge)

    before = until(platform.leader, "a leader")
    space.apply(instant(clients=1, stop={"maxRounds": 100_000}))
    space.await_rounds()
    try:
        rotate(KEYS | {"AWS_SECRET_ACCESS_KEY": "outdated"})
        space.await_stall("t", "StoreDenied")
    finally:
        rotate(KEYS)
    space.await_rounds()
    assert platform.leader()["status"]["containerStatuses"] == before["status"]["containerStatuses"]
