"""A regression over sites is that of statsmodels or lifelines on the pooled rows."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from lifelines import CoxPHFitter
from statsmodels.genmod.families import Poisson

from apodotiko.algorithms.exact.regression.likelihoods import Cox
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.errors import InputError
from tests.support.exact import PREDICTORS, agreed, dealt, fit, patients

FRAME = patients()
TARGETS = {"linear": "pressure", "logistic": "ill", "poisson": "visits", "cox": "died"}
PEERS = {"linear": smf.ols, "logistic": smf.logit, "poisson": smf.poisson}


def config(model, **more):
    time = {"time": "days"} if model == "cox" else {}
    return {"model": model, "target": TARGETS[model], "predictors": PREDICTORS} | time | more


def with_sites(sites):
    return pd.concat([it.assign(site=f"t-c-{at}") for at, it in enumerate(sites)]).dropna().reset_index(drop=True)


def our_names(names):
    cut = names.str.replace(r"C\((\w+).*\)\[", r"\1[", regex=True)
    return cut.str.replace(r"\[T\.(.*)\]", r"=\1", regex=True).str.replace("Intercept", "intercept")


def of_statsmodels(model, rows, terms="age + chol + smokes + pain", **options):
    found = PEERS[model](f"{TARGETS[model]} ~ {terms}", rows).fit(
        **options | ({} if model == "linear" else {"disp": 0})
    )
    table = pd.concat([found.params, found.bse, found.conf_int(), found.pvalues], axis=1)
    return table.set_axis(our_names(table.index))


def of_lifelines(rows, penalizer=0.0, **options):
    options |= {
        "strata": ["site"],
        "formula": "age + chol + smokes + pain",
        "fit_options": {"precision": 1e-12, "r_precision": 1e-15},
    }
    table = CoxPHFitter(penalizer=penalizer).fit(rows, "days", "died", **options).summary
    return table[["coef", "se(coef)", "coef lower 95%", "coef upper 95%", "p"]].set_axis(our_names(table.index))


def assert_same(ours, theirs):
    table = pd.read_csv(io.StringIO(ours.documents["coefficients.csv"]), index_col="term")
    assert list(table) == ["estimate", "standard_error", "lower", "upper", "p_value"]
    assert sorted(table.index) == sorted(theirs.index)
    np.testing.assert_allclose(table, theirs.loc[table.index], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("model", PEERS)
def test_it_matches_statsmodels_in_under_ten_steps(tmp_path, model):
    ours = fit(tmp_path, dealt(FRAME), config(model))
    assert_same(ours, of_statsmodels(model, FRAME.dropna()))
    assert ours.steps < 10


@pytest.mark.parametrize("model", PEERS)
def test_references_and_site_effects_are_those_of_a_formula(tmp_path, model):
    sites = dealt(FRAME)
    ours = fit(
        tmp_path, sites, config(model, reference={"pain": "Severe", "smokes": 1, "site": "t-c-2"}, siteEffects=True)
    )
    terms = "age + chol + C(smokes, Treatment(1)) + C(pain, Treatment('severe')) + C(site, Treatment('t-c-2'))"
    assert_same(ours, of_statsmodels(model, with_sites(sites), terms))


@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_cox_matches_lifelines_with_ties_and_a_stratum_for_each_site(tmp_path, ridge):
    sites = dealt(FRAME)
    ours = fit(tmp_path, sites, config("cox", ridge=ridge))
    assert_same(ours, of_lifelines(with_sites(sites), ridge))
    assert ours.steps < 10


def visits(frame):
    """Three rows for each patient, whose outcomes are alike."""
    rows = pd.concat([frame.assign(patient_id=[f"p{it}" for it in frame.index])] * 3, ignore_index=True)
    draw = np.random.default_rng(1)
    rows["age"], rows["days"] = rows.age + draw.integers(0, 3, len(rows)), rows.days + draw.random(len(rows)).round(6)
    return [rows[rows.patient_id.str[1:].astype(int) % 3 == at] for at in range(3)]


@pytest.mark.parametrize("model", TARGETS)
def test_errors_are_robust_where_a_person_has_several_rows(tmp_path, model):
    sites = visits(FRAME[:150])
    ours, rows = fit(tmp_path, sites, config(model)), with_sites(sites)
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(rows.patient_id)[0]}}
    assert_same(
        ours, of_lifelines(rows, cluster_col="patient_id") if model == "cox" else of_statsmodels(model, rows, **groups)
    )
    assert ours.findings["errors"] == "robust"


def test_cox_scores_with_ties_add_up_to_the_gradient_and_follow_efron():
    """lifelines takes no account of ties in its robust errors. By hand: the three rows have equal risks."""
    inputs, times, events = np.array([[1.0], [0], [2]]), np.array([1.0, 1, 2]), np.array([1.0, 1, 0])
    cox = Cox(inputs, times, events, np.zeros(1))
    means, totals = np.array([1, 2.5 / 2]), np.array([3, 2])
    of_events = [x - means.mean() - (x - means) / totals @ [1, 0.5] for x in (1, 0)]
    assert cox.scores()[:, 0] == pytest.approx([*of_events, -((2 - means) / totals).sum()])
    assert cox.scores().sum() == pytest.approx(cox.parts().gradient[0])


def test_a_ridge_is_the_penalty_of_the_standardised_columns(tmp_path):
    rows, names = FRAME.dropna(), ["age", "chol", "smokes"]
    inputs = (rows[names] - rows[names].mean()) / rows[names].std()
    expected = (
        np.linalg.solve(inputs.T @ inputs + 0.5 * len(rows) * np.eye(3), inputs.T @ rows.pressure) / rows[names].std()
    )
    ours = fit(tmp_path, dealt(FRAME), config("linear", predictors=names, ridge=0.5))
    assert ours.table.estimate[names].tolist() == pytest.approx(expected.tolist(), rel=1e-9)


def test_rows_with_gaps_are_counted(tmp_path):
    frame = FRAME.assign(ill=FRAME.ill.mask(FRAME.index < 5))
    found, lacking = fit(tmp_path, dealt(frame), config("logistic")).findings, frame.chol.isna().sum()
    assert found["gaps"] == {"chol": lacking, "ill": 5}
    assert (found["rows"]["all"], found["rows"]["used"]) == (600, len(frame.dropna()))
    assert (
        f"{600 - len(frame.dropna())} of 600 rows have a gap, and are left out: chol lacks {lacking}"
        in found["warnings"][0]
    )


def test_large_counts_and_far_off_columns_lose_no_digits(tmp_path):
    frame = FRAME.assign(visits=FRAME.visits * 10**7, age=FRAME.age + 10**6, chol=FRAME.chol / 10**7)
    ours = fit(tmp_path, dealt(frame), config("poisson")).table
    theirs = of_statsmodels("poisson", FRAME.dropna())
    assert ours.estimate["age"] == pytest.approx(theirs.iloc[:, 0]["age"], rel=1e-6)
    assert ours.estimate["chol"] == pytest.approx(theirs.iloc[:, 0]["chol"] * 10**7, rel=1e-6)


def test_the_event_is_the_finding_even_where_it_is_the_common_label(tmp_path):
    frame = FRAME.assign(ill=np.where(FRAME.ill | (FRAME.index % 5 > 0), "ill", "well"))
    ours = fit(tmp_path, dealt(frame), config("logistic"))
    assert ours.findings["event"] == "ill"
    assert_same(ours, of_statsmodels("logistic", frame.assign(ill=1 * (frame.ill == "ill")).dropna()))


def test_categories_too_rare_to_be_named_make_a_term_of_their_own(tmp_path):
    frame = FRAME.copy()
    frame.loc[:3, "pain"] = ["burning", "cramp", "stitch", "throbbing"]
    ours = fit(tmp_path, dealt(frame), config("linear"))
    pooled = frame.assign(pain=frame.pain.mask(frame.index < 4, "zz")).dropna()
    assert_same(ours, of_statsmodels("linear", pooled).rename({"pain=zz": "pain=(other)"}))


@pytest.mark.parametrize("model", TARGETS)
def test_the_published_model_predicts_as_the_coefficients_say(tmp_path, model):
    ours, rows = fit(tmp_path, dealt(FRAME), config(model)), FRAME[:60]
    rows.to_csv(tmp_path / "new.csv", index=False)
    reader, warnings = ours.task.reader({}), []
    predictions, answers = reader.predict(
        ours.model, reader.inputs(tmp_path / "new.csv", warnings.append).batches, tmp_path
    )
    inputs = pd.get_dummies(rows[PREDICTORS], prefix_sep="=").assign(intercept=1).astype(float)
    scores = inputs[ours.table.index] @ ours.table.estimate
    if model == "cox":
        everyone = pd.get_dummies(FRAME[PREDICTORS].dropna(), prefix_sep="=").astype(float)
        scores -= everyone[ours.table.index].mean() @ ours.table.estimate
    expected = {"linear": scores, "logistic": 1 / (1 + np.exp(-scores))}.get(model, np.exp(scores))
    np.testing.assert_allclose(answers[:, 1] if model == "logistic" else answers, expected, rtol=1e-5)
    assert [it is None for it in predictions] == rows.chol.isna().tolist()
    assert f"{rows.chol.isna().sum()} of 60 rows have a gap, and get no prediction" in warnings[0]
    assert ours.model(torch.ones(1, reader.shape[0])).isnan().all()


RARE = FRAME.index % 40 == 0
FAILURES = {
    "complete separation": ("logistic", {"ill": 1 * (FRAME.age > 60)}, {}, "separation: age predicts ill perfectly"),
    "a category with no event": (
        "logistic",
        {"pain": FRAME.pain.mask(RARE, "rare"), "ill": FRAME.ill * ~RARE},
        {},
        "separation: pain predicts ill",
    ),
    "no count": ("poisson", {"visits": FRAME.visits * FRAME.smokes}, {}, "separation: smokes predicts visits"),
    "no death": ("cox", {"died": FRAME.died * FRAME.smokes}, {}, "separation: smokes predicts died"),
    "time as a column": ("cox", {"age": FRAME.days + 0.5, "died": FRAME.died}, {}, "age"),
    "a site with one outcome": (
        "logistic",
        {"ill": FRAME.ill | (FRAME.age < FRAME.age.quantile(0.21))},
        {"siteEffects": True, "predictors": ["smokes"]},
        "leave spec.task.config.siteEffects out",
    ),
    "a copy": ("logistic", {"chol": FRAME.age * 12 + 3}, {}, "the columns are collinear: chol follows from age;"),
    "a sum": ("cox", {"chol": FRAME.age - 20 * FRAME.smokes}, {}, "collinear: smokes follows from age, chol;"),
    "constant when complete": (
        "linear",
        {"chol": FRAME.chol.where(FRAME.smokes == 1)},
        {},
        "smokes: is the same in all",
    ),
    "the target's copy": ("linear", {"chol": FRAME.pressure * 2}, {}, "pressure follows exactly from chol"),
    "no complete row": (
        "linear",
        {"chol": FRAME.chol.where(FRAME.index < 300), "age": FRAME.age.where(FRAME.index >= 300)},
        {},
        "every row has a gap",
    ),
    "a negative count": ("poisson", {"visits": FRAME.visits - 2.5}, {}, "visits is a count, and is below 0 in"),
    "a negative time": ("cox", {"days": FRAME.days - 10.5}, {}, "days is a time, and is below 0 in"),
}


@pytest.mark.parametrize(("model", "columns", "options", "words"), FAILURES.values(), ids=FAILURES)
def test_what_has_no_estimate_is_named_and_gives_no_table(tmp_path, model, columns, options, words):
    frame = FRAME.assign(**columns)
    ours = fit(tmp_path, [frame.loc[it.index] for it in dealt(FRAME)], config(model, **options))
    assert words in ours.failure
    assert ours.documents is None


def test_a_column_that_only_tells_the_site_is_named_in_a_cox_model(tmp_path):
    sites = [it.assign(smokes=at % 2) for at, it in enumerate(dealt(FRAME))]
    assert "smokes: does not vary among those at risk at any one site" in fit(tmp_path, sites, config("cox")).failure


def test_no_convergence_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("apodotiko.algorithms.exact.regression.newton._MOST_NEWTON_STEPS", 2)
    assert fit(tmp_path, dealt(FRAME), config("logistic")).failure.startswith(
        "no convergence: after 2 steps the estimate for"
    )


def test_a_ridge_settles_separation_and_copies(tmp_path):
    frame = FRAME.assign(ill=1 * (FRAME.age > 60), chol=FRAME.age * 2)
    estimates = fit(tmp_path, dealt(frame), config("logistic", ridge=0.01)).table.estimate
    assert estimates["age"] == pytest.approx(2 * estimates["chol"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (config("logistic", target="pain", predictors=["age"]), "pain has 3 labels, and a logistic model needs two"),
        (config("cox", target="pressure"), "pressure has many different numbers, and an event needs two labels"),
        (config("cox", time=None), "time: is required for cox"),
        (config("cox", time="day"), "spec.task.config.time: no client has a column day; did you mean days?"),
        (config("linear", predictors=["aeg"]), "spec.task.config.predictors: no client has a column aeg"),
        (config("linear", predictors=["age", "pressure"]), "predictors: pressure is the target"),
        (config("linear", ignore=["age"]), "predictors: age is also under ignore"),
        (config("linear", reference={"pain": "sever"}), "pain has no category sever; did you mean severe?"),
        (config("linear", reference={"ill": 0}), "reference: ill is not among the predictors"),
        (config("linear", depth=3), "depth is for the model trees, and this is linear"),
        (config("cox", siteEffects=True), "siteEffects is for the model linear or logistic or poisson"),
        (
            {"target": "ill", "ridge": 1},
            "ridge is for the model linear or logistic or poisson or cox, and this is network",
        ),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, words):
    with pytest.raises(InputError) as raised:
        agreed(tmp_path, dealt(FRAME), options)
    assert words in str(raised.value)


def test_a_term_is_text_in_a_spreadsheet(tmp_path):
    ours = fit(tmp_path, dealt(FRAME.rename(columns={"age": "=age"})), config("linear", predictors=["=age"]))
    assert "\n'=age," in ours.documents["coefficients.csv"]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (FRAME, ""),
        (FRAME[:16], "fewer than 3 complete rows for each term"),
        (pd.concat([FRAME[FRAME.ill == 1], FRAME.dropna().query("ill == 0")[:9]]), "fewer than 10 of its persons"),
        (
            pd.concat([FRAME[FRAME.smokes == 1], FRAME.dropna().query("smokes == 0")[:1]]),
            "fewer than 10 of its persons",
        ),
    ],
)
def test_a_site_objects_to_sums_that_would_show_a_few_persons(tmp_path, rows, words):
    task, clients = agreed(tmp_path, [rows, patients(seed=1)], config("logistic"))
    summers = [ALGORITHMS["regression"].procedure.summer(task.settings(), task.rows(clients[0]), it) for it in (10, 1)]
    assert words in summers[0].objection() and bool(words) == bool(summers[0].objection())
    assert summers[1].objection() == ""


@pytest.mark.parametrize(("usual", "odd"), [(1, [2]), (0, [2.5, 7, 1])])
def test_a_site_objects_if_a_few_persons_differ_in_a_number_since_the_sums_would_give_their_rows(tmp_path, usual, odd):
    own = FRAME.dropna()[:200].assign(dose=[*odd, *[usual] * (200 - len(odd))])
    sites = [own, FRAME[300:].assign(dose=np.resize([usual, *odd], 300))]
    task, clients = agreed(tmp_path, sites, config("logistic", predictors=["age", "dose"]))
    summers = (ALGORITHMS["regression"].procedure.summer(task.settings(), task.rows(it), 10) for it in clients)
    assert ["stand out in dose" in it.objection() for it in summers] == [True, False]


def test_a_site_without_any_complete_row_is_not_passed_over_in_silence(tmp_path):
    first, *others = dealt(FRAME)
    warnings = fit(tmp_path, [first.assign(chol=np.nan), *others], config("logistic")).findings["warnings"]
    assert "chol lacks" in warnings[0] and warnings[1].startswith("1 site has no complete row")


def test_a_robust_error_that_rests_on_a_few_persons_is_called_too_small(tmp_path):
    frame = FRAME.assign(
        patient_id=[f"p{it // 3}" for it in FRAME.index], pain=FRAME.pain.mask(FRAME.index < 12, "odd")
    )
    warnings = fit(tmp_path, [frame], config("linear")).findings["warnings"]
    assert any(it.startswith("fewer than 10 persons are behind a term of pain") for it in warnings)


def test_counts_that_vary_too_much_are_warned_of_and_robust_errors_mend_that(tmp_path):
    assert len(fit(tmp_path, [FRAME], config("poisson")).findings["warnings"]) == 1
    frame = FRAME.assign(visits=np.random.default_rng(0).negative_binomial(1, 0.2, len(FRAME)))
    peer = smf.glm("visits ~ age + chol + smokes + pain", frame, family=Poisson()).fit()
    _, warning = fit(tmp_path, dealt(frame), config("poisson")).findings["warnings"]
    assert f"vary {peer.pearson_chi2 / peer.df_resid:.1f} times as much" in warning
    robust, rows = fit(tmp_path, dealt(frame), config("poisson", robustErrors=True)), frame.dropna()
    assert_same(robust, of_statsmodels("poisson", rows, cov_type="cluster", cov_kwds={"groups": rows.index}))
    assert len(robust.findings["warnings"]) == 1


@pytest.mark.parametrize(
    ("name", "censored", "event", "is_plain"),
    [
        *(("status", *it, True) for it in [("Alive", "Dead"), (0, 1), (1, 2), ("Remission", "Relapse"), ("no", "yes")]),
        *(("status", *it, True) for it in [("Discharged", "Death"), ("Stable", "Progressed"), ("censored", "arrest")]),
        *((name, 1, 0, False) for name in ("Censored", "is_alive", "survived")),
        ("status", "Home", "Admitted", False),
    ],
)
def test_censoring_is_never_taken_for_the_event(tmp_path, name, censored, event, is_plain):
    sites = [FRAME.assign(**{name: np.where(FRAME.died, event, censored)})]
    if not is_plain:
        with pytest.raises(InputError, match="positive: is required, to say which of"):
            agreed(tmp_path, sites, config("cox", target=name))
    found = fit(tmp_path, sites, config("cox", target=name) | ({} if is_plain else {"positive": event})).findings
    assert (found["target"], found["rows"]["events"]) == (name, FRAME.dropna().died.sum())


def test_ranges_come_in_their_own_order(tmp_path):
    frame = FRAME.assign(Band=pd.cut(FRAME.age, [0, 50, 60, 70, 200], labels=["<50", "50-59", "60-69", ">=70"]))
    found = fit(tmp_path, [frame], config("logistic", predictors=["Band"]))
    assert (found.findings["references"], *found.table.category[1:]) == ({"Band": "<50"}, "50-59", "60-69", ">=70")


@pytest.mark.parametrize(
    ("model", "change", "cure"),
    [("cox", {"days": "2024-01-05"}, "names a length of time"), ("linear", {"pressure": "yes"}, "the model logistic")],
)
def test_a_time_or_a_target_of_the_wrong_kind_gets_its_own_cure(tmp_path, model, change, cure):
    with pytest.raises(InputError, match=cure):
        agreed(tmp_path, [FRAME.assign(**change)], config(model))
