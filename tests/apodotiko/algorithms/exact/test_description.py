"""A Table 1 and survival curves over sites are those of pandas and lifelines on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test
from lifelines.utils import median_survival_times
from statsmodels.duration.survfunc import survdiff

from apodotiko.algorithms.exact.description import describing
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.errors import InputError
from tests.support.exact import agreed, dealt, fit, patients

FRAME = patients(900).assign(age=lambda it: it.age - 55 + np.arange(900) / 7e5)
CONFIG = {"model": "describe", "target": "died", "time": "days", "by": "pain"}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("data"), dealt(FRAME), CONFIG).findings


def column(findings, name):
    return next(it for it in findings["columns"] if it["name"] == name)


def groups_and_all(name):
    return [*(rows[name] for _, rows in FRAME.groupby("pain")), FRAME[name]]


@pytest.mark.parametrize("name", ["age", "chol", "days", "visits"])
def test_numbers_have_their_true_means_and_quartiles(found, name):
    for ours, lacking, values in zip(
        *(column(found, name)[it] for it in ("figures", "missing")), groups_and_all(name), strict=True
    ):
        assert ours["quartiles"] == pytest.approx(values.quantile([0.25, 0.5, 0.75]).tolist(), rel=1e-14)
        assert (ours["mean"], ours["deviation"]) == pytest.approx((values.mean(), values.std()), rel=1e-9)
        assert lacking == values.isna().sum()


@pytest.mark.parametrize("name", ["smokes", "died"])
def test_flags_and_labels_are_counted(found, name):
    expected = {str(value): [(it == value).sum() for it in groups_and_all(name)] for value in (0, 1)}
    assert column(found, name)["counts"] == expected
    assert found["groups"] == [{"name": name, "rows": len(rows)} for name, rows in FRAME.groupby("pain")]


def test_the_curves_their_bands_and_the_test_are_those_of_lifelines(found):
    for ours, (name, rows) in zip(found["survival"]["curves"], FRAME.groupby("pain"), strict=True):
        theirs = KaplanMeierFitter().fit(rows.days, rows.died)
        assert (ours["group"], ours["median"]) == (name, theirs.median_survival_time_)
        assert ours["atRisk"] == theirs.event_table.at_risk[ours["times"]].tolist()
        expected = pd.concat([theirs.survival_function_, theirs.confidence_interval_], axis=1).loc[ours["times"]]
        np.testing.assert_allclose(
            np.transpose([ours[it] for it in ("survival", "lower", "upper")]), expected, atol=1e-9
        )
    test, ours = multivariate_logrank_test(FRAME.days, FRAME.pain, FRAME.died), found["survival"]["logRank"]
    assert (ours["chiSquared"], ours["pValue"]) == pytest.approx((test.test_statistic, test.p_value), rel=1e-9)


def test_the_groups_may_be_the_targets_or_a_numbers_and_one_may_be_missing(tmp_path):
    frame = FRAME.assign(smokes=FRAME.smokes.mask(FRAME.index < 7))
    by_number = fit(tmp_path, dealt(frame), CONFIG | {"by": "smokes"}).findings
    assert [it["name"] for it in by_number["groups"]] == ["0", "1", "(missing)"]
    assert by_number["survival"]["logRank"]["degreesOfFreedom"] == 1
    by_target = fit(tmp_path, dealt(frame), {"model": "describe", "target": "ill", "by": "ill"}).findings
    assert [it["rows"] for it in by_target["groups"]] == FRAME.ill.value_counts().sort_index().tolist()


def test_a_column_of_many_values_makes_no_groups(tmp_path):
    with pytest.raises(InputError, match="by: pressure has too many values"):
        agreed(tmp_path, dealt(FRAME), CONFIG | {"by": "pressure"})


def test_without_a_mask_no_count_of_a_site_is_of_too_few_persons(tmp_path, monkeypatch):
    seen, summer = [], type(ALGORITHMS["description"].procedure.summer(*_settings_and_rows(tmp_path), 1))
    sums = summer.sums
    monkeypatch.setattr(summer, "sums", lambda self, step: seen.append(sums(self, step)) or seen[-1])
    frame = FRAME.assign(flag=1 * (FRAME.index % 100 == 0))
    ours = fit(tmp_path, [frame[:450], frame[450:]], CONFIG, least=10).findings
    counts = np.concatenate([it["cells"].ravel() for it in seen])
    assert counts[counts > 0].min() >= 10
    assert column(ours, "flag")["kind"] == "withheld"
    assert not ours["areQuantilesExact"]
    assert column(ours, "age")["figures"][-1]["quartiles"][1] == pytest.approx(FRAME.age.median(), abs=0.5)
    assert column(ours, "age")["figures"][-1]["mean"] == pytest.approx(FRAME.age.mean())
    assert ["secureAggregation" in it for it in ours["warnings"]] == [True, True]


def _settings_and_rows(folder, sites=(FRAME,)):
    task, clients = agreed(folder / ".other", sites, CONFIG)
    return task.settings(), task.rows(clients[0])


def test_a_site_with_few_events_gives_no_curves_and_one_with_a_small_group_objects(tmp_path):
    few_events = FRAME[:450].assign(died=1 * (FRAME.index[:450] < 12))
    assert "survival" not in fit(tmp_path, [few_events, FRAME[450:]], CONFIG, least=10).findings
    summer = ALGORITHMS["description"].procedure.summer(*_settings_and_rows(tmp_path, [FRAME[:20], FRAME[20:]]), 10)
    assert summer.objection() == "fewer than 10 of its persons are in one of the groups"


def test_rows_of_the_same_persons_give_no_bands_and_no_test(tmp_path):
    frame = FRAME.assign(patient_id=[f"p{it // 2}" for it in FRAME.index])
    survival = fit(tmp_path, [frame[:450], frame[450:]], CONFIG).findings["survival"]
    assert "logRank" not in survival and "lower" not in survival["curves"][0]


def test_sites_that_blur_their_times_test_with_the_true_ones_and_their_bands_hold_the_true_curves(tmp_path):
    sites = dealt(FRAME.sample(frac=1, random_state=0).reset_index(), 2)
    sites = [it.drop(columns="index") for it in sites]
    survival = fit(tmp_path, sites, CONFIG | {"by": "smokes"}, least=10).findings["survival"]
    rows = pd.concat([it.assign(site=at) for at, it in enumerate(sites)])
    expected, _ = survdiff(rows.days, rows.died, rows.smokes, strata=rows.site)
    assert survival["logRank"]["isBySite"] and survival["logRank"]["chiSquared"] == pytest.approx(expected)
    for ours, (_, own) in zip(survival["curves"], rows.groupby("smokes"), strict=True):
        true = KaplanMeierFitter().fit(own.days, own.died)
        values, band = true.predict(ours["times"]), true.confidence_interval_.asof(ours["times"]).to_numpy()
        assert ((ours["lower"] <= values) & (values <= ours["upper"])).all()
        assert np.mean(ours["upper"]) - np.mean(ours["lower"]) > np.diff(band).mean()


def test_a_time_without_its_event_cannot_be_found_by_subtraction(tmp_path):
    frame = FRAME.assign(died=FRAME.died.mask(FRAME.index == 0))
    ours = fit(tmp_path, [frame[:450], frame[450:]], CONFIG, least=10).findings
    assert (column(ours, "days")["kind"], column(ours, "died")["kind"]) == ("withheld", "categories")
    assert ours["survival"]["curves"]


def test_times_stay_apart_however_many_groups_share_them(tmp_path, monkeypatch):
    monkeypatch.setattr(describing, "_MOST_TIMES", FRAME.days.nunique())
    assert not fit(tmp_path, [FRAME], CONFIG).findings["warnings"]


def test_a_label_that_is_too_rare_for_a_model_to_name_is_not_named_here(tmp_path):
    frame = FRAME.assign(pain=FRAME.pain.mask(FRAME.index == 0, "Kuru"))
    dictionary = {"fields": [{"name": "pain", "realValues": ["Kuru"]}]}
    found = fit(tmp_path, [frame], {"model": "describe", "target": "pain", "dictionary": dictionary})
    assert "kuru" not in found.documents["findings.json"].lower()
    assert column(found.findings, "pain")["counts"]["rare label 1"] == [1, 1]


def test_a_few_small_codes_are_counted_and_the_median_survival_has_its_interval(tmp_path):
    found = fit(tmp_path, dealt(FRAME.assign(sex=1 + FRAME.index % 2)), CONFIG | {"by": None}).findings
    assert column(found, "sex")["counts"] == {"1": [450, 450], "2": [450, 450]}
    expected = median_survival_times(KaplanMeierFitter().fit(FRAME.days, FRAME.died).confidence_interval_)
    assert found["survival"]["curves"][0]["medianInterval"] == expected.iloc[0].tolist()
