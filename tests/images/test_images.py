"""Needs the test cluster, and the images that build.sh makes."""

import json

import pytest

from tests.cluster.access import run
from tests.cluster.rig.launch import podman
from tests.support.resources import training


@pytest.mark.parametrize("name", ["operator", "aggregator", "client"])
def test_an_image_runs_as_non_root_and_only_the_client_holds_torch(name):
    image = f"localhost/apodotiko/{name}:test"
    probe = "import importlib.util as u, numpy, os;"
    probe += "print(os.getuid(), bool(u.find_spec('torch')), os.access('/opt', os.W_OK))"
    options = [
        "--rm",
        "--read-only",
        "--network=none",
        "--ulimit=nofile=4096",
        "--ulimit=nproc=4096",
    ]
    assert run(*podman(), "run", *options, "--entrypoint=python", image, "-c", probe).stdout.split() == [
        "65532",
        str(name == "client"),
        "False",
    ]
    print(f"\n{name}: {json.loads(run(*podman(), 'image', 'inspect', image).stdout)[0]['Size'] / 1e6:.0f} MB")


def test_a_training_finishes_with_every_part_in_its_own_image(platform, space):
    with platform.configured(images={"repository": "localhost/apodotiko", "tag": "test"}):
        space.apply(training(clients=1, stop={"maxRounds": 1000}))
        space.await_rounds(more=2)
        running = set(run(*podman(), "ps", "--format", "{{.Image}}").stdout.split())
        assert running >= {"localhost/apodotiko/operator:test", "localhost/apodotiko/client:test"}
        state, _ = space.finish(targetAccuracy=0.9)
    assert state.reason == "TargetReached"
    assert state.totals.failures == 0
