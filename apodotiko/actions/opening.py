"""The loss with which a fit opens.

A client soon fits its own labels, right or wrong, so a fit's mean loss hides how ill the shared model suits them. The
first batches show it, and cost nothing to measure.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, FiniteFloat

from apodotiko import limits

OPENING_SAMPLES = 32
"""The opening ends with the batch that completes so many."""


@dataclass(frozen=True, slots=True)
class Opening:
    loss: FiniteFloat
    samples: Annotated[int, Field(ge=1, le=limits.SAMPLES)]

    def may_leave(self, trained_samples: int, least_count: int) -> bool:
        """Beside the fit's mean loss, it tells whether any samples follow it, and what their loss is."""
        rest = trained_samples - self.samples
        return self.samples >= least_count and (rest == 0 or rest >= least_count)
