"""An evaluation as numbers that a group can add up."""

import math

import numpy as np
import pytest

from apodotiko import limits
from apodotiko.errors import InputError
from apodotiko.secure import figures
from tests.support.masks import arrays

NO_TALLIES = arrays({})


def words(means, tallies=NO_TALLIES):
    content = figures.encoded(tallies, means)
    return content.values(content.header.slots[0])


def sum_of(*clients):
    return figures.decoded(sum(map(words, clients)), NO_TALLIES.header, least_members=2)


def test_a_sum_gives_back_as_many_names_as_a_task_may_have_whoever_has_which():
    means = {f"größe.{at}": (at * 10.0 ** (at % 24 - 9), 7.0) for at in range(limits.METRICS)}
    some = dict(list(means.items())[::3])
    sums = sum_of(means, some, means)
    assert sums.means.keys() == means.keys()
    for name, (total, count) in means.items():
        members = 3 if name in some else 2
        assert sums.means[name] == pytest.approx((members * total, members * count), rel=1e-12, abs=1e-14)


@pytest.mark.parametrize(
    ("given", "flaw"), [("noMean", "noMean"), ((math.nan, 1), "unusable"), ((1e30, 1), "unusable")]
)
def test_a_figure_that_one_member_cannot_give_hides_the_others_and_costs_no_other(given, flaw):
    sound, flawed = {"loss": (-3.5, 2), "f1": (1, 2)}, {"loss": (1, 2), "f1": given}
    sums = sum_of(sound, flawed)
    assert (sums.means, sums.flaws) == ({"loss": (-2.5, 4)}, {"f1": flaw})
    assert np.count_nonzero(words(flawed) != words(flawed)) >= 10


def test_a_metric_of_too_few_members_is_not_given():
    assert sum_of({"rare": (1, 2)}, {}).flaws == {"rare": "unusable"}


def test_a_tally_that_one_member_cannot_give_hides_the_others_and_costs_no_other():
    sound, flawed = (arrays({"counts": np.array([[3, 4]]), "sums": np.array([it])}) for it in (0.1, math.inf))
    sums = figures.decoded(words({}, sound) + words({}, flawed), sound.header, 2)
    assert {name: it.tolist() for name, it in sums.tallies.items()} == {"counts": [[6, 8]]}
    assert np.count_nonzero(words({}, flawed) != words({}, flawed)) == 5


def test_a_name_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="at most 64 bytes"):
        words({"ü" * 33: (1, 1)})
