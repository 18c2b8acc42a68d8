"""A table from a file that tunes nothing, and each site's comparison with training alone."""

import json

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset
from typer.testing import CliRunner

import apodotiko
from apodotiko.task import Task
from apodotiko_tools.cli import app
from tests.support.bench import Bench
from tests.support.hostile import CONFIG, NOISE, STUDY, coordinator, site

pytestmark = pytest.mark.usefixtures("warm_starts")

ALONE = {"rounds": 3, "metric": {"name": "loss", "goal": "minimize"}}


def write_rare_illness(path, rows, seed, positives=True):
    chance = np.random.default_rng(seed)
    is_ill = (np.arange(rows) % 16 == 0) & positives
    values = chance.normal(size=(rows, 6)) + 1.1 * is_ill[:, None]
    lines = [
        ",".join([*map(str, row.round(3)), "yes" if ill else "no"]) for row, ill in zip(values, is_ill, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["a,b,c,d,e,f,ill", *lines]))
    return is_ill


def test_rare_positives_are_found_and_the_report_shows_each_site_beside_itself_alone(tmp_path):
    for index, rows in enumerate((1200, 300, 100)):
        write_rare_illness(tmp_path / "data" / f"training-site-{index}" / "rows.csv", rows, index, positives=index < 2)
    spec = {"task": {"name": "table", "config": {"target": "ill"}}, "clientPools": [{"name": "site", "count": 3}]}
    out = tmp_path / "out"
    summary = apodotiko.run(spec | {"stop": {"maxRounds": 6}}, out, data_dir=tmp_path / "data", workers=1, quiet=True)
    found = summary["metrics"]
    assert found["majority_baseline"] > 0.9 and min(found["auc"], found["balanced_accuracy"], found["recall"]) > 0.75
    task, model = apodotiko.load(out / "model.safetensors")
    is_ill = write_rare_illness(tmp_path / "new.csv", 800, seed=9)
    assert (np.array(task.predict_file(model, tmp_path / "new.csv")) == "yes")[is_ill].mean() > 0.75

    def report(*options):
        return CliRunner().invoke(app, ["report", str(out), "--out", str(tmp_path / "report.html"), *options]).stdout

    sites = json.loads(report("-o", "json"))["sites"][str(out)]
    assert [(it["trainSamples"], it["testSamples"]) for it in sites] == [(840, 235), (202, 70), (66, 23)]
    pooled = sum(it["testSamples"] * it["metrics"]["accuracy"]["federated"]["value"] for it in sites) / 328
    assert pooled == pytest.approx(found["accuracy"])
    auc = sites[0]["metrics"]["auc"]
    assert auc["alone"]["low"] < auc["alone"]["value"] <= auc["alone"]["high"] and auc["alone"]["value"] > 0.8
    # The third site has seen nobody ill, so alone it learns to say no, and it has no AUC.
    assert (sites[2]["metrics"]["accuracy"]["alone"]["value"], sites[2]["verdict"]) == (1, "cannot tell")
    page = (tmp_path / "report.html").read_text()
    assert "Was it worth it?" in page and f"<td>840</td><td>235</td><td>{auc['federated']['value']:.3f} (" in page


class Signs(Task):
    """Keeps a state, and trains a last layer of its own."""

    def model(self):
        return nn.Sequential(nn.Linear(1, 4), nn.Linear(4, 2))

    def local_layers(self, model):
        return [model[1]]

    def initial_client_state(self):
        return {"steps": 0}

    def train_step(self, model, batch):
        self.client_state["steps"] += 1
        return super().train_step(model, batch)

    def metrics(self, output, target):
        return {**super().metrics(output, target), "steps": self.client_state["steps"]}

    def train_data(self, client):
        values = torch.linspace(-1, 1, 40)
        return TensorDataset(values[:, None], (values > 0).long())

    test_data = train_data


def test_any_task_trains_alone_from_the_start_and_leaves_no_trace_in_a_warm_function(tmp_path):
    bench = Bench(tmp_path, Signs())
    bench.fit()
    before = bench.evaluate(0).metrics
    reply = bench.ask("compare", 0, bench.inputs(0) | {"first": bench.uri("model")}, **ALONE)
    assert {name: it.federated.value for name, it in reply.compared.items()} == pytest.approx(before)
    assert (reply.compared["steps"].federated.value, reply.compared["steps"].alone.value) == (10, 30)
    assert reply.compared["loss"].difference.low > 0 and bench.evaluate(0).metrics == before


def test_more_visits_of_the_same_persons_narrow_no_interval(tmp_path):
    class Visits(Signs):
        def test_data(self, client):
            persons = torch.arange(14).repeat(self.config["visits"])
            data = TensorDataset(torch.linspace(-1, 1, 14)[persons, None], persons % 2)
            data.persons = persons
            return data

    def bounds(visits):
        bench = Bench(tmp_path / str(visits), Visits({"visits": visits}))
        reply = bench.ask("compare", 0, bench.inputs(0) | {"first": bench.uri("model")}, **ALONE)
        both = (reply.compared[name] for name in ("accuracy", "loss"))
        return [bound for it in both for each in (it.federated, it.difference) for bound in (each.low, each.high)]

    assert None not in (once := bounds(1)) and bounds(8) == pytest.approx(once, abs=1e-5)


def compare(store, agent, **fields):
    usual = ALONE | {"privacy": None, "reads": {"first": f"{store.url}/models/model"}}
    return store.ask_approved(agent, "compare", **usual | fields)


@pytest.mark.parametrize(
    ("fields", "rule"), [({"privacy": NOISE}, "privacy"), ({"study": STUDY | {"may_compare": False}}, "approval")]
)
def test_a_site_compares_only_for_an_exact_study_that_says_so(tmp_path, fields, rule):
    with coordinator() as store, site(tmp_path, store) as agent:
        reply = compare(store, agent, **fields)
    assert (reply.refusal, reply.result, store.seen) == ("declined", None, []) and f"policy.{rule}:" in reply.message


def test_a_sites_comparison_keeps_to_its_least_count_and_its_epochs(tmp_path):
    with coordinator() as store, site(tmp_path, store, mostEpochs=2) as agent:
        reply = compare(store, agent).result
        few = [
            compare(store, agent, config=CONFIG | {"testFraction": it, "validationFraction": 0}) for it in (0.1, 0.9)
        ]
    assert (reply.samples, reply.trained_samples, reply.alone_rounds) == (11, 46, 2)
    assert "accuracy" in reply.compared and not store.uploads
    assert all(it.message.startswith("policy.leastCount") and not it.result for it in few)
