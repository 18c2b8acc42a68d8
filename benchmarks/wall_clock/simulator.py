"""A round of FedAvg on `shards`, on all cores, once each side has started. Only ours also evaluates and stores."""

import asyncio
import pickle
import random
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from multiprocessing import get_context

import numpy as np

from apodotiko.local.options import RunOptions
from apodotiko.local.workers import cores
from apodotiko.resources.loader import load_plan
from apodotiko.simulator.profile import load_profile
from apodotiko.simulator.simulation import simulate
from apodotiko.tasks.mnist import Mnist
from benchmarks.results import HERE
from benchmarks.wall_clock import bare_loop
from benchmarks.wall_clock.peers import isolated


class ThroughAutograd(Mnist):
    """A step of the task's own turns off the trainer's short way for dense models."""

    def train_step(self, model, batch):
        return self.loss(*self.predict(model, batch))


def ours(out, data_dir, task=None):
    plan, ends = load_plan(HERE / "workloads" / "shards.yaml").varied("fedavg").changed(stop={"maxRounds": 4}), []
    options = RunOptions(
        out,
        data_dir,
        say=lambda line: "accuracy" in line and ends.append(time.monotonic()),
        pickled_task=task and pickle.dumps(task(plan.training.spec.task.config)),
    )
    asyncio.run(simulate(plan, options, load_profile("paper")))
    return np.median(np.diff(ends))


def bare(data_dir):
    weights, ends = {name: it.numpy() for name, it in bare_loop.task_for(data_dir).model().state_dict().items()}, []
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        for round in range(4):
            chosen = random.Random(round).sample(range(200), 100)
            updates = list(pool.map(bare_loop.train, repeat(data_dir), chosen, repeat(weights)))
            total = sum(samples for _, samples in updates)
            weights = {name: sum(update[name] * (samples / total) for update, samples in updates) for name in weights}
            ends.append(time.monotonic())
    return np.median(np.diff(ends))


def measure(folder, data_dir):
    turns = [
        (
            ours(folder / f"{turn}", data_dir),
            isolated("benchmarks.wall_clock.flower_simulation", folder, data_dir),
            ours(folder / f"{turn}-autograd", data_dir, ThroughAutograd),
            bare(data_dir),
        )
        for turn in range(3)
    ]
    seconds, flower, autograd, plain = np.array(turns).T
    for what, mine, theirs, most in (
        ("Simulator, over Flower's simulation", seconds, flower, 0.5),
        ("Simulator, over a bare loop", seconds, plain, 1.15),
        ("Simulator held to autograd, over Flower's simulation", autograd, flower, None),
        ("Simulator held to autograd, over a bare loop", autograd, plain, 1.15),
    ):
        yield what, float(np.median(mine / theirs)), most, f"{np.median(mine):.1f} s against {np.median(theirs):.1f} s"
