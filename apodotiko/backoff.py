"""How long to pause before another try. It only computes, so the engine may use it."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any


@dataclass(frozen=True)
class Backoff:
    first_seconds: float
    longest_seconds: float

    def pause_seconds(self, failures: int) -> float:
        """The pause doubles with each failure in a row."""
        from tenacity import wait_exponential  # Most processes never pause, and need not pay for this at their start.

        tries: Any = SimpleNamespace(attempt_number=failures)  # tenacity's own state would read the clock.
        return wait_exponential(self.first_seconds, self.longest_seconds)(tries)
