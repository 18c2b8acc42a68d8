"""Exact models as whole trainings on a laptop, with the engine, the store and worker processes."""

import json
import signal
import subprocess

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from filelock import FileLock
from sklearn.metrics import roc_auc_score

import apodotiko
from apodotiko.driver.formats import read_checkpoint
from apodotiko.errors import ApodotikoError
from apodotiko.store.folder import FolderStore
from tests.support.command import saved
from tests.support.exact import PREDICTORS, dealt, exact_training, fit, patients, write_sites
from tests.support.processes import BIN, until
from tests.support.promise import assert_promise_kept

pytestmark = pytest.mark.usefixtures("warm_starts")

FRAME = patients()
SITES = dealt(FRAME)
LOGISTIC = {"model": "logistic", "target": "ill", "predictors": PREDICTORS}
FORMULA = "ill ~ age + chol + smokes + pain"


def trained(folder, config, sites=SITES, verb=apodotiko.run, out="out", **spec):
    data = write_sites(folder / "data", sites)
    return verb(exact_training(config, len(sites), **spec), folder / out, data_dir=data, workers=1, quiet=True)


def findings_of(out):
    return json.loads((out / "findings.json").read_text())


@pytest.mark.parametrize("verb", [apodotiko.run, apodotiko.simulate])
def test_a_masked_training_publishes_the_very_bits_of_the_plain_sums(tmp_path, verb):
    summary = trained(tmp_path, LOGISTIC, verb=verb, secureAggregation={})
    assert (summary["stopReason"], summary["metricsSplit"]) == ("Finished", "training") and summary["rounds"] < 10
    plain, store = fit(tmp_path / "plain", SITES, LOGISTIC), FolderStore(tmp_path / "out" / "store")
    for folder in (tmp_path / "out", tmp_path / "out" / "store"):
        assert (folder / "coefficients.csv").read_bytes() == plain.documents["coefficients.csv"].encode()
    assert summary["metrics"]["loss"] == pytest.approx(-smf.logit(FORMULA, FRAME).fit(disp=0).llf / len(FRAME.dropna()))
    assert_promise_kept(store)


def test_trees_that_are_killed_midway_grow_on_into_the_same_trees(tmp_path):
    config, out = LOGISTIC | {"model": "trees", "trees": 15, "patience": 15, "depth": 3}, tmp_path / "out"
    file, data = saved(tmp_path, exact_training(config)), write_sites(tmp_path / "data", SITES)

    def rounds():
        stored = read_checkpoint(FolderStore(out / "store"))
        return stored[0].state.rounds if stored else 0

    with subprocess.Popen([BIN / "apodotiko", "run", file, "--out", out, "--data-dir", data, "--workers", "1"]) as run:
        try:
            until(lambda: rounds() >= 12, "twelve steps")
        finally:
            run.kill()
    with FileLock(out / ".lock", timeout=60):  # A warm start's fork ends a moment after its command.
        assert run.returncode == -signal.SIGKILL and not (out / "findings.json").exists()
    trained(tmp_path, config)
    assert_promise_kept(FolderStore(out / "store"))
    expected = fit(tmp_path / "whole", SITES, config).model.state_dict()
    assert all(
        it.equal(expected[name]) for name, it in apodotiko.load(out / "model.safetensors")[1].state_dict().items()
    )


def test_a_failure_gives_no_table_and_the_mended_file_takes_over_its_folder(tmp_path):
    sites = [it.assign(ward=it.ill * (it.age > 60)) for it in SITES]
    with pytest.raises(ApodotikoError, match="separation: ward predicts ill perfectly"):
        trained(tmp_path, LOGISTIC | {"predictors": [*PREDICTORS, "ward"]}, sites)
    assert not list((tmp_path / "out").rglob("coefficients.csv"))
    assert trained(tmp_path, LOGISTIC, sites)["documents"] == ["coefficients.csv", "findings.json"]


def test_each_site_measures_the_model_of_the_others(tmp_path):
    trained(tmp_path, LOGISTIC | {"leaveOneSiteOut": True})
    findings = findings_of(tmp_path / "out")
    assert findings["coefficients"] == fit(tmp_path / "whole", SITES, LOGISTIC).findings["coefficients"]
    for at, found in enumerate(findings["leftOut"]):
        own, others = SITES[at].dropna(), pd.concat([*SITES[:at], *SITES[at + 1 :]])
        expected = roc_auc_score(own.ill, smf.logit(FORMULA, others).fit(disp=0).predict(own))
        assert (found["site"], found["rows"]) == (f"t-c-{at}", len(own))
        assert found["lower"] < found["value"] == pytest.approx(expected, abs=1e-3)
    assert at == 2


def test_under_a_budget_the_intervals_are_wider_and_hold_the_pooled_estimates(tmp_path):
    frame = patients(6000)
    summary = trained(tmp_path, LOGISTIC, dealt(frame), privacy={"epsilon": 8})
    assert 7 < summary["epsilon"] <= 8
    ours, theirs = pd.read_csv(tmp_path / "out" / "coefficients.csv", index_col="term"), smf.logit(FORMULA, frame).fit()
    for term in ("age", "smokes"):
        assert theirs.bse[term] < ours.standard_error[term] < 4 * theirs.bse[term]
        assert abs(ours.estimate[term] - theirs.params[term]) < 6 * ours.standard_error[term]


@pytest.mark.parametrize(
    ("config", "spec", "message"),
    [
        ({"model": "trees"}, {"privacy": {"epsilon": 8}}, "cannot cover the model trees.*approve the study"),
        ({}, {"privacy": {"noiseMultiplier": 1, "clipNorm": 1}}, "noise for whole clients would cut"),
        ({}, {"robustness": {"method": "median"}}, "spec.robustness: an exact model only sums"),
        ({"leaveOneSiteOut": True}, {"secureAggregation": {}}, "would show each site's own sums"),
    ],
)
def test_what_cannot_be_exact_is_refused(tmp_path, config, spec, message):
    with pytest.raises(ApodotikoError, match=message):
        trained(tmp_path, LOGISTIC | config, verb=apodotiko.simulate, **spec)
