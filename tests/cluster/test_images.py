"""The three images, and one that a user builds on the client's."""

import json
import signal

import pytest
import yaml

from apodotiko import __version__
from tests.cluster.resources import RESTRICTED, SMALL
from tests.cluster.rig.places import run
from tests.support.processes import until

ODD_USER = 1_000_680_001  # OpenShift assigns such numbers.
PROBE = """
import getpass, importlib.util, json, os, pathlib, tempfile
(pathlib.Path.home() / ".cache").mkdir()
tempfile.mkdtemp()
assert os.path.exists(importlib.util.find_spec("asyncio").cached), "the standard library has no bytecode"
print(json.dumps({
    "user": [os.getuid(), getpass.getuser()],
    "writable": os.access("/opt/apodotiko", os.W_OK),
    "torch": bool(importlib.util.find_spec("torch")),
}))
"""
OWN_WORK = {
    "operator": "import kopf, apodotiko_operator.__main__; kopf._core.engines.peering.detect_own_id(manual=True)",
    "aggregator": "import apodotiko_aggregator.fold",
    "client": "import os, pwd, torch; from torch._inductor.runtime.cache_dir_utils import cache_dir;"
    "torch.optim.Adam([torch.ones(1, requires_grad=True)]); cache_dir(); pwd.getpwuid(os.getuid());"
    "assert '/usr/local/nvidia/lib64' in os.environ['LD_LIBRARY_PATH'].split(':');"
    "assert '/usr/local/nvidia/bin' in os.environ['PATH'].split(':')",
}


@pytest.mark.parametrize("name", OWN_WORK)
def test_an_image_works_as_any_user_on_a_read_only_root_and_only_the_client_holds_torch(space, name):
    container = {
        "name": "main",
        "image": f"dev.local/apodotiko/{name}:{__version__}",
        "command": ["python", "-c", PROBE + OWN_WORK[name]],
        "securityContext": RESTRICTED | {"runAsUser": ODD_USER, "runAsGroup": 0},
        "volumeMounts": [{"name": "tmp", "mountPath": "/tmp"}],
    }
    spec = {"containers": [container], "volumes": [{"name": "tmp", "emptyDir": {}}], "restartPolicy": "Never"}
    space.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "probe"}, "spec": spec})
    phase = lambda: space.get("pod", "probe")["status"]["phase"]  # noqa: E731
    until(lambda: phase() in ("Succeeded", "Failed"), "the pod to end", every=0.5)
    log = space.kubectl("logs", "probe").stdout
    assert phase() == "Succeeded", log
    expected = {"user": [ODD_USER, "apodotiko"], "writable": False, "torch": name == "client"}
    assert json.loads(next(line for line in log.splitlines() if line.startswith("{"))) == expected


def test_the_client_images_first_process_ends_on_sigterm_before_it_has_set_any_handler(space):
    command = ["python", "-c", "import os, signal; os.kill(os.getpid(), signal.SIGTERM)"]
    container = {"name": "main", "image": f"dev.local/apodotiko/client:{__version__}", "command": command}
    spec = {"containers": [container | {"securityContext": RESTRICTED}], "restartPolicy": "Never"}
    space.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "probe"}, "spec": spec})
    until(lambda: space.get("pod", "probe")["status"]["phase"] in ("Succeeded", "Failed"), "the pod to end", every=0.5)
    (status,) = space.get("pod", "probe")["status"]["containerStatuses"]
    assert status["state"]["terminated"]["exitCode"] == signal.SIGTERM


def test_a_project_from_init_trains_in_the_image_of_its_own_dockerfile(space, tmp_path):
    """images/build.sh has built the same project."""
    run("apodotiko", "init", tmp_path / "my-study")
    body = yaml.safe_load((tmp_path / "my-study" / "training.yaml").read_text())
    body["spec"]["clientPools"][0]["template"] |= SMALL
    space.apply(body)
    state, _ = space.finish("my-study")
    assert (state.reason, state.totals.failures) == ("TargetReached", 0)
