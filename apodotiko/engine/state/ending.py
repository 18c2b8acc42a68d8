"""The state of the two stages that follow the rounds."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class ComparingState:
    pending: list[str] = field(default_factory=list)
    """The clients that have neither answered nor been given up. Empty unless the comparison is under way."""
    deadline: float = 0.0


@dataclass(slots=True)
class PublishingState:
    has_begun: bool = False
    """No more rounds are run; what is left is the comparison and the published model."""
