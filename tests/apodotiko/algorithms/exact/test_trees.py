"""Boosted trees over sites are XGBoost's on the pooled rows, however the rows are dealt."""

import numpy as np
import pandas as pd
import pytest
import torch
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.algorithms.exact import cells
from apodotiko.algorithms.exact.trees import bins
from apodotiko.task import Client
from apodotiko.tasks.table.network import logits
from tests.support.exact import PREDICTORS, dealt, fit, patients

FRAME = patients(1500).assign(
    age=lambda it: it.age.round(), grade=lambda it: pd.cut(it.pressure, 4, labels=list("abcd"))
)
ALL_ROWS = {
    "model": "trees",
    "predictors": PREDICTORS,
    "testFraction": 0.0,
    "validationFraction": 0.0,
    "trees": 8,
    "depth": 4,
}
TARGETS = {"ill": ("binary:logistic", 1), "pressure": ("reg:squarederror", 3), "grade": ("multi:softprob", 1.5)}


def answers(ours, folder, rows):
    rows.to_csv(folder / "new.csv", index=False)
    reader = ours.task.reader({})
    return reader.predict(ours.model, reader.inputs(folder / "new.csv", print).batches, folder)[1].numpy()


@pytest.mark.parametrize("target", TARGETS)
def test_the_trees_answer_as_xgboosts_do(tmp_path, target):
    ours, (objective, weight) = fit(tmp_path, dealt(FRAME), ALL_ROWS | {"target": target}), TARGETS[target]
    labels = FRAME.grade.cat.codes if target == "grade" else FRAME[target]
    rows = xgboost.DMatrix(FRAME[PREDICTORS].astype({"pain": "category"}), labels, enable_categorical=True)
    options = {"objective": objective, "eta": 0.1, "max_depth": 4, "min_child_weight": weight, "nthread": 1}
    theirs = xgboost.train(options | ({"num_class": 4} if target == "grade" else {}), rows, 8).predict(rows)
    found = answers(ours, tmp_path, FRAME)
    np.testing.assert_allclose(found[:, 1] if target == "ill" else found, theirs, rtol=1e-4)


@pytest.mark.parametrize("target", TARGETS)
def test_the_same_trees_grow_however_the_rows_are_dealt_and_whatever_clients_forget(tmp_path, target):
    frame, config = (
        FRAME.assign(age=FRAME.age + np.arange(1500) / 1e4),
        {"model": "trees", "target": target, "trees": 5},
    )
    config |= {"predictors": PREDICTORS}
    one = fit(tmp_path / "one", [frame], config)
    many = fit(tmp_path / "many", dealt(frame.sample(frac=1, random_state=0), 5), config, restarts_every=7)
    for name in ("columns", "missing_right", "categories_right", "grown"):
        assert (one.tensors[name] == many.tensors[name]).all()
    for name in ("thresholds", "leaves", "base"):  # These are scaled by the surveys' means.
        np.testing.assert_allclose(one.tensors[name], many.tensors[name], rtol=1e-6, atol=1e-7)
    assert one.findings == many.findings


def test_they_stop_early_and_keep_the_best_on_the_validation_rows(tmp_path):
    config = {"model": "trees", "target": "ill", "predictors": PREDICTORS, "learningRate": 0.3, "patience": 3}
    ours = fit(tmp_path, dealt(FRAME), config)
    kept = ours.findings["trees"]
    assert ours.steps <= bins.STEPS + 6 * (kept + 3) + 1
    more = fit(tmp_path, dealt(FRAME), config | {"patience": 100, "trees": kept + 3})
    assert more.findings["trees"] == kept
    assert (ours.tensors["leaves"][:kept] == more.tensors["leaves"][:kept]).all()
    assert not ours.tensors["leaves"][kept:].any()


def test_a_gap_and_a_set_of_categories_can_be_the_whole_signal(tmp_path):
    draw = np.random.default_rng(0)
    frame = pd.DataFrame({"level": draw.normal(size=900).round(2), "ward": draw.choice(list("abcdefghijkl"), 900)})
    frame["level"] = frame.level.mask(draw.random(900) < 0.3)
    frame["ill"] = 1 * (frame.level.isna() & frame.ward.isin(list("bfgk")))
    ours = fit(tmp_path, dealt(frame), ALL_ROWS | {"target": "ill", "predictors": [], "depth": 2, "learningRate": 1.0})
    assert ((answers(ours, tmp_path, frame)[:, 1] > 0.5) == frame.ill).all()


def test_importance_is_each_columns_share_of_the_gain(tmp_path):
    importance = fit(tmp_path, dealt(FRAME), ALL_ROWS | {"target": "pressure"}).findings["importance"]
    rows = xgboost.DMatrix(FRAME[PREDICTORS].astype({"pain": "category"}), FRAME.pressure, enable_categorical=True)
    options = {"eta": 0.1, "max_depth": 4, "min_child_weight": 3, "nthread": 1}
    gains = xgboost.train(options, rows, 8).get_score(importance_type="total_gain")
    expected = {name: it / sum(gains.values()) for name, it in gains.items()}
    assert {it["column"]: it["share"] for it in importance} == pytest.approx(expected, rel=1e-3)


def test_a_rare_label_is_named_where_it_is_likelier_than_usual_and_its_chance_stays_true(tmp_path):
    frame = FRAME.assign(ill=FRAME.ill * (FRAME.index % 6 == 0))
    ours = fit(tmp_path, dealt(frame), ALL_ROWS | {"target": "ill"})
    assert answers(ours, tmp_path, frame)[:, 1].mean() == pytest.approx(frame.ill.mean(), rel=0.05)
    scores = ours.model(ours.task.train_data(Client(0, 3, tmp_path / "t-c-0", "t-c-0")).tensors[0]).detach()
    chances = logits(scores, ours.task.agreement).softmax(dim=1)[:, 1]
    assert torch.equal(scores.argmax(dim=1) == 1, chances > frame.ill.mean())


def test_too_few_rows_for_any_split_stop_the_training(tmp_path):
    config = ALL_ROWS | {"target": "ill", "predictors": ["age"]}
    assert "no column splits the 6 rows" in fit(tmp_path, [FRAME[:6].assign(ill=[0, 1] * 3)], config).failure


def edges_of(values, most):
    found, keys = cells.Cells.first(1), [cells.sorted_keys(np.array(values, float))]
    while found.is_open.any():
        found = bins.still_open(found.split(cells.counts_in(keys, found.asked).astype(float)), 1, most)
    return bins.edges_of(found, 1, most)[0]


@settings(max_examples=60)
@given(st.lists(st.one_of(st.integers(-(10**6), 10**6), st.floats(-6e4, 6e4, width=16)), min_size=1, max_size=40))
def test_few_values_each_have_a_bin(values):
    different = np.unique(values)
    assert np.searchsorted(edges_of(values, 255), different, side="right").tolist() == list(range(len(different)))


def test_many_values_share_bins_evenly_and_no_edge_is_a_value():
    values = np.random.default_rng(0).lognormal(0, 3, 100_000)
    edges = edges_of(values, 255)
    counts = np.bincount(np.searchsorted(edges, values, side="right"))
    assert len(counts) == 255 and counts.max() < 1.6 * len(values) / 255
    assert not np.isin(edges, values).any()


@pytest.mark.parametrize(("offset", "outlier"), [(0, 1e10), (1e5, 1)])
def test_the_model_tells_values_apart_as_the_trees_did_beside_huge_ones_or_far_from_zero(tmp_path, offset, outlier):
    values = np.random.default_rng(0).random(2000).round(3)
    labels = np.where(np.sin(40 * values) > 0, "a", "b")
    values[:3] = outlier * np.array([1.23, 1.37, 1.11])
    found = fit(
        tmp_path, [pd.DataFrame({"x": values + offset, "y": labels})], {"model": "trees", "target": "y", "trees": 20}
    )
    assert (found.task.predict_file(found.model, tmp_path / "t-c-0" / "rows.csv") == labels).mean() > 0.95
