import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apodotiko.errors import ApodotikoError
from apodotiko.reductions.exact import LARGEST_TERM, ExactSum, FixedPoint
from tests.support.contributing import contributions

TERMS = st.floats(-LARGEST_TERM, LARGEST_TERM, exclude_min=True, exclude_max=True)


@given(st.lists(st.tuples(TERMS, TERMS), min_size=1), st.integers(1, 5))
def test_a_total_is_the_true_sum_rounded_once_however_the_terms_are_dealt(rows, batches):
    sums = FixedPoint(2)
    for batch in np.array_split(np.array(rows), batches):
        sums.add(batch)
    assert sums.totals().tolist() == [math.fsum(column) for column in zip(*rows, strict=True)]


def test_many_contributions_of_any_type_are_summed_and_not_normalised(tmp_path):
    def tensors(value):
        wide = {"count": np.array(2**40 + 1), "empty": np.empty((0, 2)), "long": np.full((2, 40_000), value)}
        return wide | {"single": np.ones(1, np.float32), "flag": np.array([True])}

    values = [1e30, *[0.5] * 38, -1e30]
    given = contributions(tmp_path, **{f"c{at}": tensors(it) for at, it in enumerate(values)})
    sums = {name: np.unique(it).tolist() for name, it in ExactSum().reduce(given).tensors().items()}
    assert sums == {"count": [40 * (2**40 + 1)], "empty": [], "long": [19], "single": [40], "flag": [40]}


GOOD = {"count": np.array([1]), "sum": np.ones(2)}
BAD = {
    "sum holds NaN or infinity": GOOD | {"sum": np.array([1, np.nan])},
    "sum would overflow": GOOD | {"sum": np.array([1, -1e300])},
    "count would overflow": GOOD | {"count": np.array([-(2**63)])},
    "it lacks the tensor sum": {"count": np.array([1])},
    "it is cut short": b"",
}


@pytest.mark.parametrize("reason", BAD)
def test_one_bad_contribution_fails_all_of_it(tmp_path, reason):
    with pytest.raises(ApodotikoError, match=f"cannot count south: {reason}"):
        ExactSum().reduce(contributions(tmp_path, north=GOOD, south=BAD[reason], west=GOOD))
