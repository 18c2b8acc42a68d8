"""Runs one simulation of a workload, and keeps its measures in a small data file."""

import argparse
import asyncio
import json
import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median

from apodotiko.local.options import RunOptions
from apodotiko.report.run import load_run
from apodotiko.resources.loader import load_plan
from apodotiko.simulator.profile import load_profile
from apodotiko.simulator.simulation import simulate
from benchmarks.kernels import fast_task

HERE = Path(__file__).parent
SEEDS = (1, 2, 3)
CURVE_POINTS = 60


def run_parts(description, parts, everything):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--runs", type=Path, default=Path("runs/benchmarks"), help="where runs are kept, to resume")
    parser.add_argument("--results", type=Path, default=HERE / "results", help="rows found here are not run again")
    parser.add_argument("parts", nargs="*", default=everything, help=f"PART:WORKLOAD; the parts are {', '.join(parts)}")
    options = parser.parse_args()
    for item in options.parts:
        part, _, workload = item.partition(":")
        parts[part](Bench(options.data_dir, options.runs, options.results), workload)


def read_rows(results, workload):
    path = results / f"{workload}.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@dataclass(frozen=True)
class Bench:
    data_dir: Path
    runs: Path
    results: Path

    def plan(self, workload):
        return load_plan(HERE / "workloads" / f"{workload}.yaml")

    def simulate(self, plan, label, profile):
        spec = plan.training.spec
        out = self.runs / plan.training.metadata.name / f"{label}-{spec.seed}"
        profile = load_profile(profile) if isinstance(profile, str) else profile
        task = pickle.dumps(fast) if (fast := fast_task(spec)) else None
        options = RunOptions(out, self.data_dir, say=lambda line: print(out, line, flush=True), pickled_task=task)
        asyncio.run(simulate(plan, options, profile))
        return load_run(out)

    def find(self, workload, label, seed):
        rows = read_rows(self.results, workload)
        return next((row for row in rows if (row["label"], row["seed"]) == (label, seed)), None)

    def keep(self, workload, label, run, target):
        measures, state = run.measures(target), run.checkpoint.state
        curve = [it for it in run.curve() if it.round <= measures.rounds]
        thinned = curve[::-1][:: -(-len(curve) // CURVE_POINTS) or 1][::-1]
        row = {"label": label, "seed": state.spec.seed, "target": target}
        row |= {name: round(it, 4) if isinstance(it, float) else it for name, it in asdict(measures).items()}
        row["ended"] = "TargetReached" if measures.reached else state.reason
        row["curve"] = [[round(it.seconds), round(it.cost_usd, 3), round(it.metrics["accuracy"], 4)] for it in thinned]
        return self.append(workload, row)

    def append(self, name, row):
        self.results.mkdir(parents=True, exist_ok=True)
        with (self.results / f"{name}.jsonl").open("a") as file:
            file.write(json.dumps(row, separators=(",", ":")) + "\n")
        return row

    def run(self, workload, label, seed=1, profile="paper", baseline="fedavg", **fields):
        """Past three times the baseline's time, or fifteen times its cost, a run has not reached the target."""
        plan = self.plan(workload)
        stop = plan.training.spec.stop.manifest()
        if label != baseline:
            reference = [row for row in read_rows(self.results, workload) if row["label"] == baseline]
            stop["maxSeconds"] = 3 * median(row["seconds"] for row in reference)
            stop["maxCostUsd"] = 15 * median(row["cost_usd"] for row in reference)
        return self.simulate(plan.changed(seed=seed, stop=stop, **fields), label, profile)

    def row(self, workload, label, seed=1, **settings):
        if row := self.find(workload, label, seed):
            return row
        run = self.run(workload, label, seed, **settings)
        return self.keep(workload, label, run, run.checkpoint.state.spec.stop.target_accuracy)
