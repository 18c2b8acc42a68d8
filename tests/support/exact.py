"""Made-up patients, and an exact model's steps in one process, without the engine and the store."""

import io
import json
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from apodotiko.algorithms.exact import files
from apodotiko.algorithms.exact.procedure import Sums
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.task import Client
from apodotiko.tasks.table.task import Table
from apodotiko.transport.tensors import AGREEMENT_KEY
from tests.support.resources import training


def patients(rows=600, seed=0):
    """`days` has ties, and `chol` has gaps."""
    draw = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": draw.normal(60, 10, rows).round(1),
            "chol": draw.normal(240, 40, rows).round(),
            "smokes": draw.integers(0, 2, rows),
            "pain": draw.choice(["mild", "none at all", "severe"], rows),
        }
    )
    risk = 0.04 * (frame.age - 60) + 0.7 * frame.smokes + 0.6 * (frame.pain == "severe") - 0.5
    frame["ill"] = (draw.random(rows) < 1 / (1 + np.exp(-risk))).astype(int)
    frame["pressure"] = (130 + 10 * risk + draw.normal(0, 8, rows)).round(2)
    frame["visits"] = draw.poisson(np.exp(1 + risk / 2))
    lasts, leaves = draw.exponential(60 * np.exp(-risk)), draw.uniform(5, 150, rows)
    frame["days"], frame["died"] = np.ceil(np.minimum(lasts, leaves)), (lasts < leaves).astype(int)
    frame.loc[draw.random(rows) < 0.04, "chol"] = np.nan
    return frame


PREDICTORS = ["age", "chol", "smokes", "pain"]


def dealt(frame, count=3):
    """Unevenly, and by age."""
    ends = (len(frame) * np.linspace(0, 1, count + 1) ** 1.5).astype(int)
    order = frame.sort_values(frame.columns[0], kind="stable")
    return [order[start:end] for start, end in pairwise(ends)]


def write_sites(data, sites, name="t-c"):
    for number, rows in enumerate(sites):
        (data / f"{name}-{number}").mkdir(parents=True, exist_ok=True)
        rows.to_csv(data / f"{name}-{number}" / "rows.csv", index=False)
    return data


def exact_training(config, clients=3, **spec):
    resource = training(clients=clients, task="table", config=config)
    resource["spec"] = {key: it for key, it in resource["spec"].items() if key not in ("localTraining", "stop")} | spec
    return resource


def totals_of(asks, each, is_noisy=False):
    """Of each client's sums, by way of the form in which they travel."""
    sent = [files.contribution(asks, it, is_noisy) for it in each]
    slots = sent[0].header.slots
    return {it.name: sum(one.values(it).astype(float) for one in sent).reshape(it.shape) for it in slots}


def first_step_file(config, agreement, is_private=False, changed=lambda tensors: None):
    """The round's model with which such a training begins."""
    task = Table(config)
    task.agreement, task.is_private = agreement, is_private
    standing = ALGORITHMS[task.registered_algorithm].first(task.settings(), "", [])
    changed(standing.step.tensors)
    standing.arrays({AGREEMENT_KEY: json.dumps(agreement)}).write(file := io.BytesIO())
    return file.getvalue()


@dataclass
class Fit:
    task: Table
    steps: int
    failure: str = ""
    tensors: dict | None = None
    documents: dict | None = None

    @property
    def findings(self):
        assert not self.failure, self.failure
        return json.loads(self.documents["findings.json"])

    @property
    def table(self):
        return pd.DataFrame(self.findings["coefficients"]).set_index("term")

    @property
    def model(self):
        model = self.task.model()
        model.load_state_dict({name: torch.tensor(it) for name, it in self.tensors.items()})
        return model.eval()


def agreed(data, sites, config):
    write_sites(data, sites)
    task = Table(config)
    task.data_dir = data
    clients = [Client(at, len(sites), data / f"t-c-{at}", f"t-c-{at}") for at in range(len(sites))]
    task.agreement = task.agree({it.name: task.survey(it) for it in clients})
    return task, clients


def fit(data, sites, config, least=1, restarts_every=0):
    """With `restarts_every`, the clients lose all that they have kept after so many steps."""
    task, clients = agreed(data, sites, config)
    algorithm, rows = ALGORITHMS[task.registered_algorithm], [task.rows(it) for it in clients]
    standing, steps, summers = algorithm.first(task.settings(), "", []), 0, []
    while "findings" not in standing.course:
        if not summers or (restarts_every and steps % restarts_every == 0):
            summers = [algorithm.procedure.summer(task.settings(), it, least) for it in rows]
        asks, steps = standing.step.asks, steps + 1
        totals = files.summed(asks, totals_of(asks, [it.sums(standing.step) for it in summers]), False)
        standing, tensors, progress = algorithm.step(standing, Sums(totals))
        if progress.failure:
            return Fit(task, steps, progress.failure)
        assert steps <= task.steps().most
    return Fit(task, steps, "", tensors, task.documents(standing.course["findings"]))
