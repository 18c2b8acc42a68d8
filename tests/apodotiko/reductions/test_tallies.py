import numpy as np
import pytest

from apodotiko.reductions.tallies import MergedTallies
from tests.support.contributing import contributions


def merged(folder, **clients):
    given = contributions(folder, **{name: {k: np.array(v) for k, v in it.items()} for name, it in clients.items()})
    return MergedTallies().reduce(given), given.rejected


def test_each_key_follows_its_rule_and_a_client_may_lack_some(tmp_path):
    a = {"sum/n": [2], "sum/x": [1e30], "max/x": [-np.inf], "min/x": [[4, 1]], "stack/x": [[1.0], [2.0]]}
    b = {"sum/n": [3], "sum/x": [1], "max/x": [-2.0], "min/x": [[3, 2]], "stack/x": [[3.0]]}
    tallies, _ = merged(tmp_path, a=a, b=b, c={"sum/x": [-1e30], "means/loss": [[1.5, 2]]})
    expected = {"sum/n": [5], "sum/x": [1], "max/x": [-2], "min/x": [[3, 1]], "stack/x": [[1], [2], [3]]}
    assert {key: it.tolist() for key, it in tallies.items()} == expected | {"means/loss": [[1.5, 2]]}
    assert (tallies["sum/n"].dtype, tallies["sum/x"].dtype) == (np.int64, np.float64)


def test_an_infinite_term_spoils_only_its_own_total(tmp_path):
    tallies, rejected = merged(tmp_path, a={"sum/x": [[np.inf, 1e-200]]}, b={"sum/x": [[1.0, 1e-200]]})
    assert (tallies["sum/x"].tolist(), rejected) == ([[np.inf, 2e-200]], {})


@pytest.mark.parametrize("bad", [{"sum/x": [np.nan]}, {"sum/x": [[1, 2]]}, {"sum/x": 1}, {"means/loss": [1.0]}])
def test_nothing_of_a_bad_file_counts(tmp_path, bad):
    tallies, rejected = merged(tmp_path, a={"sum/n": [1], "sum/x": [1]}, b={"sum/n": [5]} | bad)
    assert (tallies["sum/n"].tolist(), list(rejected)) == ([1], [1])
