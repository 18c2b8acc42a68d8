"""Regression under a privacy budget: one person moves a sum by at most 1, and the intervals hold the truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from apodotiko.accountant import noise_for
from apodotiko.algorithms.exact.procedure import NoResultError, Rows, Step, Sums
from apodotiko.algorithms.exact.regression.noisy import NoisyRegression

PROCEDURE = NoisyRegression()
MODELS = ("linear", "logistic", "poisson")
TRUTH = np.array([-0.5, 0.04, 0.7, 0.0, 0.6])
COLUMNS = [
    {"name": "age", "mean": 3.0, "deviation": 12.0},
    {"name": "smokes", "mean": 0.5, "deviation": 0.5},
    {"name": "pain", "categories": ["a", "b", "c"]},
]
# Four sites each add their own, after surveys that took a quarter of the budget.
NOISE = 2 * noise_for(0.65 / PROCEDURE.most_steps({}), 8, 1e-5).multiplier


def study(model, persons, draw, visits=1):
    columns = [draw.normal(0, 10, persons), draw.integers(0, 2, persons).astype(float), draw.integers(0, 3, persons)]
    scores = np.column_stack([np.ones(persons), *columns[:2], columns[2] == 1, columns[2] == 2]) @ TRUTH
    outcomes = {
        "linear": lambda: scores + draw.normal(size=persons),
        "logistic": lambda: draw.random(persons) < 1 / (1 + np.exp(-scores)),
        "poisson": lambda: draw.poisson(np.exp(scores)),
    }[model]().astype(float)
    target = {"name": "y", "mean": 1.1 * outcomes.mean(), "deviation": 1.2 * outcomes.std()}
    target |= {"event": 1, "share": outcomes.mean()} if model == "logistic" else {}
    settings = {"model": model, "columns": COLUMNS, "target": target, "ridge": 0.0, "persons": persons}
    return settings, Rows(columns, outcomes, np.arange(persons)).only(np.arange(persons).repeat(visits))


def fitted(settings, rows, draw, noise=NOISE, last=None):
    step, summer = PROCEDURE.begin(settings), PROCEDURE.summer(settings, rows, 1)
    while isinstance(step, Step):
        sums = {name: it + draw.normal(0, noise, it.shape) for name, it in summer.sums(step).items()}
        step = PROCEDURE.advance(settings, step, Sums(sums, noise, step.notes["steps"] + 1 == last))
    return np.array([[it["estimate"], it["standardError"]] for it in step.findings["coefficients"]]).T


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("persons", "visits"), [(700, 1), (700, 3), (5000, 1)])
def test_the_intervals_hold_the_truth_19_times_in_20(model, persons, visits):
    draw = np.random.default_rng(0)
    estimates, errors = np.transpose(
        [fitted(*study(model, persons, draw, visits), draw) for _ in range(100)], (1, 0, 2)
    )
    assert (np.abs(estimates - TRUTH) < 1.96 * errors).mean() >= 0.94
    assert (np.median(errors, axis=0) < 1.6 * estimates.std(axis=0)).all()


LONG_TAILS = {
    "costs": ("linear", 2.05, lambda draw, x: draw.lognormal(0, 1.2, len(x)) * (1 + x)),
    "stays": ("linear", 1.0, lambda draw, x: draw.exponential(1 + x)),
    "visits": ("poisson", 0.7, lambda draw, x: draw.negative_binomial(0.3, 0.3 / (0.3 + 2 * np.exp(0.7 * x))) * 1.0),
}


@pytest.mark.parametrize("name", LONG_TAILS)
def test_a_long_tail_does_not_bias_the_estimates_of_many_persons(name):
    (model, truth, outcomes), draw, found = LONG_TAILS[name], np.random.default_rng(0), []
    for _ in range(30):
        values = outcomes(draw, x := draw.integers(0, 2, 20_000) * 1.0)
        target = {"name": "y", "mean": values.mean(), "deviation": values.std()}
        settings = {"model": model, "columns": COLUMNS[1:2], "target": target, "ridge": 0.0, "persons": len(x)}
        found.append(fitted(settings, Rows([x], values, np.arange(len(x))), draw)[:, 1])
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() - truth) < errors.mean() / 2 and estimates.std() < 1.3 * errors.mean()


def test_the_intervals_include_the_noise():
    """With the rows held fixed, all that the estimates vary by is noise. Sampling adds what they have without it."""
    draw = np.random.default_rng(0)
    settings, rows = study("logistic", 5000, draw)
    _, quiet = fitted(settings, rows, draw, 1e-6)
    estimates, errors = np.transpose([fitted(settings, rows, draw, 8 * NOISE) for _ in range(100)], (1, 0, 2))
    assert np.median(errors, axis=0) == pytest.approx(np.hypot(quiet, estimates.std(axis=0)), rel=0.15)
    assert (np.median(errors, axis=0) > 1.4 * quiet).all()


def test_too_few_persons_stop_it_after_one_step():
    draw = np.random.default_rng(0)
    with pytest.raises(NoResultError, match=r"5 terms need about \d+ persons .* ask for approval"):
        fitted(*study("logistic", 20, draw), draw, last=2)


def test_a_budget_that_ends_early_still_gives_a_table_unless_that_is_too_early():
    draw = np.random.default_rng(0)
    estimates, errors = fitted(*study("logistic", 5000, draw), draw, last=8)
    assert (np.abs(estimates - TRUTH) < 3 * errors).all()
    with pytest.raises(NoResultError, match="failed fits have used up the budget"):
        fitted(*study("logistic", 5000, draw), draw, last=3)


@settings(max_examples=150)
@given(
    st.sampled_from(MODELS),
    arrays(float, 34, elements=st.one_of(st.floats(), st.floats(-3, 3))),
    arrays(float, (2, 3), elements=st.one_of(st.floats(), st.floats(-100, 100))),
)
def test_whatever_the_server_sends_one_person_moves_the_sums_by_at_most_1(model, sent, cells):
    settings, others = study(model, 5, np.random.default_rng(0))
    tensors = {"coefficients": sent[:5], "turn": sent[5:30].reshape(5, 5), "scales": sent[30:]}
    columns = [np.append(own, it) for own, it in zip(others.columns, (cells[0], [0.0, 1, 1], [0, 1, 2]), strict=True)]
    with_one = Rows(columns, np.append(others.target, cells[1]), np.append(others.persons, [5, 5, 5]))
    with np.errstate(all="ignore"):
        step = replace(PROCEDURE.begin(settings), tensors=tensors)
        before, after = (
            np.concatenate([*PROCEDURE.summer(settings, it, 1).sums(step).values()]) for it in (others, with_one)
        )
    assert np.linalg.norm(after - before) <= 1


def test_coefficients_of_another_shape_cannot_mix_rows():
    settings, rows = study("linear", 5, np.random.default_rng(0))
    step, summer = PROCEDURE.begin(settings), PROCEDURE.summer(settings, rows, 1)
    odd = replace(step, tensors=step.tensors | {"coefficients": step.tensors["coefficients"][:, None]})
    assert summer.sums(odd)["gradient"].tolist() == summer.sums(step)["gradient"].tolist()


def test_collinear_columns_are_named_where_the_noise_allows():
    draw = np.random.default_rng(0)
    settings, rows = study("linear", 20_000, draw)
    rows.columns[1] = rows.columns[0] / 24
    with pytest.raises(NoResultError, match=r"(age, smokes|smokes, age): collinear"):
        fitted(settings, rows, draw)
