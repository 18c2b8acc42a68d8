"""What the audit must notice. Each fault takes one protection out of the product, and names the cases that show it."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import torch

from apodotiko import gaussian
from apodotiko.tasks.table.private import counting
from apodotiko_client.agent import noise
from apodotiko_client.private import batched, gradient
from apodotiko_client.private.rows import Rows
from tests.support.audit.cases import FARTHEST, SAMPLED

_SURVEY, _FIT, _OWN_FIT, _WHOLE_CLIENT, _REGRESSION, _EVALUATE = FARTHEST


@dataclass(frozen=True)
class Fault:
    patched: Callable
    cases: tuple
    runs: int = 8
    """So many show it."""


def _noise_times(factor):
    usual = gaussian._standard_normal
    return lambda: patch.object(gaussian, "_standard_normal", lambda count: factor * usual(count))


@contextmanager
def _no_clipping():
    """Every norm is taken for 0: in a batch, of a single row, and of a whole client's change."""
    usual = gradient._clipped
    uncut = patch.object(gradient, "_clipped", lambda found, _, weight, length: usual(found, 0.0, weight, length))
    in_batches = patch.object(batched, "_squares", lambda rows: torch.zeros(len(rows), dtype=torch.float64))
    with uncut, in_batches, patch.object(noise, "_norm", lambda values: 0.0):
        yield


@contextmanager
def _every_row_a_person():
    usual = Rows.sample

    def unweighted(rows, rate):
        places, weights = usual(rows, rate)
        return places, torch.ones_like(weights)

    with patch.object(Rows, "sample", unweighted), patch.object(counting, "_one_row_each", lambda it: range(it.rows)):
        yield


def _no_sampling():
    return patch("apodotiko_client.private.rows.uniform", np.zeros)


FAULTS = {
    "no noise": Fault(_noise_times(0), (_SURVEY, _FIT, _WHOLE_CLIENT, _REGRESSION, _EVALUATE)),
    "half the noise": Fault(_noise_times(0.5), (_FIT,), runs=40),
    "no clipping": Fault(_no_clipping, (_FIT, _OWN_FIT, _WHOLE_CLIENT)),
    "a person's rows not averaged": Fault(_every_row_a_person, (_SURVEY, _FIT, _EVALUATE)),
    "no sampling": Fault(_no_sampling, tuple(SAMPLED), runs=80),
}
