"""What a report draws of a model, beyond its metrics. It comes from all clients' tallies, or from a central set."""

from pydantic import Field

from apodotiko.actions.action import Message, MetricName


class Curves(Message):
    metric: MetricName
    """The one that says the most."""
    interval: tuple[float, float] | None = None
    """Its 95% interval."""
    roc: list[tuple[float, float]] = Field([], max_length=256)
    """The shares of the negatives and of the positives that are called positive."""
    calibration: list[tuple[float, float, int]] = Field([], max_length=20)
    """For groups of rows: the mean predicted chance, the share that is positive, and how many they are."""
