"""What a step of an exact model costs with pods on the test node. All share its cores with the S3 server."""

from benchmarks.wall_clock.node import on_the_test_cluster
from benchmarks.wall_clock.steps import CONFIG, SITES, step_milliseconds, write_rows
from tests.cluster.resources import exact


def measure(folder, data_dir):
    _, space = on_the_test_cluster()
    write_rows(space.claim("rows"))
    space.apply(exact(CONFIG, "rows", SITES))
    space.kubectl("wait", "--for=condition=Succeeded", "federatedtraining/t", "--timeout=900s")
    value, detail = step_milliseconds(space.finish()[1])
    yield "Milliseconds of a step on the node", value, 150, detail
    space.kubectl("delete", "namespace", space.name, "--wait=false")
