"""`adaptive` on the workloads, and on fleets and data that it was not tuned on. It resumes where it was stopped."""

from apodotiko.resources.loader import Plan, load_plan
from apodotiko.simulator.profile import load_profile
from benchmarks.paper import SMALL, strategy
from benchmarks.results import HERE, SEEDS, Bench, arguments


def headline(bench, workload):
    for seed in SEEDS[:1] if workload == "mnist" else SEEDS:
        bench.row(workload, "adaptive", seed, **strategy("adaptive"))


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


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["stress:digits", *(f"headline:{name}" for name in (*SMALL, "mnist"))]
    )
    options = parser.parse_args()
    for item in options.parts:
        part, _, workload = item.partition(":")
        {"headline": headline, "stress": stress}[part](Bench(options.data_dir, options.runs, options.results), workload)
