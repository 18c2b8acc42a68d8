"""`apodotiko run` and `simulate` against Flower's simulation and a bare loop, from the command to the stored model."""

import subprocess
import sys

from apodotiko_tools.local.workers import cores
from benchmarks.wall_clock.jobs import Job, compared, peers_accuracy, timed
from benchmarks.wall_clock.peers import isolated
from tests.support.command import train
from tests.support.processes import ROOT

JOBS = {"A dense model": Job("dense", 200, 100, 4, 5, 10), "The CNN": Job("cnn", 200, 20, 4, 1, 10)}
TURNS = 2


def one_turn(job, folder, data_dir, turn):
    def ours(verb):
        options = "--data-dir", data_dir, "--workers", cores()
        return train(verb, folder, job.resource(), *options, out=f"{verb}-{turn}")["metrics"]["accuracy"]

    def flower():
        isolated("benchmarks.wall_clock.flower_simulation", folder)
        return peers_accuracy(folder)

    def bare():
        subprocess.run([sys.executable, "-m", "benchmarks.wall_clock.bare_loop"], cwd=ROOT, check=True)
        return peers_accuracy(folder)

    return timed(lambda: ours("run")), timed(flower), timed(lambda: ours("simulate")), timed(bare)


def measure(folder, data_dir):
    for title, job in JOBS.items():
        job.prepare_for_peers(own := folder / job.model, data_dir)
        run, flower, simulate, bare = zip(*(one_turn(job, own, data_dir, turn) for turn in range(TURNS)), strict=True)
        for verb, ours in (("run", run), ("simulate", simulate)):
            yield compared(f"{title}: `{verb}`, over Flower's simulation", ours, flower, 0.5)
            yield compared(f"{title}: `{verb}`, over the bare loop", ours, bare, 1.1)
