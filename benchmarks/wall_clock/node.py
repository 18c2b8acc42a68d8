"""Real pods on the test node against Flower's SuperLink and SuperNodes, from the first command to the stored model."""

import secrets
from itertools import pairwise
from statistics import median

from apodotiko.engine.records import InvocationRecord, RoundRecord
from benchmarks.wall_clock.jobs import Job, compared, peers_accuracy, timed
from benchmarks.wall_clock.peers import isolated
from tests.cluster.access import Namespace, Platform
from tests.cluster.resources import SMALL, SMALL_AGGREGATOR
from tests.cluster.rig.node import Node

JOB = Job("dense", 4, 4, 5, 1, 32)
TURNS = 2
MODES = {"function": ("a warm aggregator", 0.5), "job": ("a Job for each fold", 1)}


def on_the_test_cluster(**values):
    platform = Platform(Node())
    platform.values |= values
    platform.install()
    return platform, Namespace(f"bench-{secrets.token_hex(4)}", platform.store_access).create()


def overheads(records):
    """From a pod's request to its first work, and from a round's last update to the next round's start."""
    fits = [it for it in records if isinstance(it, InvocationRecord) and it.action == "fit"]
    rounds = [it for it in records if isinstance(it, RoundRecord)]
    cold = [it.ended_at - it.duration_seconds - rounds[0].opened_at for it in fits if it.round == 1]
    return median(cold), median(later.opened_at - earlier.closed_at for earlier, later in pairwise(rounds))


def measure(folder, data_dir):
    _, space = on_the_test_cluster()
    JOB.prepare_for_peers(folder := folder / "peers", data_dir)
    flower, ours, waits = [], {mode: [] for mode in MODES}, {mode: [] for mode in MODES}

    def trained(name, mode):
        space.apply(JOB.resource(name, SMALL, aggregator=SMALL_AGGREGATOR | {"mode": mode}))
        space.kubectl("wait", "--for=condition=Succeeded", f"federatedtraining/{name}", "--timeout=600s")
        return space.status(name)["metrics"]["accuracy"]

    for turn in range(TURNS):
        flower.append((float(isolated("benchmarks.wall_clock.flower_deployment", folder)), peers_accuracy(folder)))
        for mode in MODES:
            ours[mode].append(timed(lambda: trained(f"{mode}-{turn}", mode)))  # noqa: B023
            waits[mode].append(overheads(space.finish(f"{mode}-{turn}")[1]))
    for mode, (title, most) in MODES.items():
        yield compared(f"Pods with {title}, over Flower's deployment", ours[mode], flower, most)
    cold = median(it[0] for mode in MODES for it in waits[mode])
    yield "Seconds of a client's cold start", cold, None, "four pods start at once, read their data and upload"
    for mode, (title, _) in MODES.items():
        yield (
            f"Seconds from a round's last update to the next round, with {title}",
            median(it[1] for it in waits[mode]),
            None,
            "",
        )
    space.kubectl("delete", "namespace", space.name, "--wait=false")
