"""What an action's release rule knows of a site's policy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from apodotiko.errors import ApodotikoError
from apodotiko.resources.schema import Schema


class DeclinedError(ApodotikoError):
    """Its text leaves the site, so it is made of the request and the policy alone."""

    def __init__(self, rule: str, reason: str) -> None:
        super().__init__(f"policy.{rule}: {reason}")


class ReleasePolicy(Schema):
    counts: bool = False
    """Report exact sample counts. Otherwise the site reports statedSamples."""
    durations: bool = False
    """Report how long a fit took. Otherwise that is rounded up to a power of two seconds."""
    metrics: bool = False
    """Report a fit's loss, and evaluate. Otherwise the site answers that it has no test set."""
    tallies: bool = False
    """With metrics, send the counts behind them, such as a confusion matrix or a histogram of scores, so that the
    federation's AUC or F1 is exact. They show the test set's size, and a count in them can be below leastCount."""
    surveys: bool = False
    """Answer surveys. The tasks table and images need one from at least one client."""
    histograms: bool = False
    """Add to a table's survey a histogram of each numeric column, with at least leastCount rows in every bin."""
    least_count: int = Field(10, ge=1, le=10**9)
    """The fewest rows behind a category, a label, a mean, a metric or an exact update."""
    stated_samples: int = Field(1000, ge=1, le=10**9)
    """What stands in for a sample count that may not leave. Set it to have the site's updates weigh as so many."""


@dataclass(frozen=True)
class SiteRules:
    release: ReleasePolicy
    has_budget: bool
    """The site asks for noise, and counts what it has spent."""
    is_implied: bool
    """The site has no policy file."""
    most_epochs: int
    disclosed: Callable[[str, dict[str, Any]], dict[str, Any]]
    """What may leave of a survey, by the rules of the built-in task that is named."""

    @property
    def too_few(self) -> str:
        return f"it has fewer than {self.release.least_count} samples for this"

    @property
    def states_no_size(self) -> bool:
        """Its stand-in for a count is the default one, which says nothing of its data."""
        return not self.release.counts and "stated_samples" not in self.release.model_fields_set

    def stated(self, samples: int) -> int:
        return samples if self.release.counts else self.release.stated_samples

    def has_enough_behind(self, samples: int, count_per_sample: float) -> bool:
        """For a metric. Without a policy every one may leave, even one whose counts are weights below 1."""
        return self.is_implied or round(samples * count_per_sample, 6) >= self.release.least_count
