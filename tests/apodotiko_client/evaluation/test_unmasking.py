"""Pods and sites that mask their evaluations, and the evaluator that has a group of them unmasked."""

import asyncio
import json
from contextlib import ExitStack
from dataclasses import asdict
from itertools import count

import pytest
import safetensors.numpy
import safetensors.torch
import torch
from torchmetrics import MaxMetric, MeanSquaredError
from torchmetrics.classification import BinaryAUROC, MulticlassAUROC
from torchmetrics.regression import SpearmanCorrCoef

from apodotiko.actions.action import Product, Reply
from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.actions.site_rules import SiteRules
from apodotiko.secure import masked as wire
from apodotiko.secure.helper.own import open_own_helper
from apodotiko.secure.helper.server import open_helper
from apodotiko.task import Task
from apodotiko.transport.function import Invocations
from apodotiko.transport.versions import MESSAGE_VERSION
from apodotiko_client.agent.function import ClientFunction
from apodotiko_client.runner import installed_task
from apodotiko_client.site.audit import ErrorLog
from apodotiko_client.site.folder import SiteFolder
from tests.support.hostile import CONFIG, NearTrainer, coordinator, model_file, site
from tests.support.masks import SECRET, asking, noise_score, write_roster
from tests.support.processes import free_ports
from tests.support.requests import body_of, request_of


class Pods:
    """Clients and their evaluator, as a laptop's worker stands in for them."""

    def __init__(self, folder, model, make_task=installed_task):
        self.folder, self._ids = folder, count(1)
        self._function = ClientFunction(folder / "data", True, make_task).function()
        self.terms = wire.Terms(open_own_helper(folder / "helper")[0], 3, 100, 8.0)
        (folder / "model").write_bytes(model)

    def _ask(self, action, reads=None, **fields):
        id = next(self._ids)
        reads = {name: (self.folder / str(it)).as_uri() for name, it in ({"model": "model"} | (reads or {})).items()}
        writes = {"tallies": (self.folder / str(id)).as_uri()}
        body = body_of(
            action, reads, writes, format_version=MESSAGE_VERSION, run_id="run", task="table", config=CONFIG, **fields
        )
        answer = asyncio.run(Invocations(self._function).put(f"run-{id}", json.dumps(body).encode(), 60, ""))
        reply = Reply.model_validate_json(answer.body)
        assert reply.result, reply.message
        return id, reply.result

    def evaluate(self, index, masked=True):
        client = {"name": f"c{index}", "index": index, "count": 6}
        return self._ask("evaluate", client=client, shares_tallies=True, masking=asdict(self.terms) if masked else None)

    def keep(self, content):
        (self.folder / str(id := next(self._ids))).write_bytes(content)
        return id

    def unmask(self, ids, earlier=None, url=None, attempts=None):
        members = [
            wire.MaskedPart(id, it, 0) for id, it in zip(ids, attempts or [f"run-{it}" for it in ids], strict=True)
        ]
        masking = wire.Masking("run", self.terms, [members], url or (self.folder / "helper").as_uri())
        reads = {f"masked/{id}": id for id in ids} | ({"tallies/earlier": earlier} if earlier else {})
        return self._ask("merge", reads, group=asdict(masking))

    def masked(self, clients):
        return [self.evaluate(it)[0] for it in clients]

    def plain(self, clients):
        """The pooled figures without masks."""
        ids, results = zip(*(self.evaluate(it, masked=False) for it in clients), strict=True)
        samples = sum(it.samples for it in results)
        means = {name: sum(it.metrics[name] * it.samples for it in results) / samples for name in ("loss", "accuracy")}
        return samples, means | self._ask("merge", {f"tallies/{id}": id for id in ids})[1].metrics


class Curves(Task):
    """Only client 0 reports `only_here`, and client 5 has no samples."""

    def model(self):
        return torch.nn.Linear(2, 2)

    def train_data(self, client):
        return self.test_data(client)

    def test_data(self, client):
        dice, rows = torch.Generator().manual_seed(client.index), 20 * (5 - client.index)
        return torch.utils.data.TensorDataset(torch.randn(rows, 2, generator=dice), torch.arange(rows) % 2)

    def metrics(self, output, target):
        own = {"only_here": output.mean()} if len(output) == 100 else {}
        return {**super().metrics(output, target), "worst": output.max()} | own

    def metric_objects(self):
        unsummable = {"ranks": _OfFirstScore(SpearmanCorrCoef()), "largest": _Largest(), "widening": _Widening()}
        return {"auc": BinaryAUROC(), "both": MulticlassAUROC(2), "mse": _OfFirstScore(MeanSquaredError())} | unsummable

    def derived_metrics(self, means):
        return {"twice": 2 * means["loss"]}


class _OfFirstScore(torch.nn.Module):
    def __init__(self, metric):
        super().__init__()
        self.metric = metric

    def update(self, output, target):
        self.metric.update(output[:, 0], target.float())

    def compute(self):
        return self.metric.compute()


class _Largest(MaxMetric):
    def update(self, output, target):
        super().update(output)


class _Widening(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.zeros(1))

    def update(self, output, target):
        self.seen = torch.ones(3)

    def compute(self):
        return self.seen.sum()


@pytest.fixture
def pods(tmp_path):
    torch.manual_seed(0)
    model = safetensors.torch.save(torch.nn.Linear(2, 2).state_dict())
    return Pods(tmp_path, model, lambda request: Curves({}))


def header_of(content):
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return header | {"__metadata__": sorted(header["__metadata__"])}


@pytest.mark.filterwarnings("ignore:Metric `SpearmanCorrcoef`")
class TestPods:
    def test_the_figures_are_those_without_masks_and_what_is_no_sum_is_absent(self, pods):
        _, result = pods.unmask(pods.masked(range(4)))
        samples, plain = pods.plain(range(4))
        assert result.samples == samples == 280
        wanted = {name: plain[name] for name in ("loss", "accuracy", "auc", "both", "mse", "twice")}
        assert result.metrics == pytest.approx(wanted, rel=1e-12)
        unsummable = dict.fromkeys(("ranks", "largest", "widening"), "noSum")
        assert result.absent == unsummable | {"worst": "noMean", "only_here": "noMean"}

    def test_an_answer_shows_nothing_and_a_pod_without_samples_says_so(self, pods):
        (first, said), (second, _), (empty, nothing) = map(pods.evaluate, (0, 4, 5))
        assert (said, nothing) == (EvaluateResult(is_masked=True), EvaluateResult())
        assert not (pods.folder / str(empty)).exists()
        first, second = ((pods.folder / str(id)).read_bytes() for id in (first, second))
        assert header_of(first) == header_of(second)
        assert noise_score(safetensors.numpy.load(first)["wide"].tobytes()) < 7

    def test_groups_add_up_and_a_merge_can_be_repeated_but_not_with_another_group(self, pods):
        ids = pods.masked([0, 1, 2, 2, 3, 4])
        first, result = pods.unmask(ids[:3])
        assert pods.unmask(ids[:3])[1] == result
        overlapping = pods.unmask(ids[1:4])[1]
        assert (overlapping.metrics, list(overlapping.left_out)) == ({}, ids[1:4])
        assert pods.unmask(ids[3:], first)[1].metrics["auc"] == pods.plain([0, 1, 2, 2, 3, 4])[1]["auc"]

    def test_a_client_that_the_helper_does_not_know_costs_only_its_own_figures(self, pods, monkeypatch):
        helper = open_helper(pods.folder / "helper", write_roster(pods.folder / "roster", ["c0", "c1", "c2"]))
        monkeypatch.setenv("APODOTIKO_SIGNING_SECRET", SECRET.decode())
        monkeypatch.setattr("apodotiko.secure.reduction.ask_helper", lambda url, ca, it: asking(lambda: helper)(it))
        ids = pods.masked(range(4))
        _, result = pods.unmask(ids, url="https://helper.test")
        assert (result.samples, list(result.left_out)) == (240, ids[3:])

    def test_a_helper_that_is_away_spends_nothing(self, pods):
        ids = pods.masked(range(3))
        assert "cannot be reached" in pods.unmask(ids, url=f"http://127.0.0.1:{free_ports(1)[0]}")[1].helper_away
        assert pods.unmask(ids)[1].samples == 240


class Sites:
    def __init__(self, folder, stack):
        self._folder, self._stack, self._ids = folder, stack, count()
        self.store, self.pods = stack.enter_context(coordinator()), Pods(folder, model_file())

    def open(self, name, **policy):
        return self._stack.enter_context(site(self._folder / name, self.store, **policy))

    def ask(self, agent, action="evaluate", **fields):
        self.attempt = f"asked-{next(self._ids)}"
        return self.store.ask_approved(agent, action, id=self.attempt, masking=asdict(self.pods.terms), **fields)

    def evaluate(self, agent, **fields):
        """The reply, the attempt, and what was uploaded."""
        return self.ask(agent, shares_tallies=True, **fields), self.attempt, self.store.uploads[-1][1]

    def unmask(self, *answers):
        return self.pods.unmask([self.pods.keep(it[2]) for it in answers], attempts=[it[1] for it in answers])[1]


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.setattr("apodotiko_client.site.agent.TrainerProcess", NearTrainer)
    with ExitStack() as stack:
        yield Sites(tmp_path, stack)


class TestSites:
    def test_only_the_groups_sum_shows_a_tables_figures(self, sites):
        agents = [sites.open(it, leastCount=1) for it in "nse"]  # Or the unmasked AUC would stay at home.
        answers = [sites.evaluate(it) for it in agents]
        assert [it[0].result for it in answers] == [EvaluateResult(is_masked=True)] * 3
        assert noise_score(safetensors.numpy.load(answers[0][2])["wide"].tobytes()) < 7
        result, own = sites.unmask(*answers), sites.store.ask_approved(agents[0], "evaluate").result
        assert {"loss", "accuracy", "auc"} <= own.metrics.keys()
        assert (result.samples, result.metrics) == (3 * own.samples, pytest.approx(own.metrics, rel=1e-12))

    def test_too_few_samples_show_only_in_the_groups_sum_and_the_sites_log(self, sites, tmp_path):
        usual, other, few = (
            sites.evaluate(sites.open(name, leastCount=it)) for name, it in zip("nse", (1, 1, 50), strict=True)
        )
        assert (few[0], header_of(few[2])) == (usual[0], header_of(usual[2]))
        result = sites.unmask(usual, other, few)
        assert (result.metrics, result.samples, len(result.left_out)) == ({}, 0, 3)
        assert "leastCount" in json.dumps(list(ErrorLog(SiteFolder(tmp_path / "e" / "site").errors).entries()))

    def test_a_metric_with_too_few_samples_behind_it_joins_no_sum(self, sites):
        request = request_of("evaluate", shares_tallies=True, masking=sites.pods.terms)
        exact = EvaluateResult(samples=20, metrics={"loss": 1, "rare": 1}, counts_per_sample={"rare": 0.1})
        result = request.action.release(Product(exact), request, SiteRules(10, 1, dict)).result
        assert (result.metrics, result.not_finite) == ({"loss": 1}, ["rare"])

    def test_one_site_cannot_be_unmasked_with_two_that_measured_something_else(self, sites):
        north = sites.evaluate(sites.open("n"))
        others = [sites.evaluate(sites.open(it), seed=1) for it in "se"]
        assert not sites.unmask(north, *others).metrics
        assert sites.unmask(sites.evaluate(sites.open("w"), seed=1), *others).metrics

    @pytest.mark.parametrize(
        ("action", "fields"),
        [("evaluate", {}), ("count", {}), ("compare", {"rounds": 1, "metric": {"name": "loss", "goal": "minimize"}})],
    )
    def test_a_site_declines_figures_without_a_mask(self, sites, action, fields):
        reply = sites.ask(sites.open("n"), action, **fields)
        assert (reply.refusal, sites.store.uploads) == ("declined", [])
        assert "spec.secureAggregation" in reply.message
