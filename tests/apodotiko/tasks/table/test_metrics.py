"""The table's metrics and intervals, against scikit-learn and against chance."""

import numpy as np
import pytest
import torch
from sklearn import metrics as reference
from sklearn.calibration import calibration_curve

from apodotiko.actions.evaluate import EvaluateResult
from apodotiko.errors import InputError
from apodotiko.resources.learning import LocalTraining
from apodotiko.task import Client
from apodotiko.tasks.table.exact.concordance import Concordance
from apodotiko.tasks.table.metrics import ExplainedShare, LabelMetrics, ValueMetrics
from apodotiko.tasks.table.task import Table
from apodotiko_client.evaluation.intervals import GROUPS, Measured, compared
from apodotiko_client.training.local_defaults import with_defaults_of


def merged(make, output, target):
    """Over three sites, sorted so that the first has hardly more than one label."""
    sites = [make() for _ in range(3)]
    for site, rows in zip(sites, target.argsort().chunk(3), strict=True):
        site.update(output[rows], target[rows])
    total = make()
    for name, buffer in total.named_buffers():
        buffer += sum(site.get_buffer(name) for site in sites)
    return total.compute()


@pytest.mark.parametrize("labels", [2, 5])
@pytest.mark.parametrize("sureness", [0.05, 1, 4])
def test_the_sites_counts_give_the_pooled_label_metrics(labels, sureness):
    torch.manual_seed(0)
    target = (torch.rand(900) ** 3 * labels).long()
    output = sureness * (torch.randn(900, labels) + torch.nn.functional.one_hot(target))
    answers, chances = output.argmax(1), output.double().softmax(1)
    average = "binary" if labels == 2 else "macro"
    assert merged(lambda: LabelMetrics(labels, 1, 0), output, target) == {
        "balanced_accuracy": pytest.approx(reference.balanced_accuracy_score(target, answers)),
        "recall": pytest.approx(reference.recall_score(target, answers, average=average)),
        "precision": pytest.approx(reference.precision_score(target, answers, average=average)),
        "auc": pytest.approx(
            reference.roc_auc_score(target, chances[:, 1] if labels == 2 else chances, multi_class="ovr"), abs=2e-3
        ),
        "majority_baseline": pytest.approx(float((target == 0).double().mean())),
    }


def test_the_sites_sums_give_the_pooled_errors_in_the_targets_units():
    torch.manual_seed(0)
    target = torch.randn(300) + 0.5
    output = (target + torch.randn(300) / 2)[:, None]
    assert merged(lambda: ValueMetrics(20.0), output, target) == {
        "rmse": pytest.approx(reference.root_mean_squared_error(20 * target, 20 * output)),
        "r2": pytest.approx(reference.r2_score(target, output)),
    }


def agreed(folder, labels, **config):
    (folder / "rows.csv").write_text("\n".join(["x,y", *(f"{n % 7}.5,{it}" for n, it in enumerate(labels))]))
    task = Table({"target": "y"} | config)
    task.agreement = task.agree({"a": task.survey(Client(0, 1, folder))})
    return task


def test_a_rare_label_is_named_from_its_base_rate_up_and_its_probability_stays_true(tmp_path):
    task = agreed(tmp_path, ["fraud"] * 5 + ["ok"] * 95)
    output = torch.tensor([[0.1, 0.0]])
    assert task.reader({}).answers(output)[0, 0] == pytest.approx(0.055, abs=1e-3)
    assert task.agreement["model"]["positive"] == 0 and "95.0% of the rows" in task.agreement["warnings"][0]
    for unbalanced in agreed(tmp_path, "n" * 95 + "y" * 5, balanceLabels=False), agreed(tmp_path, "nny" * 20):
        assert torch.equal(unbalanced.reader({}).answers(output), output.softmax(1))


@pytest.mark.parametrize(("labels", "positive"), [("ab" * 9, "A"), (["no", "yes"] * 9, False), ("01" * 9, 0)])
def test_the_positive_label_can_be_named_as_yaml_reads_it(tmp_path, labels, positive):
    assert agreed(tmp_path, labels, positive=positive).agreement["model"]["positive"] == 0


@pytest.mark.parametrize(
    ("labels", "cause"), [("ab" * 9, "neither of the labels a and b"), ("abd" * 9, "has 3"), (range(40), "no labels")]
)
def test_a_positive_label_that_cannot_be_is_refused(tmp_path, labels, cause):
    with pytest.raises(InputError, match=f"config.positive: .*{cause}"):
        agreed(tmp_path, labels, positive="c")


def test_the_tasks_optimiser_gives_way_to_one_that_the_file_chooses_and_older_models_keep_theirs(tmp_path):
    task = agreed(tmp_path, "ab" * 500)
    own = with_defaults_of(task, LocalTraining(epochs=3, batchSize=16), 200)
    assert (own.optimizer, own.epochs, own.batch_size) == ("sgd", 3, 16)
    alone = with_defaults_of(task, LocalTraining(), 200, is_alone=True)
    assert alone.weight_decay == pytest.approx(700 / 200 * own.weight_decay)
    assert with_defaults_of(task, LocalTraining(learningRate=0.003), 200) == LocalTraining(learningRate=0.003)
    del task.agreement["model"]
    assert with_defaults_of(task, LocalTraining(), 200) == LocalTraining()
    assert list(task.model().state_dict()) == ["0.weight", "0.bias", "2.weight", "2.bias"]


@pytest.mark.parametrize("name", ["accuracy", "mae"])
@pytest.mark.parametrize("rows", [20, 200])
def test_the_intervals_hold_the_truth_about_95_times_in_100(name, rows):
    def measured(values):
        parts = [{name: float(values[np.arange(rows) % GROUPS != it].mean())} for it in range(GROUPS)]
        return Measured(EvaluateResult(samples=rows, metrics={name: float(values.mean())}), parts)

    chance, hits = np.random.default_rng(0), np.zeros(3)
    for _ in range(300):
        luck = chance.random(rows)
        pair = (luck < 0.8, luck < 0.7) if name == "accuracy" else (luck + 0.3, 0.7 * (luck + chance.random(rows)))
        found = compared(*map(measured, pair))[name]
        estimates = (found.federated, found.alone, found.difference)
        hits += [it.low <= truth <= it.high for it, truth in zip(estimates, (0.8, 0.7, 0.1), strict=True)]
    assert all(0.91 <= it / 300 <= 1 for it in hits) and hits[0] < 297


def test_a_metric_that_rests_on_one_sample_has_no_interval():
    one = Measured(EvaluateResult(samples=20, metrics={"recall": 1.0}), [{}, *[{"recall": 1.0}] * 19])
    assert compared(one, one)["recall"].difference.low is None


@pytest.mark.parametrize("labels", [("ill", "well"), ("+", "-"), ("ja", "nein"), ("yes", "no"), ("b", "a")])
def test_recall_is_for_the_finding(tmp_path, labels):
    assert agreed(tmp_path, labels * 9).reader({}).positive == labels[0]


def coverage(draw, make, truth, runs=200):
    intervals = []
    for _ in range(runs):
        (metric := make()).update(*draw(150))
        intervals.append(metric.curves().interval)
    return np.mean([lower <= truth <= upper for lower, upper in intervals])


def labelled(rows):
    scores = torch.randn(rows) - 1
    return torch.stack([torch.zeros(rows), scores], dim=1), torch.bernoulli(scores.sigmoid()).long()


def valued(rows):
    scores = torch.randn(rows, 1)
    return scores, scores[:, 0] + torch.randn(rows)


def timed(rows):
    scores = torch.randn(rows, 1)
    lasts, leaves = -torch.rand(rows).log() / scores[:, 0].exp(), 3 * torch.rand(rows)
    return scores, torch.stack([torch.minimum(lasts, leaves), (lasts < leaves).float()], dim=1)


@pytest.mark.parametrize(
    ("draw", "make", "name"),
    [
        (labelled, lambda: LabelMetrics(2, 1, None), "auc"),
        (valued, ExplainedShare, "r2"),
        (timed, Concordance, "concordance"),
    ],
)
def test_the_headline_figures_interval_holds_the_truth_19_times_in_20(draw, make, name):
    torch.manual_seed(0)
    (whole := make()).update(*draw(50_000))
    assert 0.91 < coverage(draw, make, whole.compute().get(name, 0.5)) < 0.99


def test_the_curves_are_those_of_the_rows():
    torch.manual_seed(0)
    (metric := LabelMetrics(2, 1, None)).update(*(rows := labelled(2000)))
    chances, curves = rows[0].softmax(dim=1)[:, 1], metric.curves()
    assert reference.auc(*zip(*curves.roc, strict=True)) == pytest.approx(
        reference.roc_auc_score(rows[1], chances), abs=2e-3
    )
    found, expected = calibration_curve(rows[1], chances, n_bins=10, strategy="quantile")
    assert np.array(curves.calibration)[:, :2] == pytest.approx(np.column_stack([expected, found]), abs=0.015)
