"""`adaptive` on the workloads, and on fleets and data that it was not tuned on. It resumes where it was stopped."""

from unittest.mock import patch

from apodotiko.engine.state import Work
from apodotiko.resources.loader import Plan, load_plan
from apodotiko.simulator.profile import load_profile
from apodotiko.strategies import adaptive
from benchmarks.fairness import worst_tenth
from benchmarks.paper import SMALL, strategy
from benchmarks.results import HERE, SEEDS, run_parts

# Each takes one idea out: where, and what to put in its place.
ABLATIONS = {
    "sized work": (adaptive.Adaptive, {"work": lambda *_: Work()}),
    "early folds": (adaptive.Adaptive, {"closes": lambda *_: False}),
    "gradual joining": (adaptive, {"NEWCOMER_SHARE": 1}),
    "fewer turns for late hardware": (adaptive, {"LATE_TURNS": 1}),
    "momentum": (adaptive, {"STEP": adaptive.STEP.model_copy(update={"momentum": 0.0})}),
    "orthogonal changes": (adaptive, {"STEP": adaptive.STEP.model_copy(update={"name": "momentum"})}),
    "a growing rate": (adaptive, {"GROWTH": 0}),
    "falling back": (adaptive, {"FALL_BACK": 1}),
}


def headline(bench, workload):
    for seed in SEEDS[:1] if workload == "mnist" else SEEDS:
        bench.row(workload, "adaptive", seed, **strategy("adaptive"))


def ablations(bench, workload):
    for idea, (owner, changes) in ABLATIONS.items():
        with patch.multiple(owner, **changes):
            bench.row(workload, f"without {idea}", baseline="adaptive", **strategy("adaptive"))


def fairness(bench, workload):
    """Apodotiko gets what `adaptive` spent to reach the target."""
    for seed in SEEDS:
        if not bench.find("fairness", workload, seed):
            plan, ours = bench.plan(workload), bench.run(workload, "adaptive", seed, **strategy("adaptive"))
            budget = round(ours.measures().cost_usd, 4)
            stop = plan.training.spec.stop.manifest() | {"maxCostUsd": budget}
            theirs = bench.simulate(plan.changed(seed=seed, stop=stop, **strategy("apodotiko")), "same-cost", "paper")
            scores = {"adaptive": worst_tenth(ours, bench.data_dir), "apodotiko": worst_tenth(theirs, bench.data_dir)}
            bench.append("fairness", {"label": workload, "seed": seed, "cost_usd": budget} | scores)


def stress(bench, workload):
    """The data is `digits`, split by Dirichlet, which played no part in the tuning."""
    base = load_plan(HERE.parent / "examples" / "digits.yaml")
    spec = {"clientsPerRound": 25, "concurrencyRatio": 0.3, "stop": {"targetAccuracy": 0.95, "maxRounds": 300}}
    failing = load_profile("paper").model_copy(update={"failure_rate": 0.3})
    cases = {
        "50 clients": (50, "paper"),
        "equal clients": (50, "equal"),
        "30% failing": (50, failing),
        "10 clients": (10, "paper"),
    }
    for case, (count, profile) in cases.items():
        for name in ("apodotiko", "adaptive"):
            clients = {f"c{number}": next(iter(base.clients.values())) for number in range(count)}
            plan, label = Plan(base.training, clients).changed(**spec, **strategy(name)), f"{case}: {name}"
            if not bench.find(workload, label, 1):
                bench.keep(workload, label, bench.simulate(plan, label, profile), 0.95)


PARTS = {"headline": headline, "ablations": ablations, "fairness": fairness, "stress": stress}
EVERYTHING = [f"{part}:{name}" for part in ("headline", "fairness") for name in SMALL]
EVERYTHING += ["stress:digits", "ablations:plays", "ablations:writers", "headline:mnist"]

if __name__ == "__main__":
    run_parts(__doc__, PARTS, EVERYTHING)
