"""An algorithm of the tests' own goes through the fold, plain and under masks, with no code for either."""

from dataclasses import replace

import numpy as np
import pytest
from safetensors.numpy import load_file

from apodotiko.algorithms.plan import Guard
from apodotiko.algorithms.registry import ALGORITHMS
from apodotiko.errors import ApodotikoError
from apodotiko.reductions.exact import ExactSum
from apodotiko.secure.masked import lay_out
from apodotiko_aggregator.fold import run_fold
from tests.support.masks import Federation, arrays, asking, write_roster
from tests.support.plugins.least_squares import LeastSquares, sums_of

DRAW = np.random.default_rng(0)
INPUTS = DRAW.normal(size=(6_000, 4)) * [1, 30, 0.1, 2] + [0, 50, 0, -3]
TARGETS = INPUTS @ [2, -0.1, 7, 0.5] + 4 + DRAW.normal(size=6_000)
ROWS = dict(zip("abcdef", np.split(np.arange(6_000), [3, 50, 900, 2_000, 2_100]), strict=True))
SUMS = {client: sums_of(INPUTS[rows], TARGETS[rows]) for client, rows in ROWS.items()}


class Study(Federation):
    def __init__(self, folder, is_masked):
        super().__init__(folder, {"bias": np.zeros(1), "weight": np.zeros((1, 4))})
        self._is_masked, self.ids = is_masked, {}
        for client, sums in SUMS.items():
            self.send(client, sums)

    def send(self, client, sums, reduction=None):
        id = self.ids[client] = self.upload(client, sums, len(ROWS[client]), reduction=reduction or ExactSum())
        if not self._is_masked:
            self.paths[id] = self.save(arrays(sums))

    def solve(self, *groups, **changes):
        plan = replace(self.plan(*([self.ids[it] for it in group] for group in groups)), algorithm="least-squares")
        plan = plan if self._is_masked else replace(plan, masking=None, encoding="weights")
        self.outcome = run_fold(replace(plan, **changes), True, asking(lambda: self.helper))
        return [*load_file(self.out)["weight"][0], *load_file(self.out)["bias"]] if self.out.exists() else None


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "least-squares", LeastSquares())


@pytest.fixture(params=["plain", "masked"])
def study(request, tmp_path):
    return Study(tmp_path, request.param == "masked")


@pytest.fixture
def masked(tmp_path):
    return Study(tmp_path, True)


def test_the_answer_is_that_of_the_pooled_rows(study):
    pooled = np.linalg.lstsq(np.column_stack([INPUTS, np.ones(6_000)]), TARGETS)[0]
    assert study.solve("abcdef") == pytest.approx(pooled, rel=1e-9)


def test_neither_order_nor_groups_change_a_bit(study):
    first = study.solve("abcdef")
    for client, sums in SUMS.items():
        study.send(client, sums)
    assert study.solve("fbd", "eca") == first


def test_a_missing_contribution_fails_the_sum_names_its_client_and_spends_no_mask(study):
    study.paths[study.ids["c"]].unlink()
    assert study.solve("abcdef") is None
    assert study.outcome.error == "the sum needs every client, and cannot count c: it is not in the store"
    study.send("c", SUMS["c"])
    assert study.solve("abcdef")


def test_a_client_that_the_helper_refuses_fails_the_sum_and_the_rest_stays_masked(masked):
    write_roster(masked.roster, "abcde")
    assert masked.solve("abcdef") is None
    assert "cannot count f: its key" in masked.outcome.error
    write_roster(masked.roster, "abcdef")
    assert masked.solve("abcdef")


def test_a_group_that_is_too_small_fails_the_sum(masked):
    assert masked.solve("abcd", "ef") is None
    assert "cannot count e: too few others" in masked.outcome.error


def test_a_failure_under_a_mask_has_the_whole_sum_made_again(masked):
    masked.ids["f"] = masked.upload("f", SUMS["f"], reduction=ExactSum(), fails=True)
    assert masked.solve("abc", "def") is None
    assert masked.outcome.unused.keys() == set(masked.ids.values())


def test_a_value_out_of_range_is_not_cut_under_a_mask(masked):
    with pytest.raises(ApodotikoError, match=r"xy reaches 2.68e\+08, the most that this sum can mask"):
        masked.send("a", SUMS["a"] | {"xy": np.full(5, -(2.0**28))})


def test_a_contribution_on_another_grid_cannot_be_unmasked(masked):
    masked.send("b", SUMS["b"], ExactSum(bound=1e12))
    assert masked.solve("abcdef") is None
    assert "cannot count b: its seed was not signed and sealed for" in masked.outcome.error


def test_the_grid_under_masks_holds_whole_numbers_and_nine_decimal_places(masked):
    place = lay_out(arrays(SUMS["a"]).header, ExactSum())[0][0]
    assert masked.terms.scale(place) == 2**30


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"guard": Guard("clip", 1)}, "spec.robustness, spec.privacy: least-squares only sums"),
        ({"encoding": "int8", "masking": None}, "spec.updateEncoding: would round the terms"),
        ({"algorithm": "least-square"}, "there is no algorithm named 'least-square'; did you mean least-squares?"),
        ({"algorithm": "gradient-descent", "guard": Guard("median")}, "spec.secureAggregation: TrimmedMean reads each"),
    ],
)
def test_what_cannot_be_combined_is_refused(masked, changes, error):
    assert masked.solve("abcdef", **changes) is None
    assert masked.outcome.error.startswith(error)
