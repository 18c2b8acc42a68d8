"""Fleets that are larger than the test node, from `kubectl apply` to the model, against `apodotiko run`."""

import json
import subprocess
import threading
from contextlib import contextmanager

import yaml

from benchmarks.results import HERE
from benchmarks.wall_clock.jobs import compared, timed
from benchmarks.wall_clock.node import on_the_test_cluster
from tests.cluster.resources import SMALL
from tests.support.processes import BIN

TURNS = 3


@contextmanager
def stalls_of(space, name):
    """Gives a list that in the end has each status in which the training was stalled."""
    condition = '{.status.conditions[?(@.type=="Stalled")].status}{"\\n"}'
    command = [BIN / "kubectl", "get", "ft", "-n", space.name, "--watch", f"--output=jsonpath={condition}"]
    stalls = []
    with subprocess.Popen([*command, f"--field-selector=metadata.name={name}"], stdout=subprocess.PIPE) as watch:
        reader = threading.Thread(target=lambda: stalls.extend(it for it in watch.stdout if b"True" in it))
        reader.start()
        try:
            yield stalls
        finally:
            watch.terminate()
            reader.join()


def measure(folder, data_dir):
    _, space = on_the_test_cluster()
    digits = yaml.safe_load((HERE.parent / "examples" / "digits.yaml").read_text())
    shards = yaml.safe_load((HERE / "workloads" / "shards.yaml").read_text())
    roomy = digits | {
        "spec": digits["spec"] | {"clientPools": [digits["spec"]["clientPools"][0] | {"template": SMALL}]}
    }
    ten_rounds = shards | {"spec": shards["spec"] | {"stop": {"maxRounds": 10}}}
    stalls, fits = [], {}

    def on_the_node(training, name):
        def accuracy():
            space.apply(training | {"metadata": {"name": name}})
            space.kubectl("wait", "--for=condition=Succeeded", f"federatedtraining/{name}", "--timeout=1800s")
            return space.status(name)["metrics"]["accuracy"]

        with stalls_of(space, name) as seen:
            result = timed(accuracy)
        stalls.extend(seen)
        fits[name] = space.finish(name)[0].totals.invocations
        return result

    def on_the_laptop(training, name, *options):
        def accuracy():
            command = [BIN / "apodotiko", "run", path, "--out", folder / name, "--data-dir", data_dir, *options]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            summary = json.loads((folder / name / "summary.json").read_text())
            fits[name] = summary["invocations"]
            return summary["metrics"]["accuracy"]

        (path := folder / f"{name}.yaml").write_text(yaml.safe_dump(training))
        return timed(accuracy)

    sides = {side: [] for side in ("laptop", "one", "all", "worker", "pod")}
    for turn in range(TURNS):
        sides["laptop"].append(on_the_laptop(digits, f"laptop{turn}"))
        sides["one"].append(on_the_node(digits, f"one{turn}"))
        sides["all"].append(on_the_node(roomy, f"all{turn}"))
        # A client asks for one of the node's two cores, and the operator for some of the other.
        sides["worker"].append(on_the_laptop(ten_rounds, f"worker{turn}", "--workers=1"))
        sides["pod"].append(on_the_node(ten_rounds, f"pod{turn}"))

    events = space.all("events")
    pods = {it["involvedObject"]["name"] for it in events if it["involvedObject"]["kind"] == "Pod"}
    most_pods = max(sum(it.startswith(f"one{turn}-client") for it in pods) for turn in range(TURNS))
    warnings = [it["reason"] for it in events if it["type"] == "Warning"]
    others = [reason for reason in warnings if reason != "FailedScheduling"]
    yield compared("`examples/digits.yaml`, over `apodotiko run`", sides["one"], sides["laptop"], 6)
    yield "Its pods, besides the folds'", most_pods, 4, "the most in any turn"
    yield compared("The same with room for one client's pod, over room for all", sides["one"], sides["all"], 1.25)
    what, ratio, most, detail = compared("Ten rounds of `shards`, over one worker", sides["pod"], sides["worker"], 1.5)
    yield what, ratio, most, f"{detail}; {fits['pod0']} fits against {fits['worker0']}"
    yield "Times that any of these was `Stalled`", len(stalls), 0, ""
    detail = f"besides {len(warnings) - len(others)} in which the scheduler says that a pod is pending"
    yield "Warning Events", len(others), 0, " ".join([detail, *sorted(set(others))])
    space.kubectl("delete", "namespace", space.name, "--wait=false")
