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
from apodotiko_client.evaluation.named_values import known_no_means, own_loop_result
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
    assert result.metrics["f1.sampled"] == pytest.approx(F1, abs=0.02)
    assert result.metrics["auc"] == pytest.approx(AUC, abs=2e-4)
    assert "f1" not in result.metrics
    assert [it.split(":")[0] for it in product.warnings] == ["f1 is absent"]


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
    assert "spearman" in set(products[1].result.no_means) - set(products[1].result.tallied)


def test_a_damaged_tally_is_left_out_and_named(tmp_path):
    screen = task(metric_objects=lambda: {"f1": classification.BinaryF1Score()})
    good = saved(evaluated(screen, TWO_SCORES, SICK, shares=True), tmp_path / "good")
    (tmp_path / "bad").write_bytes(b"no tensors")
    product = merged(screen, {"tallies/north": tmp_path / "bad", "tallies/south": good})
    assert not product.result.is_whole
    assert "of north cannot be used" in product.warnings[0]


def test_tallies_leave_a_site_and_no_metric_of_too_few_rows_does():
    screen = task(
        metrics=lambda output, target: {"rare": 0.5},
        count=lambda output, target: {"rare": 9},
        metric_objects=lambda: {"f1": classification.BinaryF1Score()},
    )
    policy = Policy.model_validate({"version": 2, "dataDir": "/data", "tasks": []})
    request, exact = request_of("evaluate"), evaluated(screen, TWO_SCORES, SICK, shares=True)
    left = request.action.release(exact, request, policy.rules_for("screen"))
    assert left.result.has_tallies
    assert "means/rare" not in {slot.name for slot in left.arrays["tallies"].header.slots}
    assert left.result.no_means == ["f1"]
    assert (sorted(left.result.metrics), left.result.counts_per_sample) == (["f1", "loss"], {})


def test_a_metric_object_in_the_wrong_place_is_pointed_to_the_right_one():
    with pytest.raises(InputError, match=r"f1 is a BinaryF1Score, not a number; give it in metric_objects\(\)"):
        evaluated(task(metrics=lambda output, target: {"f1": classification.BinaryF1Score()}), TWO_SCORES, SICK)


@pytest.mark.parametrize("rows", [slice(None), slice(560, 640), slice(596, 604)])
def test_a_client_finds_out_which_metrics_are_no_means(rows):
    def metrics(output, target):
        risk = output.softmax(1)[:, 1]
        errors = (risk - target).abs()
        means = {"right": (output.argmax(1) == target).float().mean(), "bias": (risk - target).mean()}
        others = {"a": reference.roc_auc_score(target, risk), "b": errors.square().mean().sqrt(), "c": errors.max()}
        return means | others | {"d": screening(output, target)["f1"], "e": target.sum()}

    result = evaluated(task(metrics=metrics), TWO_SCORES[rows], SICK[rows], shares=True).result
    assert result.no_means == list("abcde")


def test_a_metric_that_is_no_mean_is_absent_where_outputs_cannot_be_joined():
    batches = [((torch.zeros(4, 2, length), torch.eye(4, length).long()), 4) for length in (2, 3)]
    both = task(metrics=lambda output, target: {"ones": target.double().mean(), "spread": target.double().std()})
    assert evaluate(both, nn.Identity(), batches).result.metrics.keys() == {"loss", "ones"}


def test_nothing_is_derived_for_all_from_a_metric_that_is_no_mean(tmp_path):
    made = task(metrics=screening, derived_metrics=lambda it: {"miss": 1 - it["f1"], "well": 1 - it["sick"]})
    assert federated(made, TWO_SCORES, SICK, tmp_path)[0] == pytest.approx({"well": 1 - SICK.double().mean().item()})


def test_the_metrics_of_a_tasks_own_loop_are_known_by_their_names():
    result = own_loop_result(
        5, {"val_auc": 0.5, "F1": 0.5, "accuracy": 1, "mape": 1, "precision@5": 1, "loss": math.inf}
    )
    assert (result.no_means, result.not_finite) == (["val_auc", "F1"], ["loss"])


def test_values_for_each_class_are_merged_one_by_one(tmp_path):
    def objects():
        made = classification.MulticlassAUROC(3, average=None), classification.MulticlassConfusionMatrix(3)
        return dict(zip(("auc", "confusion"), made, strict=True))

    metrics, products = federated(task(metric_objects=objects), SCORES, CLASSES, tmp_path)
    matrix = reference.confusion_matrix(CLASSES, SCORES.argmax(1))
    exact = {f"confusion.{row}.{column}": matrix[row, column] for row in range(3) for column in range(3)}
    exact |= {f"auc.{n}": reference.roc_auc_score(n == CLASSES, SCORES.softmax(1)[:, n]) for n in range(3)}
    assert metrics == pytest.approx(exact, abs=5e-4)
    assert products[0].result.not_finite == ["auc.0", "auc.1", "auc.2"]


@pytest.mark.parametrize("rows", [3, 10])
def test_a_vector_is_by_class_unless_it_is_by_sample(rows):
    def metrics(output, target):
        return {"top": torch.tensor([1, math.nan, 3]), "right": output.argmax(1) == target}

    result = evaluated(task(metrics=metrics), SCORES[:rows], CLASSES[:rows]).result
    right = (SCORES[:rows].argmax(1) == CLASSES[:rows]).double().mean().item()
    assert result.metrics == pytest.approx({"loss": result.metrics["loss"], "top.0": 1, "top.2": 3, "right": right})
    assert result.not_finite == ["top.1"]


def test_too_many_values_are_refused_by_their_name():
    with pytest.raises(InputError, match="wide passes that"):
        evaluated(task(metrics=lambda output, target: {"wide": torch.ones(1000)}), TWO_SCORES, SICK)


def test_a_loss_that_is_not_finite_is_reported_as_such():
    result = evaluated(Task(), torch.tensor([[0, math.nan], [0, 1]]), torch.tensor([0, 1])).result
    assert result.not_finite == ["loss"]


MILD = torch.tensor([[0.1, 0.3, 0.9], [0.4, 0.2, 0.1], [0.2, 0.8, 0.7], [0.45, 0.6, 0.0]])
MARKS = torch.tensor([[1, 0, 1], [1, 0, 0], [0, 1, 1], [1, 1, 0]])


@pytest.mark.parametrize("are_logits", [True, False])
@pytest.mark.parametrize(
    ("made", "output", "target"),
    [
        (classification.BinaryAccuracy, MILD[:, 0], MARKS[:, 0]),
        (classification.BinaryCalibrationError, MILD[:, :1], MARKS[:, :1]),
        (lambda: classification.MultilabelF1Score(3), MILD, MARKS),
        (lambda: 1 - classification.BinaryRecall(), MILD[:, 0], MARKS[:, 0]),
    ],
)
def test_the_loss_tells_logits_between_0_and_1_from_probabilities(made, output, target, are_logits):
    loss = nn.BCEWithLogitsLoss() if are_logits else nn.BCELoss()
    scored = task(loss=lambda output, target: loss(output, target.float()), metric_objects=lambda: {"it": made()})
    exact = made()(output.sigmoid() if are_logits else output, target)
    assert evaluated(scored, output, target).result.metrics["it"] == pytest.approx(exact.item())


@pytest.mark.parametrize("are_logits", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_scores_by_class_go_through_exactly_one_softmax(classes, are_logits):
    def made():
        return classification.MulticlassCalibrationError(3) if classes == 3 else classification.BinaryCalibrationError()

    chances, target = MILD[:, :classes].softmax(1), torch.tensor([1, 0, 1, 0])
    scored = task(metric_objects=lambda: {"it": made()})
    result = evaluated(scored, MILD[:, :classes] if are_logits else chances, target).result
    assert result.metrics["it"] == pytest.approx(made()(chances if classes == 3 else chances[:, 1], target).item())


def test_names_tell_which_of_a_flower_apps_metrics_are_no_means():
    odd = ["valAUC", "f1score", "c_index", "dice", "tp", "num_correct", "mIoU", "rocauc", "max_error"]
    means = ["loss", "eval_acc", "dice_loss", "diceLoss", "mse", "recall@5", "minutes"]
    assert known_no_means(odd + means) == odd


def test_an_output_that_is_nan_is_no_right_answer():
    outputs = torch.tensor([[torch.nan, torch.nan], [1.0, 0.0]])
    assert Task().metrics(outputs, torch.zeros(2).long())["accuracy"] == 0.5
