"""The arithmetic of a site's exact survey, in which no figure rests on fewer than `least` persons, even by subtraction.

Withholding a small count is not enough, since the total less the others gives it, and a fit tells the exact total. So
a small group is counted with the largest one, and the survey is that of data which lacks it. All counts are then
rounded, or two columns that differ in two persons would tell of those two.

A sketch lets a site see whether a column is nearly one that it has described before. It never leaves the site.
"""

import base64
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apodotiko.json_type import Json
from apodotiko.tasks.splitting import Keys, mixed

Persons = NDArray[np.int64]
"""Each row's person, as a number from 0."""
ROUNDED = "rounded"
"""The key of a survey, at a site, for each column's `figures`, their `form`, and the `sketches` of what they are of."""
_FEW_BUCKETS, _MANY_BUCKETS = 256, 4096


def persons_behind(groups: NDArray[Any], persons: Persons, group_count: int) -> NDArray[np.int64]:
    """`groups` has each row's, as a number from 0."""
    pairs = np.unique(persons.astype(np.int64) * group_count + groups)
    return np.bincount(pairs % group_count, minlength=group_count)


def rounded_counts(groups: NDArray[Any], persons: Persons, pools: NDArray[Any], least: int) -> list[int]:
    """Each group's rows, which are 0 or those of enough persons. A small group first joins its entry in `pools`.

    The sums are rounded rather than their terms, so the counts add up to the rounded total.
    """
    groups = np.where(persons_behind(groups, persons, len(pools))[groups] < least, pools[groups], groups)
    rows = np.bincount(groups, minlength=len(pools))
    counts = rows * (persons_behind(groups, persons, len(pools)) >= least)
    if counts.any() or len(np.unique(persons)) >= least:
        counts[counts.argmax()] += len(groups) - counts.sum()
    return [int(it) for it in np.diff(to_multiples(counts.cumsum(), least), prepend=0)]


def to_multiples(counts: NDArray[Any], least: int) -> NDArray[np.int64]:
    return np.asarray(np.floor(counts / least + 0.5) * least, np.int64)


def sketches_of(cells: Keys, persons: Persons, least: int) -> list[Json]:
    """Of the rows, and of the persons if any has several rows. Neither their order nor their names count."""
    buckets = _FEW_BUCKETS if 5 * least <= _FEW_BUCKETS else _MANY_BUCKETS
    found, places = np.unique(persons, return_inverse=True)
    by_person = np.zeros(len(found), np.uint64)
    np.add.at(by_person, places, cells := mixed(cells))
    return [_sketch(it, buckets) for it in ([cells, by_person] if len(found) < len(cells) else [cells])]


def persons_apart(one: list[Json], other: list[Json]) -> int:
    """At least so many persons were added, removed or changed."""
    return min(_apart(one[0], other[0]), _apart(one[-1], other[-1]))


def are_near(one: list[Json], other: list[Json], least: int) -> bool:
    most_told = min(len(_sums(it[0])) for it in (one, other)) // 2
    return persons_apart(one, other) < min(least, most_told)


def _sketch(keys: Keys, buckets: int) -> Json:
    """Equal keys are numbered, so that each falls into a bucket of its own."""
    keys = np.sort(keys)
    members = mixed(keys + (np.arange(len(keys)) - np.searchsorted(keys, keys)).astype(np.uint64))
    sums = np.bincount((members % np.uint64(buckets)).astype(np.int64), members >> np.uint64(48), buckets) % 2**16
    return {"size": len(keys), "sums": base64.b64encode(sums.astype("<u2").tobytes()).decode()}


def _sums(sketch: Json) -> NDArray[np.uint16]:
    return np.frombuffer(base64.b64decode(sketch["sums"]), "<u2")


def _apart(one: Json, other: Json) -> int:
    """A bucket differs only if a member was added or removed, and a change does both."""
    buckets = min(len(_sums(one)), len(_sums(other)))
    ours, theirs = (_sums(it).reshape(-1, buckets).sum(axis=0, dtype=np.uint16) for it in (one, other))
    growth: int = abs(one["size"] - other["size"])
    return max(growth, math.ceil((int((ours != theirs).sum()) + growth) / 2))
