"""The paper's comparison and ablations, in the simulator. It resumes where it was stopped."""

import math
from statistics import median

from benchmarks.results import SEEDS, run_parts

PROXIMAL_MUS = (0.001, 0.01, 0.1)
FEDBUFF_RATES = (0.3, 1.0, 3.0)
RULE_ROUNDS = 30


def strategy(name, **options):
    return {"strategy": {"name": name, **options}}


def fedbuff(rate):
    return strategy("fedbuff") | {"serverStep": {"learningRate": rate}}


def target_by_rule(bench, workload):
    """FedAvg's best accuracy within 30 rounds: the median of three seeds, rounded down to 0.01."""
    plan = bench.plan(workload).changed(stop={"maxRounds": RULE_ROUNDS}, **strategy("fedavg"))
    runs = [bench.simulate(plan.changed(seed=seed), "rule", "paper") for seed in SEEDS]
    bests = [run.measures().best for run in runs]
    target = math.floor(round(100 * median(bests), 6)) / 100
    print(f"{workload}: best accuracies {bests}; the target is {target}", flush=True)
    for seed, run in zip(SEEDS, runs, strict=True):
        # Up to the target, these are the very runs that the table needs.
        if run.measures(target).reached and not bench.find(workload, "fedavg", seed):
            bench.keep(workload, "fedavg", run, target)


def best_setting(bench, name, values, fields):
    rows = {value: bench.row("plays", f"{name}-{value:g}", **fields(value)) for value in values}
    return min(
        values, key=lambda value: rows[value]["seconds"] if rows[value]["reached"] else 1e9 - rows[value]["best"]
    )


def headline(bench, workload):
    for name in ("fedavg", "apodotiko"):
        for seed in SEEDS[:1] if workload == "mnist" else SEEDS:
            bench.row(workload, name, seed, **strategy(name))


def baselines(bench, workload):
    mu = best_setting(bench, "fedprox", PROXIMAL_MUS, lambda mu: strategy("fedprox", proximalMu=mu))
    rate = best_setting(bench, "fedbuff", FEDBUFF_RATES, fedbuff)
    bench.row(workload, f"fedprox-{mu:g}", **strategy("fedprox", proximalMu=mu))
    bench.row(workload, "fedlesscan", **strategy("fedlesscan"))
    bench.row(workload, "scaffold", **strategy("scaffold"))
    bench.row(workload, f"fedbuff-{rate:g}", **fedbuff(rate))


def ablations(bench, workload):
    for ratio in (0.6, 0.7, 0.8):
        bench.row(workload, f"ratio-{ratio}", concurrencyRatio=ratio)
    for clients in (50, 200):
        bench.row(workload, f"clients-{clients}", clientsPerRound=clients)
    bench.row(workload, "round-ratio-weight", **strategy("apodotiko", stalenessWeight="roundRatio"))
    bench.row(workload, "random-selection", **strategy("apodotiko", selection="random"))
    for name in ("fedavg", "apodotiko"):
        bench.row(workload, f"equal-{name}", profile="equal", baseline="equal-fedavg", **strategy(name))


PARTS = {"rule": target_by_rule, "headline": headline, "baselines": baselines, "ablations": ablations}
SMALL = ("plays", "writers", "speech", "shards")
EVERYTHING = [f"{part}:{name}" for part in ("headline", "baselines") for name in SMALL]
EVERYTHING += ["ablations:plays", "headline:mnist"]

if __name__ == "__main__":
    run_parts(__doc__, PARTS, EVERYTHING)
