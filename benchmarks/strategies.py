"""`adaptive` against tuned rivals, and the paper's comparison, through `apodotiko compare`. It resumes."""

import argparse
import asyncio
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median

import torch
from safetensors.torch import save_file

from apodotiko.plugins import new_task
from apodotiko.resources.loader import Plan, load_plan
from apodotiko_tools.cli.options import write_whole
from apodotiko_tools.local.options import RunOptions
from apodotiko_tools.simulator.comparing import Standings, compare, compare_tuned
from apodotiko_tools.simulator.profile import load_profile
from apodotiko_tools.simulator.tuning import ORTHOGONAL, OURS, RIVALS, with_settings
from benchmarks.fairness import worst_tenth
from benchmarks.results import HERE, RESULTS, SMALL, best_rival

PAPERS = ("fedprox", "fedlesscan", "scaffold", "apodotiko")
FOR_UNEVEN_CLIENTS = ("fedcompass", "fadas")
RATE = "localTraining.learningRate"


@dataclass(frozen=True)
class Bench:
    plan: Plan
    options: RunOptions
    seeds: int
    earlier: dict
    """This workload's parts that are measured already."""

    def plain(self, folder, plan, names, seeds=None):
        options = replace(self.options, out=self.options.out / folder)
        return asyncio.run(compare(plan, names, seeds or self.seeds, options, load_profile("paper")))

    def tuned(self, goal, plan=None, names=RIVALS):
        return asyncio.run(
            compare_tuned(plan or self.plan, names, self.seeds, self.options, load_profile("paper"), goal)
        )

    def needs(self, part):
        if part not in self.earlier:
            raise SystemExit(f"run the part {part}:{self.plan.training.metadata.name} first")
        return self.earlier[part]


def rows(compared):
    return {name: asdict(row) for name, row in compared.rows().items()}


def limits(compared):
    """The stop conditions that a tuned comparison gave its runs."""
    return next(iter(compared.runs.values()))[0].checkpoint.state.spec.stop.manifest()


def rivals(compared):
    """Kept apart from `ours`, so that a change to `adaptive` does not cost hours of tuning."""
    return {"settings": compared.settings, "behind": compared.behind, "rows": rows(compared), "stop": limits(compared)}


def ours(bench):
    """Also its worst tenth of clients, and that of the cheapest rival if it may spend only as much."""
    by_cost = bench.needs("cost")
    compared = bench.plain("ours", bench.plan.changed(stop=by_cost["stop"]), [OURS])
    (rival, tuned_for), runs = best_rival(bench.earlier, "cost") or ("fedavg", "cost"), compared.runs[OURS]
    plan = with_settings(bench.plan, rival, bench.earlier[tuned_for]["settings"][rival])
    plan = plan.changed(stop=by_cost["stop"] | {"maxCostUsd": median(run.measures().cost_usd for run in runs)})
    (theirs,) = bench.plain("same-cost", plan, [plan.training.spec.strategy.name]).runs.values()
    tenths = [median(worst_tenth(run, bench.options.data_dir) for run in it) for it in (runs, theirs)]
    return {"rows": rows(compared), "worst_tenth": dict(zip((OURS, rival), tenths, strict=True))}


def ablation(bench):
    """FedBuff with two of `adaptive`'s ideas at once, which tuning never combines: the step, and short fits."""
    by_time = bench.needs("time")
    borrowed = {"serverStep": ORTHOGONAL, "localTraining.epochs": 1, "stop": by_time["stop"]}
    plan = with_settings(bench.plan, "fedbuff", by_time["settings"]["fedbuff"] | borrowed)
    return {"rows": rows(bench.plain("ablation", plan, ["fedbuff"]))}


def behind(bench):
    """The published rivals for uneven clients, to the end on one seed, although they fell behind in tuning.

    They keep their default main setting: of trials that were cut short, the fastest to start may be one that diverges.
    """
    by_time, results = bench.needs("time"), {}
    for name in (name for name in FOR_UNEVEN_CLIENTS if name in by_time["behind"]):
        plan = with_settings(bench.plan, name, {RATE: by_time["settings"][name][RATE], "stop": by_time["stop"]})
        results |= rows(bench.plain("behind", plan, [name], 1))
    return {"rows": results}


def paper(bench):
    """At the paper's settings, on one seed. A run has three times FedAvg's time, and fifteen times its cost."""
    fedavg = bench.plain("paper", bench.plan, ["fedavg"], 1).runs
    measures, stop = fedavg["fedavg"][0].measures(), bench.plan.training.spec.stop.manifest()
    stop |= {"maxSeconds": 3 * measures.seconds, "maxCostUsd": 15 * measures.cost_usd, "maxRounds": 100_000}
    return {"rows": rows(Standings(fedavg | bench.plain("paper", bench.plan.changed(stop=stop), PAPERS, 1).runs))}


def untrained_model(bench):
    """As an `initialModel`, it makes `adaptive` follow its rules for a given model, with no head start."""
    task, path = bench.plan.training.spec.task, bench.options.out / "untrained.safetensors"
    torch.manual_seed(0)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file(new_task(task.name, task.config).model().state_dict(), path)
    return str(path)


def safety(bench):
    """`adaptive` where it is set up badly, against a FedAvg that is tuned around the right rate."""
    plan, rate = bench.plan, bench.plan.training.spec.local_training.learning_rate
    task = plan.training.spec.task.manifest()
    cases = {
        "As it is, with no validation set": (plan, 1),
        "With a validation set": (
            plan.changed(task=task | {"config": task["config"] | {"validationFraction": 0.1}}),
            1,
        ),
        "A tenth of the local rate": (plan, 0.1),
        "Three times the local rate": (plan, 3),
        "3 sites": (Plan(plan.training, dict(list(plan.clients.items())[:3])), 1),
        "Federated evaluation": (plan.changed(evaluation={"mode": "federated"}), 1),
    }
    results, start = {}, untrained_model(bench)
    for number, (case, (variant, factor)) in enumerate(cases.items()):
        fedavg = bench.tuned("time", variant, ["fedavg"])
        untuned = with_settings(variant, OURS, {RATE: rate * factor, "stop": limits(fedavg)})
        results[case] = rows(fedavg) | rows(bench.plain(f"safety-{number}", untuned, [OURS]))
        results[case]["given"] = rows(bench.plain(f"given-{number}", untuned.changed(initialModel=start), [OURS]))[OURS]
    return results


PARTS = {
    "time": lambda bench: rivals(bench.tuned("time")),
    "cost": lambda bench: rivals(bench.tuned("cost")),
    "ours": ours,
    "ablation": ablation,
    "behind": behind,
    "paper": paper,
    "safety": safety,
}
EVERYTHING = [
    "safety:digits",
    *(f"{part}:{name}" for name in SMALL for part in PARTS if part != "safety"),
    "paper:mnist",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--workloads", type=Path, default=HERE / "workloads", help="holds WORKLOAD.yaml")
    parser.add_argument("--runs", type=Path, default=Path("runs/benchmarks"), help="where runs are kept, to resume")
    parser.add_argument("--results", type=Path, default=RESULTS / "strategies.json", help="its parts are not run again")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("parts", nargs="*", default=EVERYTHING, help=f"PART:WORKLOAD; the parts are {', '.join(PARTS)}")
    options = parser.parse_args()
    results = json.loads(options.results.read_text()) if options.results.exists() else {}
    for item in options.parts:
        part, _, workload = item.partition(":")
        if part not in PARTS or not (file := options.workloads / f"{workload}.yaml").is_file():
            parser.error(f"{item} is not PART:WORKLOAD")
        if item not in results:
            earlier = {name: results[key] for name in PARTS if (key := f"{name}:{workload}") in results}
            bench = Bench(
                load_plan(file), RunOptions(options.runs / workload, options.data_dir), options.seeds, earlier
            )
            results[item] = PARTS[part](bench)
            write_whole(options.results, json.dumps(results, indent=1).encode() + b"\n")


if __name__ == "__main__":
    main()
