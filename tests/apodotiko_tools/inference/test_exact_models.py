"""`predict`, `evaluate` and `export` for each exact model, against the peers' own predictions."""

import json

import numpy as np
import pytest
import safetensors.torch
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score

from apodotiko.transport.tensors import AGREEMENT_KEY, CONFIG_KEY, TASK_KEY
from tests.support.exact import PREDICTORS, fit, patients
from tests.support.inference import as_json, command, documented_onnx

FRAME, NEW = patients(), patients(200, seed=1)
TERMS, IS_WHOLE = " + ".join(PREDICTORS), NEW.chol.notna().to_numpy()


def answers(folder, config):
    """The predicted rows, the metrics, and what ONNX gives."""
    config = {"predictors": PREDICTORS} | config
    found, model, file = fit(folder / "data", [FRAME], config), folder / "model.safetensors", folder / "new.csv"
    config, agreement = found.task.published(config)
    metadata = {TASK_KEY: "table", CONFIG_KEY: json.dumps(config), AGREEMENT_KEY: json.dumps(agreement)}
    safetensors.torch.save_file(found.model.state_dict(), model, metadata)
    NEW.to_csv(file, index=False)
    command("export", model, "--out", folder / "model.onnx")
    onnx = documented_onnx(folder / "model.onnx", list(NEW), NEW.astype(object).where(NEW.notna(), "").to_numpy())
    return as_json("predict", model, file), as_json("evaluate", model, file)["metrics"], onnx


def column(rows, name):
    return np.array([np.nan if it[name] is None else it[name] for it in rows], float)


@pytest.mark.parametrize(
    ("model", "target", "peer"), [("linear", "pressure", smf.ols), ("poisson", "visits", smf.poisson)]
)
def test_a_number_is_predicted_in_its_own_units_and_not_for_a_row_with_a_gap(tmp_path, model, target, peer):
    rows, metrics, onnx = answers(tmp_path, {"model": model, "target": target})
    expected = peer(f"{target} ~ {TERMS}", FRAME).fit().predict(NEW).to_numpy()
    assert np.isnan(expected).sum() == (~IS_WHOLE).sum() > 0
    for ours in (column(rows, "prediction"), onnx["value"].ravel()):
        np.testing.assert_allclose(ours, expected, rtol=1e-5)
    assert metrics["r2"] == pytest.approx(r2_score(NEW[target][IS_WHOLE], expected[IS_WHOLE]), abs=1e-5)


@pytest.mark.parametrize("positive", [0, 1])
def test_a_logistic_model_gives_the_chances_whichever_label_is_the_event(tmp_path, positive):
    rows, metrics, onnx = answers(tmp_path, {"model": "logistic", "target": "ill", "positive": positive})
    expected = smf.logit(f"ill ~ {TERMS}", FRAME).fit(disp=0).predict(NEW).to_numpy()
    for ours in (column(rows, "probability of 1"), onnx["probabilities"][:, 1]):
        np.testing.assert_allclose(ours, expected, atol=1e-5)
    assert metrics["auc"] == pytest.approx(roc_auc_score(NEW.ill[IS_WHOLE], expected[IS_WHOLE]), abs=1e-3)


def test_a_cox_model_gives_the_hazard_over_the_mean_rows(tmp_path):
    rows, metrics, onnx = answers(tmp_path, {"model": "cox", "target": "died", "time": "days"})
    peer = CoxPHFitter().fit(FRAME.dropna(), "days", "died", formula=TERMS)
    expected = peer.predict_partial_hazard(NEW.dropna()).to_numpy()
    for ours in (column(rows, "prediction"), onnx["value"].ravel()):
        np.testing.assert_allclose(ours[IS_WHOLE], expected, rtol=1e-4)
    assert metrics["concordance"] == pytest.approx(concordance_index(NEW.days[IS_WHOLE], -expected, NEW.died[IS_WHOLE]))


def test_trees_of_several_labels_answer_for_rows_with_gaps_too(tmp_path):
    config = {"model": "trees", "target": "pain", "predictors": ["age", "chol", "pressure"], "trees": 8, "depth": 3}
    rows, metrics, onnx = answers(tmp_path, config)
    chances = np.column_stack([column(rows, f"probability of {it}") for it in sorted(set(NEW.pain))])
    assert onnx["probabilities"] == pytest.approx(chances, abs=1e-5) and chances.std(axis=0).min() > 0.01
    assert metrics["accuracy"] == pytest.approx(accuracy_score(NEW.pain, [it["prediction"] for it in rows]))


def test_trees_of_a_number_split_categories_in_onnx_too(tmp_path):
    rows, metrics, onnx = answers(tmp_path, {"model": "trees", "target": "pressure", "trees": 20, "depth": 3})
    assert onnx["value"].ravel() == pytest.approx(column(rows, "prediction"), rel=1e-5)
    assert 0.2 < metrics["r2"] == pytest.approx(r2_score(NEW.pressure, column(rows, "prediction")), abs=1e-5)
