"""The best accuracy within 40 simulated rounds, with and without secure aggregation."""

import apodotiko
from tests.support.resources import training

TASKS = {
    "digits": {"clients": 20, "clientsPerRound": 10},
    "mnist": {
        "clients": 100,
        "clientsPerRound": 20,
        "config": {"model": "dense"},
        "localTraining": {"epochs": 1, "batchSize": 32, "learningRate": 0.003},
    },
}


def measure(folder, data_dir):
    for task, settings in TASKS.items():
        for strategy in ("apodotiko", "adaptive"):
            accuracies = []
            for secure in (None, {"minClients": 3}):
                fields = {"strategy": {"name": strategy}, "stop": {"maxRounds": 40}, "secureAggregation": secure}
                out, spec = folder / f"{task}-{strategy}-{bool(secure)}", training(task=task, **settings | fields)
                summary = apodotiko.simulate(spec, out, data_dir=data_dir, workers=1, quiet=True)
                accuracies.append(summary["metrics"]["accuracy"])
            detail = "{:.4f} plain, {:.4f} masked".format(*accuracies)
            yield f"Accuracy lost: {task}, {strategy}", accuracies[0] - accuracies[1], 0.01, detail
