"""Metrics are those of the whole test set, and of the whole federation."""

import math
from contextlib import nullcontext

import pytest
import torch
import torchmetrics
from sklearn import metrics as reference
from torch import nn
from torchmetrics import classification, regression

from apodotiko import Task
from apodotiko.errors import InputError
from apodotiko_client.evaluation import measuring as evaluation
from apodotiko_client.evaluation.measuring import evaluate, merge
from apodotiko_client.site.policy import Policy
from tests.support.requests import request_of

DICE = torch.Generator().manual_seed(0)
CLASSES = torch.randint(3, (900,), generator=DICE).sort().values
SCORES = torch.randn(900, 3, generator=DICE) + nn.functional.one_hot(CLASSES)
SICK, TWO_SCORES = (CLASSES == 2).long(), SCORES[:, 1:]
RISK = TWO_SCORES.softmax(1)[:, 1]
NUMBERS = CLASSES + torch.rand(900, generator=DICE)
GUESSES = NUMBERS + torch.randn(900, generator=DICE) / 2
AUC, F1 = reference.roc_auc_score(SICK, RISK), reference.f1_score(SICK, RISK > 0.5)
# The first site has seen one class only.
SITES = slice(100), slice(100, 700), slice(700, None)


def task(**methods):
    return type("Made", (Task,), {name: staticmethod(method) for name, method in methods.items()})()


def evaluated(task, output, target, size=32, shares=False):
    batches = ((batch, len(batch[1])) for batch in zip(output.split(size), target.split(size), strict=True))
    return evaluate(task, nn.Identity(), batches, shares)


def saved(result, path):
    with path.open("wb") as file:
        result.arrays["tallies"].write(file)
    return path


def merged(task, paths):
    return merge(task, list(paths), lambda name, _: nullcontext(paths[name]))


def federated(task, output, target, folder):
    """In two steps, as a large fleet merges."""
    results = [evaluated(task, output[rows], target[rows], shares=True) for rows in SITES]
    first, second, third = (saved(it, folder / str(number)) for number, it in enumerate(results))
    both = saved(merged(task, {"a": first, "b": second}), folder / "both")
    return merged(task, {"both": both, "c": third}).result.metrics, results


def screening(output, target):
    return {"f1": reference.f1_score(target, output.argmax(1), zero_division=0), "sick": target.double().mean()}


def test_a_metric_that_is_no_mean_sees_all_of_a_test_set_that_is_sorted_by_class():
    product = evaluated(task(metrics=screening), TWO_SCORES, SICK)
    assert (product.result.samples, product.result.metrics["f1"], product.warnings) == (900, pytest.approx(F1), [])


def test_outputs_beyond_the_memory_keep_means_exact_and_other_metrics_near(monkeypatch):
    monkeypatch.setattr(evaluation, "_HELD_BYTES", 80_000)
    seen = []

    def metrics(output, target):
        seen.append(output.nbytes + target.nbytes)
        return screening(output, target)

    rows = torch.arange(900).repeat_interleave(30)
    objects = {"auc": classification.BinaryAUROC()}
    product = evaluated(task(metrics=metrics, metric_objects=lambda: objects), TWO_SCORES[rows], SICK[rows], 500)
    result = product.result
    assert max(seen) <= 80_000 and not objects["auc"].preds
    assert result.metrics["sick"] == pytest.approx(SICK.double().mean())
    assert (result.metrics["f1"], result.metrics["auc"]) == (pytest.approx(F1, abs=0.02), pytest.approx(AUC, abs=2e-4))
    assert [it.split(",")[0] for it in product.warnings] == ["f1 is estimated on a sample"]


def test_tokens_count_and_padding_does_not():
    target = torch.tensor([[0, 0, 0, 0], [1, -100, -100, -100], [-100] * 4])
    output = torch.tensor([2.0, 0.0])[None, :, None].expand(3, 2, 4)
    result = evaluated(Task(), output, target, size=1).result
    assert result.metrics == pytest.approx(
        {"accuracy": 0.8, "loss": nn.functional.cross_entropy(output, target).item()}
    )
    assert result.counts_per_sample == pytest.approx({"accuracy": 5 / 3, "loss": 5 / 3})


def test_a_task_says_what_its_loss_counts():
    weights = torch.tensor([1.0, 9.0])
    loss = nn.CrossEntropyLoss(weights)
    weighted = task(loss=loss, count=lambda output, target: {"loss": weights[target].sum()})
    result = evaluated(weighted, TWO_SCORES, SICK).result
    assert result.metrics["loss"] == pytest.approx(loss(TWO_SCORES, SICK).item())
    assert list(result.counts_per_sample) == ["loss"]


def test_batches_of_different_shapes_are_weighed_by_their_tokens():
    batches = [((torch.zeros(2, 2, length), torch.full((2, length), length % 2)), 2) for length in (1, 4, 5)]
    ones = task(metrics=lambda output, target: {"ones": target.double().mean()})
    assert evaluate(ones, nn.Identity(), batches).result.metrics["ones"] == pytest.approx(0.6)


def test_binary_metrics_are_the_federations_although_a_site_has_one_class(tmp_path):
    def objects():
        made = classification.BinaryAUROC(), classification.BinaryF1Score(), classification.BinaryAveragePrecision()
        return dict(zip(("auc", "f1", "ap"), made, strict=True))

    screen = task(metric_objects=objects)
    metrics, products = federated(screen, TWO_SCORES, SICK, tmp_path)
    exact = {"auc": AUC, "f1": F1, "ap": reference.average_precision_score(SICK, RISK)}
    assert metrics == pytest.approx(exact, abs=1e-3)
    assert "auc" not in products[0].result.metrics and products[0].result.tallied == ["auc", "f1", "ap"]
    assert len({(tmp_path / name).stat().st_size for name in "012"}) == 1, "a tally grows with the data"
    assert evaluated(screen, TWO_SCORES, SICK).result.metrics["auc"] == pytest.approx(AUC)


def test_a_collection_of_multiclass_metrics_is_merged(tmp_path):
    def objects():
        recall = torchmetrics.ClasswiseWrapper(classification.MulticlassRecall(3, average=None), prefix="recall")
        return torchmetrics.MetricCollection({"auc": classification.MulticlassAUROC(3), "recall": recall})

    metrics, _ = federated(task(metric_objects=objects), SCORES, CLASSES, tmp_path)
    exact = {f"recall{n}": it for n, it in enumerate(reference.recall_score(CLASSES, SCORES.argmax(1), average=None))}
    exact["auc"] = reference.roc_auc_score(CLASSES, SCORES.softmax(1), multi_class="ovr")
    assert metrics == pytest.approx(exact, abs=2e-4)


class Bias(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("sums", torch.zeros(2, dtype=torch.float64))

    def update(self, output, target):
        self.sums += torch.stack([output.sum(), target.sum()])

    def compute(self):
        return self.sums[0] / self.sums[1]


@pytest.mark.filterwarnings("ignore:Metric `Spearman")
def test_regression_metrics_are_merged_and_listed_predictions_stay_at_home(tmp_path):
    def objects():
        made = regression.R2Score(), regression.PearsonCorrCoef(), regression.SpearmanCorrCoef(), Bias()
        return dict(zip(("r2", "pearson", "spearman", "bias"), made, strict=True))

    regress = task(
        loss=lambda output, target: nn.functional.mse_loss(output[:, 0], target),
        metric_objects=objects,
        derived_metrics=lambda means: {"rmse": math.sqrt(means["loss"])},
    )
    metrics, products = federated(regress, GUESSES[:, None], NUMBERS, tmp_path)
    exact = {"r2": reference.r2_score(NUMBERS, GUESSES), "rmse": reference.root_mean_squared_error(NUMBERS, GUESSES)}
    exact |= {"pearson": torch.stack([NUMBERS, GUESSES]).corrcoef()[0, 1].item()}
    exact["bias"] = (GUESSES.sum() / NUMBERS.sum()).item()
    assert metrics == pytest.approx(exact, rel=1e-4)
    assert "spearman" in products[1].result.metrics and b"spearman/" not in (tmp_path / "1").read_bytes()
    assert products[1].warnings[0].startswith("spearman is a mean of the clients' values")


def test_a_damaged_tally_is_left_out_and_named(tmp_path):
    screen = task(metric_objects=lambda: {"f1": classification.BinaryF1Score()})
    good = saved(evaluated(screen, TWO_SCORES, SICK, shares=True), tmp_path / "good")
    (tmp_path / "bad").write_bytes(b"no tensors")
    product = merged(screen, {"tallies/north": tmp_path / "bad", "tallies/south": good})
    result = product.result
    assert result.metrics == pytest.approx({"f1": F1}) and "of north were left out" in product.warnings[0]


@pytest.mark.parametrize("allowed", [False, True])
def test_tallies_leave_a_site_only_by_its_policy_and_no_metric_of_too_few_rows_does(allowed):
    screen = task(
        metrics=lambda output, target: {"rare": 0.5},
        count=lambda output, target: {"rare": 9},
        metric_objects=lambda: {"f1": classification.BinaryF1Score()},
    )
    rules = {"metrics": True, "tallies": allowed}
    policy = Policy.model_validate({"version": 1, "dataDir": "/data", "tasks": [], "release": rules})
    request, exact = request_of("evaluate"), evaluated(screen, TWO_SCORES, SICK, shares=True)
    left = request.action.release(exact, request, policy.rules_for("screen"))
    assert (bool(left.arrays), left.result.has_tallies, not left.warnings) == (allowed,) * 3
    assert (sorted(left.result.metrics), left.result.samples, left.result.counts_per_sample) == (
        ["f1", "loss"],
        1000,
        {},
    )


def test_a_metric_object_in_the_wrong_place_is_pointed_to_the_right_one():
    with pytest.raises(InputError, match=r"f1 is a BinaryF1Score, not a number; give it in metric_objects\(\)"):
        evaluated(task(metrics=lambda output, target: {"f1": classification.BinaryF1Score()}), TWO_SCORES, SICK)
