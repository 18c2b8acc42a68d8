"""Secure aggregation on 30 updates of the paper's FEMNIST model. Times are CPU time, the helper's process included."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from importlib import import_module

import numpy as np
import psutil
from flwr.app import ConfigRecord
from flwr.common import ndarrays_to_parameters
from flwr.common.secure_aggregation.secaggplus_constants import Key
from safetensors.numpy import load_file

from apodotiko.secure.masks import masked
from apodotiko.tasks.benchmarks.femnist import Femnist
from apodotiko_aggregator.fold import run_fold
from apodotiko_client.agent.masking import member_of
from benchmarks.wall_clock import paired
from benchmarks.wall_clock.fold import PEAK, UPDATES
from tests.support.masks import Federation, arrays, key_of, serving
from tests.support.processes import free_ports
from tests.support.requests import request_of

flower = import_module("flwr.client.mod.secure_aggregation.secaggplus_mod")


def flower_client(tensors, shares):
    """Its masking stage alone, at the workflow's defaults. It has three more stages, which are not counted."""
    settings = {Key.SAMPLE_NUMBER: UPDATES, Key.SHARE_NUMBER: shares, Key.THRESHOLD: shares // 2 + 1}
    settings |= {Key.CLIPPING_RANGE: 8.0, Key.TARGET_RANGE: 2**22, Key.MOD_RANGE: 2**32, Key.MAX_WEIGHT: 1000.0}
    states, keys = [flower.SecAggPlusState() for _ in range(shares)], {}
    for number, state in enumerate(states):
        state.nid, own = number, flower._setup(state, ConfigRecord(settings))
        keys[str(number)] = [own[Key.PUBLIC_KEY_1], own[Key.PUBLIC_KEY_2]]
    sent = [flower._share_keys(state, ConfigRecord(keys)) for state in states]
    inbox = {
        Key.SOURCE_LIST: list(range(1, shares)),
        Key.CIPHERTEXT_LIST: [it[Key.CIPHERTEXT_LIST][0] for it in sent[1:]],
    }
    parameters = ndarrays_to_parameters(list(tensors.values()))
    return lambda: flower._collect_masked_vectors(states[0], ConfigRecord(inbox), 100, parameters)


def measure(folder, data_dir):
    draw, shapes = np.random.default_rng(0), Femnist().model().state_dict()

    def change():
        return {name: 0.01 * draw.standard_normal(tuple(it.shape), np.float32) for name, it in shapes.items()}

    clients, tensors = [f"c{number}" for number in range(UPDATES)], change()
    federation = Federation(folder, tensors, clients=clients)
    request = request_of("fit", encoding="deltas", masking=federation.terms)

    def ours():
        masked(arrays(tensors), 100, 1.0, member_of(request, "run-0", {}, key_of("c0")))

    for shares in (3, UPDATES):
        ratio, detail = paired(ours, flower_client(tensors, shares), 5, time.process_time)
        yield f"A client's masking, over Flower SecAgg+'s with {shares} shares", ratio, 0.2, detail

    exact = {}
    for number, client in enumerate(clients):
        id = federation.upload(client, update := change(), 100 + number)
        exact[id] = federation.save(arrays(update))
    os.sync()
    float32 = sum(it.nbytes for it in tensors.values())
    yield "Bytes of an update beyond its values in float32", federation.paths[id].stat().st_size - float32, 4096, ""

    (port,) = free_ports(1)

    def secure_plan():
        return federation.plan(list(exact), url=f"http://127.0.0.1:{port}")

    def plain_plan():
        plan = secure_plan()
        parts = [replace(it, url=exact[it.id].as_uri(), weight=100 + at) for at, it in enumerate(plan.parts)]
        return replace(plan, parts=parts, encoding="deltas", masking=None)

    def fold(plan):
        outcome = run_fold(plan, files=True)
        assert not (outcome.error or outcome.rejected or outcome.deferred or outcome.cut), outcome
        return federation.out

    with serving(folder, port) as process:
        helper = psutil.Process(process.pid)

        def clock():
            return time.process_time() + sum(helper.cpu_times()[:2])

        ratio, detail = paired(lambda: fold(secure_plan()), lambda: fold(plain_plan()), 9, clock)
        yield "Fold with its helper, over the plain fold", ratio, 3, detail
        secure, plain = load_file(fold(secure_plan())), load_file(fold(plain_plan()))
        error = max(np.abs(secure[name] - plain[name]).max() for name in plain)
        yield "Largest difference from the plain fold", float(error), None, "of changes with a deviation of 0.01"
        for times in (1, 10):
            plan = secure_plan()  # The helper answers one group as often as it is asked.
            plan = replace(plan, masking=replace(plan.masking, groups=plan.masking.groups * times))
            peak = subprocess.run(
                [sys.executable, "-c", PEAK],
                input=json.dumps(plan.to_json()),
                capture_output=True,
                text=True,
                check=True,
            )
            most, detail = round(4 * float32 / 2**20 + 100), f"the model is {float32 / 2**20:.0f} MiB"
            yield f"Peak MiB of a fold of {UPDATES * times} updates", float(peak.stdout), most, detail
        yield "MiB of the helper afterwards", helper.memory_info().rss / 2**20, None, ""
