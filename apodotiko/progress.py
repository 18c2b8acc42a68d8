"""What an algorithm that finds its own end tells the engine after each round."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Progress:
    split: Literal["training", "validation"] = "training"
    loss: float | None = None
    """Of the model so far, if this round has told it."""
    result: str = ""
    """Set once the round's model is the finished one."""
    failure: str = ""
    """Why the rows allow no model. Trying again would not help."""
    warnings: list[str] = field(default_factory=list)
