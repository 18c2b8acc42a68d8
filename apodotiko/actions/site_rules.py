"""What an action's release rule knows of a site's policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from apodotiko.errors import ApodotikoError

OUT_OF_BUDGET = "policy.privacy.totalEpsilon"
"""A site's decline begins so if its budget is spent."""


class DeclinedError(ApodotikoError):
    """Its text leaves the site, so it is made of the request and the policy alone."""

    def __init__(self, rule: str, reason: str) -> None:
        super().__init__(f"policy.{rule}: {reason}")


@dataclass(frozen=True)
class SiteRules:
    """The rules for the exact results of an approved study."""

    least_count: int
    most_epochs: int
    disclosed: Callable[[str, dict[str, Any]], dict[str, Any]]
    """What may leave of a survey, by the rules of the built-in task that is named."""
    samples_of_enough: int = 0
    """A product's `least_samples`. It derives from the data, so no text may hold it."""

    @property
    def least_samples(self) -> int:
        return max(self.least_count, self.samples_of_enough)

    @property
    def too_few(self) -> str:
        return f"it has fewer than {self.least_count} persons for this"

    def require_enough(self, *counts: int) -> None:
        if min(counts) < self.least_samples:
            raise DeclinedError("leastCount", self.too_few)

    def has_enough_behind(self, samples: int, count_per_sample: float) -> bool:
        """For a metric."""
        return round(samples * count_per_sample, 6) >= self.least_samples
