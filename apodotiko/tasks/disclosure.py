"""The arithmetic of a site's exact survey."""

import numpy as np
from numpy.typing import NDArray

Persons = NDArray[np.int64]
"""Each row's person, as a number from 0."""


def persons_behind(groups: NDArray[np.int64], persons: Persons, group_count: int) -> NDArray[np.int64]:
    """`groups` has each row's, as a number from 0."""
    pairs = np.unique(persons.astype(np.int64) * group_count + groups)
    return np.bincount(pairs % group_count, minlength=group_count)
